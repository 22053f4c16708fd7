"""Lanes that keep their episodes in arrays, so that a step costs little Python for each."""

from abc import abstractmethod
from typing import Any

import numpy as np

from prt_ray.rollout.lanes.base import Lanes
from prt_ray.rollout.loaded import LoadedSetup
from prt_ray.subjects.base import Episode


class ArrayLanes(Lanes):
    def __init__(self, loaded: LoadedSetup) -> None:
        self._loaded = loaded
        self.env: Any = loaded.make_env()[1].env
        seen: Any = self.env.observation_space
        done: Any = self.env.action_space
        self.observations = np.zeros((self.width, *seen.shape), seen.dtype)
        length = (self.width, loaded.max_steps + 1)
        self._seen = np.empty(length + seen.shape, seen.dtype)
        self._done = np.empty(length + done.shape, done.dtype)
        self._rewards = np.empty(length)
        self._steps = np.zeros(self.width, int)
        self._limits = np.zeros(self.width, int)
        self._terminated = np.zeros(self.width, bool)
        self._cases: dict[int, dict[str, Any]] = {}

    @abstractmethod
    def advance(self, live: np.ndarray, actions: np.ndarray) -> tuple[Any, Any, Any]:
        """Step the simulator: the observations, rewards and terminations of the lanes `live`."""

    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        first = self._loaded.subject.reset(self.env, case, self._loaded.campaign.exec_seed)
        self.observations[lane] = self._seen[lane, 0] = first
        self._cases[lane] = case
        self._steps[lane], self._limits[lane] = 0, min(max_steps, self._loaded.max_steps)

    def step(self, live: np.ndarray, actions: np.ndarray) -> list[int]:
        observations, rewards, terminated = self.advance(live, actions)
        steps = self._steps[live]
        self._done[live, steps], self._rewards[live, steps] = actions, rewards
        steps += 1
        self.observations[live] = self._seen[live, steps] = observations
        self._steps[live], self._terminated[live] = steps, terminated
        return live[terminated | (steps >= self._limits[live])].tolist()

    def episode(self, lane: int) -> Episode:
        steps = self._steps[lane]
        return Episode(
            self._cases[lane],
            self._seen[lane, : steps + 1],
            self._done[lane, :steps],
            self._rewards[lane, :steps],
            bool(self._terminated[lane]),
            {},
            self.env,
        )
