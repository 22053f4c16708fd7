"""The cases proposed so far and the failures among them, so that neither is proposed again."""

from collections import deque

import numpy as np
from scipy.spatial.distance import cdist

from prt_ray.domain import NEAR_COPY, Categorical, Domain, Integer

# These bound the cost of a case, however long the run and however many its dimensions.
MOST_FAILURES = 2048
MOST_FAILURE_VALUES = 2**16
LATEST = 8


def distances(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """Root mean square, so that one scale serves any number of dimensions."""
    return cdist(these, those) / np.sqrt(these.shape[1])


class VisitedCases:
    def __init__(self, domain: Domain, random: np.random.Generator) -> None:
        self.dimensions = len(domain)
        self.failures = np.empty((0, len(domain)))
        self.latest: deque[np.ndarray] = deque(maxlen=LATEST)
        """The last proposals, whose results may still be on their way."""
        self._random = random
        self._most_failures = min(MOST_FAILURES, MOST_FAILURE_VALUES // len(domain))
        self._visited: set[int] = set()
        levels = np.array([_levels(dimension) for dimension in domain.dimensions.values()])
        self._discrete, self._levels = np.flatnonzero(levels), levels[levels > 0]

    def visit(self, point: np.ndarray) -> None:
        self.latest.append(point)
        self._visited.add(_key(self._snapped(point)))

    def add_failure(self, point: np.ndarray) -> None:
        self.failures = np.vstack([self.failures, self._snapped(point)])[-self._most_failures :]

    def is_near_copy(self, points: np.ndarray) -> np.ndarray:
        nearest = distances(self._snapped(points), self.failures).min(axis=1, initial=np.inf)
        return nearest <= NEAR_COPY

    def mutants(self, parents: np.ndarray, shortest: float, longest: float) -> np.ndarray:
        """A Gaussian step from each parent. Repeats and near-copies of failures are dropped.

        Clipping puts long steps on faces and corners, where PRT expects failures too.
        """
        steps = shortest * (longest / shortest) ** self._random.random((len(parents), 1))
        points = self._snapped(
            (parents + steps * self._random.normal(size=parents.shape)).clip(0, 1)
        )
        is_new = np.array([_key(point) not in self._visited for point in points])
        return points[is_new & ~self.is_near_copy(points)]

    def _snapped(self, points: np.ndarray) -> np.ndarray:
        """Discrete values at the centres of their cells, so that equal cases are equal points."""
        points = points.copy()
        cells = np.minimum(np.floor(points[..., self._discrete] * self._levels), self._levels - 1)
        points[..., self._discrete] = (cells + 0.5) / self._levels
        return points


def _levels(dimension: object) -> float:
    """How many values a discrete dimension has; 0 for a real one."""
    if isinstance(dimension, Categorical):
        return len(dimension.choices)
    return dimension.high - dimension.low + 1 if isinstance(dimension, Integer) else 0


def _key(point: np.ndarray) -> int:
    # Unlike the hash of bytes, that of numbers is the same in every process.
    return hash(tuple(point.tolist()))
