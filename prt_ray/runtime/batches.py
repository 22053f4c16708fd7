"""Playing given cases on the runtime, and waiting for their outcomes."""

from collections.abc import Callable

import numpy as np

from prt_ray.records import Outcome, Row
from prt_ray.rollout.runner import Way
from prt_ray.runtime.driver import Runtime
from prt_ray.runtime.messages import Job, Update


def play(
    runtime: Runtime,
    cases: np.ndarray,
    watch: Callable[[int, Update], None],
    setup: int = 0,
    plain: bool = False,
) -> list[Outcome]:
    """The outcomes of `cases`, in their order. `watch` is told how many have ended."""
    runtime.submit(batch := Batch(cases, setup, Way.PLAIN if plain else Way.FASTEST))
    while not batch.is_done:
        update = runtime.poll()
        watch(len(batch.outcomes), update)
    return batch.outcomes


class Batch:
    """The runtime's `Task` for given cases."""

    def __init__(self, cases: np.ndarray, setup: int, way: Way) -> None:
        self._cases, self._setup, self._way = cases, setup, way
        self.outcomes: list[Outcome] = []

    @property
    def is_done(self) -> bool:
        return len(self.outcomes) == len(self._cases)

    def remaining(self) -> Job:
        first = len(self.outcomes)
        listed = iter([self._cases[first:]])
        return Job(self._setup, None, first, len(self._cases), way=self._way, listed=listed)

    def accept(self, rows: list[Row]) -> None:
        self.outcomes += [outcome for _, outcome in rows]
