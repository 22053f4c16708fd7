"""Lanes for any subject: a Gymnasium environment in each."""

from contextlib import suppress
from typing import Any

import numpy as np

from prt_ray.rollout.lanes.base import Lanes
from prt_ray.rollout.loaded import LoadedSetup, SimulationError
from prt_ray.subjects.base import Episode


class GymnasiumLanes(Lanes):
    def __init__(self, loaded: LoadedSetup, width: int) -> None:
        self._loaded, self.width = loaded, width
        self._envs: list[Any] = [None] * width
        self._recorders: list[Any] = [None] * width
        self._broken: set[int] = set()
        self.observations = np.empty(0)

    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        if not self._envs[lane] or not self._loaded.reuses_envs or lane in self._broken:
            with suppress(Exception):
                self._envs[lane].close()
            self._envs[lane], self._recorders[lane] = self._loaded.make_env()
        self._broken.add(lane)
        self._recorders[lane].cue(case, max_steps)
        first = np.asarray(self._envs[lane].reset(seed=self._loaded.campaign.exec_seed)[0])
        if not self.observations.size:
            self.observations = np.zeros((self.width, *first.shape), first.dtype)
        self.observations[lane] = first
        self._broken.remove(lane)

    def step(self, live: np.ndarray, actions: np.ndarray) -> list[int]:
        envs, observations, ended = self._envs, self.observations, []
        for lane, action in zip(live.tolist(), actions, strict=True):
            try:
                observations[lane], _, terminated, truncated, _ = envs[lane].step(action)
            except (Exception, SystemExit):
                self._broken.add(lane)
                ended.append(lane)
            else:
                if terminated or truncated:
                    ended.append(lane)
        return ended

    def episode(self, lane: int) -> Episode:
        if lane in self._broken:
            raise SimulationError
        return self._recorders[lane].episode()
