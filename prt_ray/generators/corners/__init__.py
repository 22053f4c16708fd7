"""Corners of the box, in turns with PRT's cases.

Tasks are usually hardest with every dimension at a bound. Where they are not, PRT still has every
second case.
"""

import math

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators.base import Sampler
from prt_ray.generators.corners.ends import ends_of
from prt_ray.generators.corners.grid import Grid
from prt_ray.generators.corners.sweep import Sweep
from prt_ray.generators.prt import Prt

STREAM = 2
"""Keeps the corners' random numbers apart from PRT's, `guided`'s and the seeds'."""


class Corners(Sampler):
    """Draws a corner and then PRT's next case, and PRT's alone once no corner is left."""

    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        self._prt = Prt(domain, campaign)
        self._corners = _NumberedCorners(domain, campaign)
        self._dimensions = len(domain)
        self._drawn = 0

    def draw(self, count: int) -> np.ndarray:
        turns = np.arange(self._drawn, self._drawn + count)
        self._drawn += count
        is_corner = self._is_corner(turns)
        points = np.empty((count, self._dimensions))
        points[~is_corner] = self._prt.draw(count - int(is_corner.sum()))
        if is_corner.any():
            # PRT's placing is its own inverse, so `place` brings these back to the corners.
            points[is_corner] = self._prt.place(self._corners.at(turns[is_corner] // 2))
        return points

    def restore(self, history: np.ndarray) -> None:
        self._drawn = len(history)
        self._prt.restore(history[~self._is_corner(np.arange(len(history)))])

    def place(self, points: np.ndarray) -> np.ndarray:
        return self._prt.place(points)

    def _is_corner(self, turns: np.ndarray) -> np.ndarray:
        return (turns % 2 == 0) & (turns // 2 < self._corners.count)


class _NumberedCorners:
    """A domain's `count` different corners, in an order that the campaign's seed decides."""

    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        random = np.random.default_rng([campaign.seed, STREAM])
        ends = ends_of(domain, campaign)
        sizes = [len(values) for values in ends.values()]
        self._has_ends = np.array([name in ends for name in domain.names])
        self._ends = np.array([value for values in ends.values() for value in values])
        self._first_ends = np.cumsum([0, *sizes])[:-1]
        self._grid = Grid(sizes, random)
        spread = [d for name, d in domain.dimensions.items() if name not in ends]
        self._sweep = Sweep(spread, math.prod(sizes), random)
        self.count = self._sweep.count if ends else 0

    def at(self, numbers: np.ndarray) -> np.ndarray:
        """The corners with those numbers, as points of the unit cube."""
        points = np.empty((len(numbers), len(self._has_ends)))
        points[:, self._has_ends] = self._ends[self._first_ends + self._grid.at(numbers)]
        points[:, ~self._has_ends] = self._sweep.at(numbers)
        return points
