"""Gymnasium wrappers that give an agent the observations that SB3's wrappers gave it."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from prt_ray.agents.horizon import trained_steps
from prt_ray.agents.normaliser import Normaliser
from prt_ray.agents.spaces import as_declared, describe_space, is_image, parts_of
from prt_ray.errors import BadInput


def _space_of(parts: dict[Any, spaces.Space]) -> spaces.Space:
    return parts[None] if None in parts else spaces.Dict(list(parts.items()))


class Normalise(gym.ObservationWrapper):
    """VecNormalize with its statistics frozen, and rewards left as they are.

    `keep_dtype` is for frames that are stacked above it: SB3 stacks them in the raw space's dtype,
    even if that is an integer.
    """

    def __init__(
        self, env: gym.Env, normaliser: Normaliser, cast: bool = True, keep_dtype: bool = False
    ) -> None:
        super().__init__(env)
        self._normaliser, self._cast = normaliser, cast
        parts = parts_of(env.observation_space)
        for key, scale in normaliser.scales.items():
            if is_image(parts[key]) or not keep_dtype:
                parts[key] = spaces.Box(-scale.clip, scale.clip, scale.mean.shape)
        self.observation_space = _space_of(parts)

    def observation(self, observation: Any) -> Any:
        if self._cast:
            observation = as_declared(observation, self.env.observation_space)
        return self._normaliser(observation)


class ClipAction(gym.wrappers.ClipAction):
    """It keeps the bounds, as Gymnasium's did before 1.0. SB3 cannot train without them."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.action_space = env.action_space


class FrameStack(gym.ObservationWrapper):
    """VecFrameStack: the last frames joined along the channel axis, with zeros before the first."""

    def __init__(self, env: gym.Env, n_stack: int, channels_order: str | None = None) -> None:
        super().__init__(env)
        self.n_stack, self._axes, self._blank = n_stack, {}, {}
        stacked: dict[Any, spaces.Space] = {}
        for key, space in parts_of(env.observation_space).items():
            if not isinstance(space, spaces.Box):
                raise BadInput(
                    f"The agent stacks frames, which needs Box observations, not "
                    f"{describe_space(space)}. Use the environment that it was trained on."
                )
            seems_first = is_image(space) and np.argmin(space.shape) == 0
            first = channels_order == "first" if channels_order else seems_first
            axis = self._axes[key] = 0 if first else -1
            low, high = (np.concatenate([b] * n_stack, axis) for b in (space.low, space.high))
            stacked[key] = spaces.Box(np.minimum(low, 0), np.maximum(high, 0), dtype=low.dtype.type)
            self._blank[key] = [np.zeros_like(space.low)] * n_stack
        self._frames = dict(self._blank)
        self.observation_space = _space_of(stacked)

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        self._frames = dict(self._blank)
        return super().reset(**kwargs)

    def observation(self, observation: Any) -> Any:
        if None in self._frames:
            return self._push(None, observation)
        return {key: self._push(key, observation[key]) for key in self._frames}

    def _push(self, key: str | None, frame: Any) -> np.ndarray:
        oldest, *kept = self._frames[key]
        newest = np.empty_like(oldest)
        newest[...] = frame
        self._frames[key] = [*kept, newest]
        return np.concatenate(self._frames[key], self._axes[key])


class TimeFeature(gym.ObservationWrapper):
    """sb3-contrib's TimeFeatureWrapper: appends the share of the episode that is left."""

    def __init__(self, env: gym.Env, max_steps: int = 1000, test_mode: bool = False) -> None:
        super().__init__(env)
        parts = parts_of(env.observation_space)
        self._key = None if None in parts else "observation"
        space = parts.get(self._key)
        if not isinstance(space, spaces.Box) or len(space.shape) != 1:
            raise BadInput(
                "The agent's TimeFeatureWrapper needs a flat Box observation, not "
                f"{describe_space(env.observation_space)}. Use the environment it was trained on."
            )
        self._dtype = space.low.dtype.type
        low, high = np.append(space.low, self._dtype(0)), np.append(space.high, self._dtype(1))
        timed = spaces.Box(low, high, dtype=self._dtype)
        self.observation_space = _space_of(parts | {self._key: timed})
        self.fallback = int(max_steps)
        self.horizon = trained_steps(env) or self.fallback
        self.is_frozen = test_mode
        self._steps = 0

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        self._steps = 0
        return super().reset(**kwargs)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        self._steps += 1
        return super().step(action)

    def observation(self, observation: Any) -> Any:
        left = self._dtype(1 if self.is_frozen else 1 - self._steps / self.horizon)
        if self._key is None:
            return np.append(observation, left)
        return {**observation, self._key: np.append(observation[self._key], left)}
