"""Playing given cases on the runtime, and waiting for their outcomes."""

from collections.abc import Callable
from functools import partial

import numpy as np

from prt_ray.generators.sources import ListedSource, Source
from prt_ray.records import Outcome, Row
from prt_ray.runtime.driver import Runtime
from prt_ray.runtime.messages import Job, Update
from prt_ray.setup import Setup


def play(
    runtime: Runtime,
    cases: np.ndarray,
    watch: Callable[[int, Update], None],
    setup: int = 0,
    plain: bool = False,
) -> list[Outcome]:
    """`watch` hears how many have ended."""
    runtime.submit(batch := _Batch(cases, setup, plain))
    while not batch.is_done:
        update = runtime.poll()
        watch(len(batch.outcomes), update)
    return batch.outcomes


class _Batch:
    def __init__(self, cases: np.ndarray, setup: int, plain: bool) -> None:
        self._cases, self._setup, self._plain = cases, setup, plain
        self.outcomes: list[Outcome] = []

    @property
    def is_done(self) -> bool:
        return len(self.outcomes) == len(self._cases)

    def remaining(self) -> Job:
        first = len(self.outcomes)
        source = partial(_open_source, self._cases, first)
        return Job(self._setup, source, first, len(self._cases), plain=self._plain)

    def accept(self, rows: list[Row]) -> None:
        self.outcomes += [outcome for _, outcome in rows]


def _open_source(cases: np.ndarray, first_id: int, _: Setup) -> Source:
    return ListedSource(cases, first_id)
