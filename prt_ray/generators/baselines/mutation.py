"""The mutation that the fuzzers and MAP-Elites share."""

import numpy as np

from prt_ray.domain import Categorical, Dimension, Domain, Integer

REACH = 0.05


class Mutation:
    """Adds uniform noise of ±5% of each dimension's range, and clips to the box."""

    def __init__(self, domain: Domain, random: np.random.Generator) -> None:
        self._random = random
        levels = np.array([_levels(dimension) for dimension in domain.dimensions.values()])
        self._discrete = np.flatnonzero(levels)
        self._levels = levels[self._discrete]

    def __call__(self, point: np.ndarray) -> np.ndarray:
        start = point.copy()
        if len(self._discrete):
            # A discrete value owns a stretch of the unit interval, which may be wider than the
            # noise. Starting anywhere in it lets every case reach the neighbouring values.
            level = np.minimum(np.floor(point[self._discrete] * self._levels), self._levels - 1)
            start[self._discrete] = (level + self._random.random(len(level))) / self._levels
        return np.clip(start + self._random.uniform(-REACH, REACH, len(point)), 0.0, 1.0)


def _levels(dimension: Dimension) -> float:
    """How many values a dimension has, or 0 if it is continuous."""
    if isinstance(dimension, Categorical):
        return float(len(dimension.choices))
    return float(dimension.high - dimension.low + 1) if isinstance(dimension, Integer) else 0.0
