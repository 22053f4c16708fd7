"""Delay and noise on what passes between the agent and its environment."""

import copy
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from prt_ray.errors import BadInput
from prt_ray.subjects.vary.conditions import Conditions
from prt_ray.subjects.vary.variable import NOT_NEGATIVE, Variable

VARIABLES = {
    "action_delay": Variable(0, NOT_NEGATIVE, is_whole=True, prior="high"),
    "observation_noise": Variable(0.0, NOT_NEGATIVE, prior="high"),
    "action_noise": Variable(0.0, NOT_NEGATIVE, prior="high"),
}
OBSERVATION_STREAM, ACTION_STREAM = 1, 2
"""Each noise has a stream of its own, so that varying one does not change the other's draws."""


def variable(key: str, env: gym.Env, steps: int) -> Variable:
    if key == "action_delay":
        return replace(VARIABLES[key], limits=(0, steps))
    space = env.observation_space if key == "observation_noise" else env.action_space
    if not _is_continuous(space):
        raise BadInput(
            f"vary.{key} adds Gaussian noise to real numbers, and this environment has {space}. "
            "Remove it, or write the noise that you need as a wrapper and vary its argument."
        )
    return VARIABLES[key]


class SignalDisturbance(gym.Wrapper):
    """Each `reset` applies `conditions()`. With nominal values, it changes nothing."""

    def __init__(self, env: gym.Env, conditions: Callable[[], Conditions]) -> None:
        super().__init__(env)
        self._next_conditions = conditions

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        conditions = self._next_conditions()
        varied, seed = conditions.varied, conditions.seed
        self._delay = int(varied.get("action_delay", 0))
        self._observation_noise = varied.get("observation_noise", 0)
        self._action_noise = varied.get("action_noise", 0)
        self._for_observations = np.random.default_rng([seed, OBSERVATION_STREAM])
        self._for_actions = np.random.default_rng([seed, ACTION_STREAM])
        self._in_transit: deque[Any] = deque()
        observation, info = self.env.reset(**kwargs)
        return self._observed(observation), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._delay:
            action = self._delayed(copy.deepcopy(action))  # a policy may reuse its array
        if self._action_noise:
            space = self.action_space
            action = _noisy(action, space, self._action_noise, self._for_actions, is_clipped=True)
        observation, *rest = self.env.step(action)
        return self._observed(observation), *rest  # type: ignore[return-value]

    def _delayed(self, action: Any) -> Any:
        if not self._in_transit:
            zero = _zero_like(action)
            waiting = zero if _holds_zero(self.action_space) else action
            self._in_transit.extend(copy.deepcopy(waiting) for _ in range(self._delay))
        self._in_transit.append(action)
        return self._in_transit.popleft()

    def _observed(self, observation: Any) -> Any:
        if not self._observation_noise:
            return observation
        space = self.observation_space
        return _noisy(observation, space, self._observation_noise, self._for_observations)


def _parts(space: spaces.Space) -> dict[Any, spaces.Space] | None:
    if isinstance(space, spaces.Dict):
        return dict(space.spaces)
    return dict(enumerate(space.spaces)) if isinstance(space, spaces.Tuple) else None


def _is_continuous(space: spaces.Space) -> bool:
    if (parts := _parts(space)) is not None:
        return any(map(_is_continuous, parts.values()))
    return isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)


def _noisy(
    value: Any,
    space: spaces.Space,
    deviation: float,
    random: np.random.Generator,
    is_clipped: bool = False,
) -> Any:
    """`value` with noise on its real numbers. Labels and images stay as they are."""
    if (parts := _parts(space)) is not None:
        noisy = {
            k: _noisy(value[k], part, deviation, random, is_clipped) for k, part in parts.items()
        }
        return {**value, **noisy} if isinstance(value, Mapping) else tuple(noisy.values())
    if not (isinstance(space, spaces.Box) and _is_continuous(space)):
        return value
    value = np.asarray(value)
    changed = value + deviation * random.standard_normal(value.shape)
    changed = changed.clip(space.low, space.high) if is_clipped else changed
    return changed.astype(value.dtype if value.dtype.kind == "f" else space.dtype)


def _zero_like(action: Any) -> Any:
    if isinstance(action, Mapping):
        return {key: _zero_like(part) for key, part in action.items()}
    if isinstance(action, tuple):
        return tuple(map(_zero_like, action))
    return np.zeros_like(action)[()]


def _holds_zero(space: spaces.Space) -> bool:
    if (parts := _parts(space)) is not None:
        return all(map(_holds_zero, parts.values()))
    return space.shape is not None and space.contains(np.zeros(space.shape, space.dtype)[()])
