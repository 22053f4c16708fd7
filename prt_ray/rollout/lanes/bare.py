"""Lanes for a built-in subject, whose environment can be stepped without any wrapper."""

from typing import Any

import numpy as np

from prt_ray.rollout.lanes.arrays import ArrayLanes
from prt_ray.rollout.loaded import LoadedSetup
from prt_ray.subjects.base import Episode


class BareLanes(ArrayLanes):
    def __init__(self, loaded: LoadedSetup, width: int) -> None:
        self.width = width
        super().__init__(loaded)
        self._envs: list[Any] = [None] * width

    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        self.env = self._envs[lane] = self._envs[lane] or self._loaded.make_env()[0].unwrapped
        super().start(lane, case, max_steps)

    def advance(self, live: np.ndarray, actions: np.ndarray) -> tuple[Any, Any, Any]:
        envs = self._envs
        steps = [envs[i].step(action) for i, action in zip(live.tolist(), actions, strict=True)]
        observations, rewards, terminated, _, _ = zip(*steps, strict=True)
        return np.array(observations), np.array(rewards, float), np.array(terminated)

    def episode(self, lane: int) -> Episode:
        self.env = self._envs[lane]
        return super().episode(lane)
