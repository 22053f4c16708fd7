"""The box as a unit cube, within a domain that `widen` may have made larger."""

import numpy as np

from prt_ray.domain import Categorical, Domain, Integer
from prt_ray.generators.importance.densities import TINY

NEAREST_FAILURES = 16


class Box:
    """Its points lie from 0 to 1 inside the box, and beyond that outside it."""

    def __init__(self, domain: Domain) -> None:
        ends = np.tile([0.0, 1.0], (len(domain), 1))
        for index, dimension in enumerate(domain.dimensions.values()):
            if not isinstance(dimension, Categorical) and dimension.box:
                half = isinstance(dimension, Integer) / 2  # to the outer edges of the end cells
                ends[index] = dimension.to_unit(np.add(dimension.box, [-half, half]))
        self._start, self._size = ends[:, 0], ends[:, 1] - ends[:, 0]
        self._lowest, self._highest = -self._start / self._size, (1 - self._start) / self._size
        self._nominal = (domain.to_unit(domain.nominal) - self._start) / self._size
        self._reach = float(self._factors(np.array([self._lowest, self._highest])).max())

    def holds(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(((points >= 0) & (points <= 1)).all(axis=-1))

    def in_domain(self, point: np.ndarray) -> np.ndarray:
        """The same case as a point of the domain's unit cube."""
        return (self._start + point * self._size).clip(0, 1)

    def stretched(self, points: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """`points`, each moved away from the nominal case by its factor."""
        moved = self._nominal + (points - self._nominal) * factors[:, None]
        return np.where(self._size < 1, moved.clip(self._lowest, self._highest), points)

    def stretch_for(self, failures: np.ndarray) -> float:
        """The factor that holds the nearest few failures. It falls to 1 as nearer ones come."""
        if len(failures) < NEAREST_FAILURES:
            return self._reach
        return float(
            np.clip(np.sort(self._factors(failures))[NEAREST_FAILURES - 1], 1, self._reach)
        )

    def _factors(self, points: np.ndarray) -> np.ndarray:
        """By how much the box must grow to hold each point."""
        room = np.where(points < self._nominal, self._nominal, 1 - self._nominal)
        return (abs(points - self._nominal) / room.clip(TINY)).max(axis=1)
