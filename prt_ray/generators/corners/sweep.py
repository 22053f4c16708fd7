"""The values that moments and directions take in a corner.

The same bounds with a push from another side are another case. So a grid of bounds is gone through
again and again, for as long as these values make each corner a new one.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from prt_ray.domain import Dimension, Integer
from prt_ray.generators.corners.grid import prime_factors

ENDLESS = 2**40
"""More corners than any run draws, and few enough for NumPy's integers."""
MOST_SHUFFLED = 2**16
"""A longer range of whole numbers is swept as a real one is."""


class Sweep:
    """Evenly spread values of `dimensions`, for corners whose bounds repeat every `cells`.

    The first `count` corners all differ.
    """

    def __init__(
        self, dimensions: list[Dimension], cells: int, random: np.random.Generator
    ) -> None:
        self.count = min(cells, ENDLESS)
        self._columns: list[Callable[[np.ndarray], np.ndarray]] = []
        # No square root of a prime is a rational combination of others, so no two keep in step.
        steps = (math.sqrt(n) % 1 for n in itertools.count(2) if list(prime_factors(n)) == [n])
        for dimension in dimensions:
            if size := _shuffled_size(dimension):
                self._columns.append(partial(_in_turn, random.permutation(size), self.count))
                self.count = min(self.count * size, ENDLESS)
            else:
                self._columns.append(partial(_rotated, random.random(), next(steps)))
                self.count = ENDLESS

    def at(self, numbers: np.ndarray) -> np.ndarray:
        """For each corner's number, a row of values in unit terms."""
        return np.array([column(numbers) for column in self._columns]).T


def _shuffled_size(dimension: Dimension) -> int | None:
    if isinstance(dimension, Integer) and dimension.high - dimension.low < MOST_SHUFFLED:
        return int(dimension.high - dimension.low) + 1
    return None


def _in_turn(order: np.ndarray, period: int, numbers: np.ndarray) -> np.ndarray:
    """Whole values in `order`. Each meets each of `period` earlier corners once."""
    size = len(order)
    numbers = numbers % (period * size)
    # One value is skipped whenever the same pairs would come round again.
    skipped = numbers // math.lcm(period, size)
    return (order[(numbers + skipped) % size] + 0.5) / size


def _rotated(start: float, step: float, numbers: np.ndarray) -> np.ndarray:
    """Real values that move on by an irrational share of their range, and so never repeat."""
    return (start + numbers * step) % 1
