"""Shrinking a failure towards the nominal case: fewest dimensions moved, then smallest moves.

The search plays nothing itself. It yields a batch of cases and is sent back which of them failed,
so that many searches can share one pool of workers.
"""

from collections.abc import Generator

import numpy as np

from prt_ray.domain import Categorical, Domain, Integer

Search = Generator[list[np.ndarray], list[bool], None]

FRACTIONS = (0.25, 0.5, 0.75)
NARROWINGS = 3
"""Each quarters the stretch that a move's least size can lie in."""


def nominal_for(case: np.ndarray, domain: Domain) -> np.ndarray:
    """The nominal case with the seeds of `case`, since another seed is no smaller a case."""
    return np.where(domain.quantities, domain.nominal, case)


class Shrinker:
    """The search for a smaller form of one failing case."""

    def __init__(self, case: np.ndarray, domain: Domain) -> None:
        self.best = case
        """Always a case that was played and failed, so the search can be cut off at any point."""
        self._nominal = nominal_for(case, domain)
        self._dimensions = list(domain.dimensions.values())

    @property
    def moved(self) -> np.ndarray:
        return np.flatnonzero(self.best != self._nominal)

    def search(self) -> Search:
        yield from self._adopt_first([self._nominal])
        yield from self._drop_dimensions(len(self.moved) // 2)
        for dimension in self.moved:
            yield from self._shorten(dimension)
        # Smaller moves can have made another dimension needless.
        yield from self._drop_dimensions(1)

    def _drop_dimensions(self, size: int) -> Search:
        """Delta debugging: put groups of dimensions back, in ever smaller groups."""
        while size and len(moved := self.moved) > 1:
            groups = np.array_split(moved, max(2, len(moved) // size))
            failed = yield [self._without(group) for group in groups]
            needless = [group for group, fails in zip(groups, failed, strict=True) if fails]
            if not needless:
                size //= 2
                continue
            together = [np.concatenate(needless[:count]) for count in range(len(needless), 0, -1)]
            yield from self._adopt_first([self._without(group) for group in together])
            if len(self.moved) == len(moved):
                return  # The subject does not repeat itself.

    def _shorten(self, index: int) -> Search:
        dimension = self._dimensions[index]
        if isinstance(dimension, Categorical):
            return
        passing = self._nominal[index]
        for _ in range(NARROWINGS):
            failing = self.best[index]
            values = passing + np.array(FRACTIONS) * (failing - passing)
            values = values.round() if isinstance(dimension, Integer) else values
            yield from self._adopt_first([self._with(index, value) for value in values])
            shorter = [v for v in values if abs(v - passing) < abs(self.best[index] - passing)]
            passing = shorter[-1] if shorter else passing

    def _adopt_first(self, candidates: list[np.ndarray]) -> Search:
        failed = yield candidates
        if any(failed):
            self.best = candidates[failed.index(True)]

    def _without(self, group: np.ndarray) -> np.ndarray:
        return self._with(group, self._nominal[group])

    def _with(self, where: int | np.ndarray, values: float | np.ndarray) -> np.ndarray:
        case = self.best.copy()
        case[where] = values
        return case
