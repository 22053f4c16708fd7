"""Which lanes a setup may use, and the lanes that suit any: a whole environment in each."""

import logging
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from prt_ray.rollout.case_env import CaseEnv
from prt_ray.rollout.loaded import LoadedSetup
from prt_ray.subjects.base import Episode, Subject
from prt_ray.subjects.built_in import BuiltInSubject
from prt_ray.subjects.lanes import LanePlan, Lanes
from prt_ray.subjects.simulators import without_timers

log = logging.getLogger(__name__)

MOST_LANES = 128
LANE_MEMORY = 2**29
LONGEST_WAVE_S = 30.0
"""More lanes make the policy cheaper, but hold each result back until their wave ends."""
LONGEST_ARRAY_EPISODE = 20_000
"""A subject's own lanes reserve a whole episode for each lane."""


def own_lanes(loaded: LoadedSetup) -> list[Callable[[LanePlan], Lanes]]:
    """The subject's own lanes that can play `loaded`, fastest first."""
    is_plain = not (loaded.setup.is_custom or loaded.is_wrapped)
    is_short = loaded.max_steps <= LONGEST_ARRAY_EPISODE
    if is_plain and is_short and isinstance(loaded.subject, BuiltInSubject):
        return list(loaded.subject.fast_lanes(loaded.campaign))
    return []


def candidates(loaded: LoadedSetup, episode_s: float) -> Iterator[Callable[[], Lanes]]:
    """The lanes that may suit `loaded`, fastest first. `episode_s` is the plain loop's time."""
    width = int(min(max(LONGEST_WAVE_S / episode_s, 2), MOST_LANES))
    subject, setup = loaded.subject, loaded.setup
    make_env = partial(setup.make_env, subject)
    plan = LanePlan(subject, make_env, setup.variation.conditions, loaded.max_steps, width)
    if not (own := own_lanes(loaded)):
        log.info("The subject has no lanes of its own for this campaign's code and settings.")
    yield from (partial(make_lanes, plan) for make_lanes in own)
    # With a policy call for each lane, whole environments side by side would gain nothing.
    if loaded.is_batched:
        if isinstance(subject, BuiltInSubject):
            width = min(width, max(LANE_MEMORY // max(subject.env_bytes, 1), 2))
        yield partial(GymnasiumLanes, loaded, width)


class GymnasiumLanes(Lanes):
    def __init__(self, loaded: LoadedSetup, width: int) -> None:
        self._loaded, self.width = loaded, width
        self._envs: dict[int, CaseEnv] = {}
        self._endings: dict[int, tuple[bool, dict[str, Any]] | BaseException] = {}
        self._seconds = [0.0] * width
        self.observations = np.empty(0)

    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        if lane not in self._envs:
            self._envs[lane] = CaseEnv(self._loaded)
        elif not isinstance(self._endings.pop(lane, None), tuple):
            self._envs[lane].close()  # its last episode broke, or was dropped halfway
        conditions = self._loaded.setup.variation.conditions(case)
        started = time.perf_counter()
        first = np.asarray(self._envs[lane].start(conditions, max_steps))
        self._seconds[lane] = time.perf_counter() - started
        if not self.observations.size:
            # A subject's reset may return whole numbers where later observations are not.
            dtype = np.result_type(first, self._envs[lane].env.observation_space.dtype)
            self.observations = np.zeros((self.width, *first.shape), dtype)
        self.observations[lane] = first

    @without_timers()
    def step(self, live: np.ndarray, actions: np.ndarray) -> list[int]:
        envs, observations, ended = self._envs, self.observations, []
        seconds, before = self._seconds, time.perf_counter()
        for lane, action in zip(live.tolist(), actions, strict=True):
            try:
                observations[lane], _, terminated, truncated, info = envs[lane].env.step(action)
            except (Exception, SystemExit) as error:
                self._endings[lane] = error
                ended.append(lane)
            else:
                if terminated or truncated:
                    self._endings[lane] = terminated, info
                    ended.append(lane)
            now = time.perf_counter()
            seconds[lane] += now - before
            before = now
        return ended

    def seconds(self, lane: int) -> float:
        return self._seconds[lane]

    def episode(self, lane: int) -> Episode:
        ending = self._endings[lane]
        if isinstance(ending, BaseException):
            raise ending
        return self._envs[lane].episode(*ending)

    def subject(self, lane: int) -> Subject:
        return self._envs[lane].subject
