"""What the rollout loops need from an agent."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import gymnasium as gym

from prt_ray.agents.lanes import BatchPolicy, LanePolicy, Policy, WithoutMemory
from prt_ray.agents.spaces import wrappers_of

GIVE_STATISTICS = (
    "Save the training's statistics with `pickle.dump(env.get_wrapper_attr('obs_rms'), file)`, "
    "and name that file with `--vecnormalize PATH`"
)


class Agent(ABC):
    """The policy under test, with whatever lay between it and its environment in training.

    `check` comes before the first episode, since the agent learns the spaces from it:

        env = agent.wrap(gym.make("Hopper-v5"))
        agent.check(env)
        policy = agent.policy()
        observation, _ = env.reset(seed=0)
        env.step(policy(observation))
    """

    description: str
    """A few words for people, such as "PPO with its normaliser"."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        """Hints for the user, in whole sentences. Loading and `check` add them."""

    def note(self, sentences: str) -> None:
        if sentences not in self.notes:
            self.notes.append(sentences)

    def wrap(self, env: gym.Env) -> gym.Env:
        """`env` inside the wrappers that the agent was trained with; `env` itself if none."""
        return env

    def check(self, env: gym.Env) -> None:
        """Raise BadInput unless the agent fits `env`, which is already wrapped."""
        for wrapper in wrappers_of(env):
            if isinstance(wrapper, gym.wrappers.NormalizeObservation) and wrapper.obs_rms.count < 1:
                self.note(
                    "The wrapper NormalizeObservation starts each episode untrained, so the agent "
                    f"does not see what it saw in training. {GIVE_STATISTICS} in place of the "
                    "wrapper."
                )

    def earlier_fault(self, env: gym.Env) -> str | None:
        """A sentence on how releases up to 0.2.0 misplayed this agent; None if they did not.

        It comes after `check(env)`, and may reset and step `env`.
        """
        return None

    @abstractmethod
    def policy(self) -> Policy:
        """The deterministic policy for one episode, with a fresh memory."""

    def batch_policy(self, lanes: int) -> BatchPolicy | None:
        """A policy for 1 to `lanes` stacked observations, each row with the bits of `policy`.

        It keeps no memory, leaves its input alone, and returns a new array. None if the agent
        cannot be batched.
        """
        return None

    def lane_policy(self, lanes: int) -> LanePolicy | None:
        """`batch_policy`, or its like for an agent with memory. None if there is neither."""
        policy = self.batch_policy(lanes)
        return WithoutMemory(policy) if policy else None

    def sizes(self) -> tuple[int, int] | None:
        """How many numbers a bare network takes and gives, where that can be found out."""
        return None

    def clipped(self, observation: Any) -> list[str]:
        """The entries of a raw observation that the agent's normaliser clips, if it has one.

        They are named as in `["observation[45]"]`, or as `["velocity[2]"]` in a Dict.
        """
        return []

    def changed_constants(self, observations: Iterable[Any]) -> list[str]:
        """The inputs that never varied in training, but take other values in `observations`.

        They are named as in `clipped`. An agent that knows of none takes no observation.
        """
        return []
