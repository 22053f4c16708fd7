"""The innermost wrapper: it starts an episode from a case, and keeps what happens."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit

from prt_ray import limits
from prt_ray.agents.spaces import wrappers_of
from prt_ray.subjects.base import Episode, Subject
from prt_ray.subjects.built_in import BuiltInSubject
from prt_ray.subjects.vary.conditions import Conditions


class Recorder(gym.Wrapper):
    """Wrappers outside it see a case's first observation through an ordinary `reset`."""

    def __init__(self, env: gym.Env, subject: Subject, conditions: Conditions) -> None:
        super().__init__(env)
        self.subject, self.conditions = subject, conditions
        own_limit = env.spec.max_episode_steps if env.spec else None
        self.max_steps = subject.max_steps or own_limit or limits.STEPS
        self._has_hook = type(subject).before_step is not Subject.before_step
        self._is_cued = False
        self._extended: list[TimeLimit] = []

    def cue(self, conditions: Conditions, max_steps: int) -> None:
        """Choose the case that the next `reset` starts."""
        self.conditions, self._limit = conditions, min(max_steps, self.max_steps)
        self._is_cued = True
        while self._extended:
            self._extended.pop()._max_episode_steps = self.max_steps

    def extend(self, steps: int) -> None:
        """Let an episode that the campaign's horizon has cut off go on, to `steps` in all."""
        self._limit = steps
        self._extended = [
            wrapper
            for wrapper in wrappers_of(self.env)
            if isinstance(wrapper, TimeLimit) and wrapper._max_episode_steps == self.max_steps
        ]
        for wrapper in self._extended:
            wrapper._max_episode_steps = steps

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if not self._is_cued:  # an ordinary start, for an agent's check or for a trainer
            return self.env.reset(seed=seed, **({"options": options} if options else {}))
        self._case = dict(self.conditions.own)
        first = self._start(self._case, self.conditions.seed)
        if first is None:
            raise TypeError("the subject's reset returned None; return the first observation")
        if isinstance(first, tuple) and len(first) == 2 and isinstance(first[1], dict):
            first = first[0]  # what env.reset returned, info and all
        if isinstance(first, list) and isinstance(self.observation_space, gym.spaces.Box):
            first = np.array(first, self.observation_space.dtype)
        self._observations = [_snapshot(first)]
        self._actions: list[Any] = []
        self.rewards: list[Any] = []
        return first, {}

    def _start(self, case: dict[str, Any], seed: int) -> Any:
        if not self.conditions.is_own_start:
            return self.subject.reset(self.env, case, seed)
        if isinstance(self.subject, BuiltInSubject):
            return self.subject.own_reset(self.env, case, seed)
        return self.env.reset(seed=seed)[0]

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if not self._is_cued:
            return self.env.step(action)
        if self._has_hook and not self.conditions.is_own_start:
            self.subject.before_step(self.env, self._case, len(self._actions))
        self._actions.append(_snapshot(action))
        observation, reward, self._terminated, truncated, self._info = self.env.step(action)
        self._observations.append(_snapshot(observation))
        self.rewards.append(reward)
        truncated = truncated or len(self.rewards) >= self._limit
        return observation, reward, self._terminated, truncated, self._info

    def episode(self) -> Episode:
        return Episode(
            self.conditions.own | self.conditions.varied,
            _stacked(self._observations),
            _stacked(self._actions),
            np.array(self.rewards, dtype=float).reshape(len(self.rewards)),
            bool(self._terminated),
            self._info,
            self.env,
        )


def _snapshot(value: Any) -> Any:
    """A copy, since an environment may write into an array that it has handed out."""
    if type(value) is np.ndarray:
        return value.copy()
    return copy.deepcopy(value) if isinstance(value, dict | list | tuple) else value


def _stacked(values: list[Any]) -> Any:
    return values if isinstance(values[0], dict | tuple) else np.array(values)
