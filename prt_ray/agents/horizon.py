"""The length of an episode in training, for wrappers that show an agent the time."""

from dataclasses import replace

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from prt_ray import limits
from prt_ray.agents.spaces import find_wrapper, wrappers_of


class TrainedHorizon(gym.Wrapper):
    """Lies beneath an agent's wrappers, and gives them the training's horizon as its spec's.

    It ends no episode. `steps` is None if the agent's files do not tell.
    """

    def __init__(self, env: gym.Env, steps: int | None) -> None:
        super().__init__(env)
        self.steps = steps

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        spec = self.env.spec
        if not (spec and self.steps):
            return spec
        return replace(spec, max_episode_steps=_finite(self.steps))


def trained_steps(env: gym.Env) -> int | None:
    """The horizon that a wrapper around `env` read in training; None if it found none."""
    for wrapper in wrappers_of(env):
        if isinstance(wrapper, gym.wrappers.TimeLimit) and wrapper.spec:
            return wrapper.spec.max_episode_steps
        if isinstance(wrapper, TrainedHorizon):
            return default_steps(wrapper.env, wrapper.steps)
    return default_steps(env, None)


def default_steps(env: gym.Env, stated: int | None) -> int | None:
    """`stated`, or else the horizon that `env` is registered with, whatever a campaign plays."""
    if stated:
        return _finite(stated)
    return gym.registry.get(env.spec.id, env.spec).max_episode_steps if env.spec else None


def played_steps(env: gym.Env) -> int | None:
    """The step at which an episode of `env` is cut off; None if there is none."""
    limiters = (w for w in wrappers_of(env) if isinstance(w, gym.wrappers.TimeLimit))
    return min((limiter._max_episode_steps for limiter in limiters), default=None)


def campaign_timer_note(env: gym.Env, stated: int | None) -> str | None:
    """A note if a time feature among the campaign's own wrappers follows its `max_steps`."""
    for timer in wrappers_of(env):
        if type(timer).__name__ != "TimeFeatureWrapper" or find_wrapper(timer, TrainedHorizon):
            continue
        limiters = [w for w in wrappers_of(timer) if isinstance(w, gym.wrappers.TimeLimit)]
        steps, usual = played_steps(timer), default_steps(timer, stated)
        # The first is Gymnasium's. A second was put there on purpose.
        if len(limiters) == 1 and usual and steps != usual:
            return (
                f"The campaign's TimeFeatureWrapper counts down from {steps:,} steps. If the agent "
                f"was trained with {usual:,}, move that wrapper from the campaign to `env_wrapper` "
                "in a config.yml beside the agent."
            )
    return None


def _finite(steps: int) -> int | None:
    return None if steps == limits.STEPS else steps
