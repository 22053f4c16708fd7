"""What releases up to 0.2.0 showed a saved agent wrongly, so that their runs cannot go on.

Each function takes the wrapped environment, and gives a sentence, or None if nothing was wrong.
"""

import pickle

import gymnasium as gym
import numpy as np

from prt_ray.agents.contact_forces import WithoutForces
from prt_ray.agents.horizon import TrainedHorizon, default_steps, played_steps
from prt_ray.agents.spaces import find_wrapper
from prt_ray.agents.trials import first_observations
from prt_ray.agents.wrappers import TimeFeature
from prt_ray.agents.zoo import Wrapper


def shown_forces(env: gym.Env) -> str | None:
    hider = find_wrapper(env, WithoutForces)
    if hider and any(np.any(seen[hider.first :]) for seen in first_observations(hider.env)):
        return "The agent was shown contact forces, which always read 0 in its training."
    return None


def wrong_horizon(env: gym.Env, wrappers: list[Wrapper], stated: int | None) -> str | None:
    """`stated` is the training's `max_episode_steps`."""
    if not (base := find_wrapper(env, TrainedHorizon)):
        return None
    if (timer := find_wrapper(env, TimeFeature)) and not timer.is_frozen:
        earlier = default_steps(base.env, stated) or timer.fallback
        if earlier != timer.horizon:
            return (
                f"The agent's time feature counted down from {earlier:,} steps, but from "
                f"{timer.horizon:,} in training."
            )
    if _others_read_the_horizon(base, wrappers):
        return "The agent's wrappers read the campaign's horizon, and not the training's."
    return None


def _others_read_the_horizon(base: TrainedHorizon, wrappers: list[Wrapper]) -> bool:
    """Whether `base` changes what any wrapper but a time feature shows."""

    def seen(steps: int | None) -> bytes:
        env: gym.Env = TrainedHorizon(base.env, steps)
        for wrapper in wrappers:
            wrapped = wrapper(env)
            env = env if isinstance(wrapped, TimeFeature) else wrapped
        return pickle.dumps(first_observations(env))

    if base.steps in (None, played_steps(base.env)):
        return False
    as_trained = seen(base.steps)
    # Two trials with one horizon must agree, or chance would count as a difference.
    return seen(None) != as_trained and seen(base.steps) == as_trained
