"""The interface of a subject: an environment, how a case is applied, and the oracle."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from prt_ray.campaign.code import PICKLE
from prt_ray.domain import Dimension


@dataclass(frozen=True)
class Episode:
    """One finished episode, as the subject's own environment saw it, inside any wrappers.

    A subject's `failure`, `margin` and `behaviour` receive it. Its observations are free of noise,
    and its actions are those that arrived, after any delay or noise.

    Example:
        def failure(self, episode):
            drifted = abs(episode.observations[:, 0]).max() > episode.case["fence"]
            return "hit the fence" if drifted else None
    """

    case: dict[str, Any]
    """By name: the subject's own dimensions, and then whatever the campaign's [vary] gives."""
    observations: Any
    """The first observation and one for each step: an array, or a list of dicts or tuples."""
    actions: Any
    """One for each step."""
    rewards: np.ndarray
    """One for each step."""
    terminated: bool
    """False if the episode was cut off at its step limit."""
    info: dict[str, Any]
    """From the last step."""
    env: Any
    """The environment, in its final state."""

    @property
    def steps(self) -> int:
        """How many actions were taken."""
        return len(self.rewards)

    @property
    def episode_return(self) -> float:
        """The rewards, added in order as a loop does. `np.sum` would round differently."""
        return float(np.cumsum(self.rewards)[-1])


class Subject:
    """What is tested: an environment, the cases that it can start from, and what is a failure.

    Give `env_id` (or `make_env`), `domain` and `reset`; the rest is optional. A case and a seed
    must decide the whole episode. Each environment has a subject of its own, so `reset` may note
    things on `self` for the other methods, but not in a module or a class.

    Example:
        class Tilted(Subject):
            env_id = "CartPole-v1"
            domain = {"angle": Real(-0.2, 0.2)}

            def reset(self, env, case, seed):
                env.reset(seed=seed)
                env.unwrapped.state = np.array([0, 0, case["angle"], 0])
                return env.unwrapped.state.astype(np.float32)
    """

    env_id: str | None = None
    """The Gymnasium id that `make_env` makes."""
    domain: Mapping[str, Dimension] = {}
    """The dimensions of a case, by name."""
    max_steps: int | None = None
    """The episode's length, where it is not the environment's own."""
    reuse_env: bool = False
    """True saves making an environment for each episode. `reset` must then clear all state."""
    default_cases: int = 1000
    """How many cases a campaign plays if it sets no limit."""
    bundled_agent: str | None = None
    """The agent of prt-ray's own that plays if the campaign names none."""

    def make_env(self, **env_args: Any) -> gym.Env:
        """A new environment. It gets the campaign's `env_args`, and `render_mode` for a video."""
        usual: dict[str, Any] = {"max_episode_steps": self.max_steps, "disable_env_checker": True}
        # Gymnasium imports the module of `module:ID`. A file or an object has been loaded for it.
        env_id = str(self.env_id).rpartition(".py:")[2].removeprefix(f"{PICKLE}:")
        return gym.make(env_id, **(usual | env_args))

    def reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        """Reset `env` with `seed`, put it in the state `case`, and return the first observation."""
        raise NotImplementedError

    def before_step(self, env: Any, case: dict[str, Any], step: int) -> None:
        """Disturb `env` just before it takes step `step`, counted from 0."""

    def failure(self, episode: Episode) -> str | bool | None:
        """Why the episode is a failure, or None for a pass. By default, termination fails."""
        return "terminated" if episode.terminated else None

    def margin(self, episode: Episode) -> float | None:
        """How near the episode came to failing; lower is nearer."""
        return None

    def behaviour(self, episode: Episode) -> tuple[float, float] | None:
        """Two measures of how the agent behaved, for `map-elites`. None counts its actions."""
        return None

    def is_valid(self, case: dict[str, Any]) -> bool:
        """False drops a generated case as impossible."""
        return True
