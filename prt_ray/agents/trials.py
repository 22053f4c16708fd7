"""Made-up inputs and short episodes, by which an agent and its environment are measured."""

import copy
import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from prt_ray.agents.spaces import parts_of

ALL_SCALES = (1e-3, 1e4)
"""A part of a network may act only on large values."""
USUAL_SCALES = (0.03, 3.0)
FIRST_STEPS = 50
"""Enough for a robot that starts in the air to land."""


def trial_rows(count: int, inputs: int, *, scales: tuple[float, float] = ALL_SCALES) -> np.ndarray:
    """Random inputs, each row at a scale of its own."""
    random = np.random.default_rng(0)
    least, most = np.log10(scales)
    sizes = random.permutation(np.logspace(least, most, count))
    return random.normal(size=(count, inputs)) * sizes[:, None]


def trial_observations(space: spaces.Space, count: int) -> list[Any]:
    """Random members of `space`, the same at each call."""
    if isinstance(space, spaces.Dict):
        parts = {key: trial_observations(part, count) for key, part in space.items()}
        return [{key: part[index] for key, part in parts.items()} for index in range(count)]
    if isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating):
        rows = trial_rows(count, math.prod(space.shape), scales=USUAL_SCALES).reshape(
            count, *space.shape
        )
        centre = np.clip(0, space.low, space.high)
        return list((centre + rows).clip(space.low, space.high).astype(space.dtype))
    space = copy.deepcopy(space)
    space.seed(0)
    return [space.sample() for _ in range(count)]


def blank_observation(space: spaces.Space) -> Any:
    blank = {key: np.zeros(part.shape or (), part.dtype) for key, part in parts_of(space).items()}
    return blank.get(None, blank)


def first_observations(env: gym.Env, steps: int = FIRST_STEPS) -> list[Any]:
    """What `env` shows from its own reset, under actions that are idle where they can be."""
    space = env.action_space
    if isinstance(space, spaces.Box):
        actions = [np.clip(0, space.low, space.high).astype(space.dtype) for _ in range(steps)]
    else:
        actions = trial_observations(space, steps)
    # Copies, since an environment may write into an array that it has handed out.
    seen = [copy.deepcopy(env.reset(seed=0)[0])]
    for action in actions:
        observation, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            break
        seen.append(copy.deepcopy(observation))
    return seen
