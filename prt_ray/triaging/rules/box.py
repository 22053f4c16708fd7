"""A part of the domain: a range of values in each dimension."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prt_ray.domain import Categorical, Dimension, Domain, Integer

MOST_DIMENSIONS = 4
"""A rule with more conditions is no longer read at a glance."""
_INSIDE_CELL = 1e-12


def in_order(domain: Domain) -> Domain:
    """`domain` with its choices sorted as they are stored, so that a condition is a range."""
    return Domain(
        {
            name: replace(d, choices=[d.choices[i] for i in np.argsort(d.codes)])
            if isinstance(d, Categorical)
            else d
            for name, d in domain.dimensions.items()
        }
    )


def half_cells(domain: Domain) -> np.ndarray:
    """Half of the unit range that one value takes in each dimension, which is 0 if it is real."""
    return np.array([0.5 / _values(dimension) for dimension in domain.dimensions.values()])


@dataclass(frozen=True, eq=False)
class Box:
    """The cases from `low` to `high`, both included. `domain` comes from `in_order`."""

    domain: Domain
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def whole(cls, domain: Domain) -> "Box":
        return cls(domain, *domain.from_unit(np.outer([0, 1], np.ones(len(domain)))))

    @classmethod
    def of_unit(cls, domain: Domain, low: np.ndarray, high: np.ndarray) -> "Box":
        """With the whole numbers and choices whose centres lie between the two."""
        half = half_cells(domain) * (1 - _INSIDE_CELL)
        return cls(domain, domain.from_unit(low + half), domain.from_unit(high - half))

    @cached_property
    def unit(self) -> tuple[np.ndarray, np.ndarray]:
        half = half_cells(self.domain)
        return self.domain.to_unit(self.low) - half, self.domain.to_unit(self.high) + half

    @cached_property
    def narrowed(self) -> np.ndarray:
        """The positions of the dimensions in which it is not the whole domain."""
        whole = Box.whole(self.domain)
        return np.flatnonzero((self.low > whole.low) | (self.high < whole.high))

    @property
    def conditions(self) -> dict[str, list[float]]:
        names = self.domain.names
        return {names[i]: [float(self.low[i]), float(self.high[i])] for i in self.narrowed}

    @property
    def volume(self) -> float:
        """Its share of the domain."""
        return float(np.prod((self.unit[1] - self.unit[0]).clip(0)))

    @property
    def size(self) -> float:
        """How many different cases it holds."""
        if not (half := half_cells(self.domain)).all():
            return math.inf
        return math.prod(((self.unit[1] - self.unit[0]) / (2 * half)).round().tolist())

    def holds(self, cases: np.ndarray) -> np.ndarray:
        values, low, high = (part[..., self.narrowed] for part in (cases, self.low, self.high))
        return np.logical_and.reduce((low <= values) & (values <= high), axis=-1)

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Independent, uniform cases."""
        low, high = self.unit
        points = low + (high - low) * random.random((count, len(low)))
        return self.domain.from_unit(points).clip(self.low, self.high)

    def rounded(self, keeping: np.ndarray) -> "Box":
        """With bounds of few digits, and still holding those of the cases `keeping` that it did."""
        whole, kept = Box.whole(self.domain), keeping[self.holds(keeping)]
        low, high = self.low.copy(), self.high.copy()
        for i in self.narrowed[half_cells(self.domain)[self.narrowed] == 0]:
            room = min(whole.high[i] - whole.low[i], 3 * (high[i] - low[i])) or 1e-9
            digits = math.ceil(-math.log10(room / 50))
            step = 10.0**-digits
            for ends, bound, sign in ((low, whole.low[i], -1), (high, whole.high[i], 1)):
                if ends[i] != bound:
                    near = round(float(ends[i]), digits)
                    loses = (sign * kept[:, i] > sign * near).any()
                    ends[i] = round(near + sign * step * loses, digits) + 0.0
        return Box(self.domain, low.clip(whole.low), high.clip(max=whole.high))


def _values(dimension: Dimension) -> float:
    if isinstance(dimension, Categorical):
        return len(dimension.choices)
    return dimension.high - dimension.low + 1 if isinstance(dimension, Integer) else math.inf
