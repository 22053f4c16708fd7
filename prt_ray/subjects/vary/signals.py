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
    "action_delay": Variable(0, NOT_NEGATIVE, is_whole=True, prior="high", unit="steps"),
    "observation_noise": Variable(0.0, NOT_NEGATIVE, prior="high", is_drawn=True),
    "action_noise": Variable(0.0, NOT_NEGATIVE, prior="high", is_drawn=True),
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


def observation_stream(seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, OBSERVATION_STREAM])


class ActionChannel:
    """Delays one episode's actions, and then adds noise, as the [vary] values in `varied` say.

    `resting` arrives until the first action does. It is zero by default, if that is an action.
    """

    def __init__(
        self, space: spaces.Space, varied: Mapping[str, Any], seed: int, resting: Any = None
    ) -> None:
        self._space, self._resting = space, resting
        self._delay, self._noise = int(varied.get("action_delay", 0)), varied.get("action_noise", 0)
        self._random = np.random.default_rng([seed, ACTION_STREAM])
        self._in_transit: deque[Any] = deque()
        self.has_effect = bool(self._delay or self._noise)

    def deliver(self, action: Any) -> Any:
        """Send `action`, and return the one that arrives in this step."""
        if self._delay:
            # A policy may reuse its array.
            is_array = type(action) is np.ndarray
            action = self._delayed(action.copy() if is_array else copy.deepcopy(action))
        if self._noise:
            action = _noisy(action, self._space, self._noise, self._random, is_clipped=True)
        return action

    def _delayed(self, action: Any) -> Any:
        if not self._in_transit:
            waiting = self._resting
            if waiting is None:
                waiting = _zero_like(action) if _holds_zero(self._space) else action
            self._in_transit.extend(copy.deepcopy(waiting) for _ in range(self._delay))
        self._in_transit.append(action)
        return self._in_transit.popleft()


class ObservationChannel:
    """Adds noise to one episode's observations, as the [vary] values in `varied` say."""

    def __init__(self, space: spaces.Space, varied: Mapping[str, Any], seed: int) -> None:
        self._space, self._noise = space, varied.get("observation_noise", 0)
        self._random = observation_stream(seed)

    def deliver(self, observation: Any) -> Any:
        if not self._noise:
            return observation
        return _noisy(observation, self._space, self._noise, self._random)


class SignalDisturbance(gym.Wrapper):
    """Each `reset` applies `conditions()`. With nominal values, it changes nothing."""

    def __init__(self, env: gym.Env, conditions: Callable[[], Conditions]) -> None:
        super().__init__(env)
        self._next_conditions = conditions

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        conditions = self._next_conditions()
        self._actions = ActionChannel(self.action_space, conditions.varied, conditions.seed)
        self._seen = ObservationChannel(self.observation_space, conditions.varied, conditions.seed)
        observation, info = self.env.reset(**kwargs)
        return self._seen.deliver(observation), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, *rest = self.env.step(self._actions.deliver(action))
        return self._seen.deliver(observation), *rest  # type: ignore[return-value]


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
