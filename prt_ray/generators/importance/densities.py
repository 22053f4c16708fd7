"""Distributions over the box, which is the unit cube here. Each knows its own exact density."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr, ndtri, rel_entr

from prt_ray.generators.logistic import Region

TINY = 1e-12
"""No case lies nearer to a bound than this, so a subject may map it to a normal variable."""
_EDGES = np.concatenate([[0], ndtr(np.linspace(-6, 6, 191)), [1]])
_WIDTHS, _CENTRES = np.diff(_EDGES), (_EDGES[1:] + _EDGES[:-1]) / 2

# The logarithms of some histograms' heights.
FLAT = np.zeros(len(_CENTRES))
TOWARDS_FACES = ndtri(_CENTRES) ** 2 / 2 * (1 - 2.5**-2)
"""Normal coordinates that are 2.5 times as wide."""
TOWARDS_ENDS = 3 * (2 * _CENTRES - 1) ** 2
"""Half way from uniform cases to corners."""
TOWARDS_CORNERS = ndtri(_CENTRES) ** 2 / 2 + np.log(ndtri(_CENTRES) ** 2)


class Density(Protocol):
    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Independent points, one a row."""

    def at(self, points: np.ndarray) -> np.ndarray:
        """The density at each point, where that of uniform cases is 1."""


def normal(points: np.ndarray) -> np.ndarray:
    """Coordinates in which uniform cases are standard normal, and the bounds are far away."""
    return ndtri(points.clip(TINY, 1 - TINY))


def features(points: np.ndarray) -> np.ndarray:
    """What the model of failures sees: slopes, humps, and steep rises next to a bound."""
    centred = 2 * points - 1
    return np.stack([1.7 * centred, centred**2 / 2, normal(points).clip(-6, 6) / 5], axis=-2)


class Uniform:
    def __init__(self, dimensions: int) -> None:
        self._dimensions = dimensions

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        return random.random((count, self._dimensions))

    def at(self, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points))


class Histograms:
    """Independent dimensions, each a histogram whose bins narrow towards the bounds."""

    def __init__(self, log_heights: np.ndarray) -> None:
        self._masses = _masses(log_heights)

    @classmethod
    def alike(cls, dimensions: int, log_heights: np.ndarray) -> "Histograms":
        return cls(np.tile(log_heights, (dimensions, 1)))

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        picks, places = random.random((2, count, len(self._masses)))
        bins = (picks[..., None] >= self._masses.cumsum(axis=1)[:, :-1]).sum(axis=-1)
        return _EDGES[bins] + places * _WIDTHS[bins]

    def at(self, points: np.ndarray) -> np.ndarray:
        bins = np.searchsorted(_EDGES[1:-1], points, side="right")
        heights = self._masses[np.arange(len(self._masses)), bins] / _WIDTHS[bins]
        return np.exp(np.log(heights.clip(1e-300)).sum(axis=1).clip(max=600))


class Kernels:
    """A Gaussian round each of `centres`, in normal coordinates. At width 1 it is uniform."""

    def __init__(self, centres: np.ndarray, widths: np.ndarray) -> None:
        self._widths = widths.clip(1e-6, 1)
        self._means = np.sqrt(1 - self._widths**2)[:, None] * centres

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        picks = random.integers(len(self._means), size=count)
        noise = random.normal(size=(count, self._means.shape[1]))
        return ndtr(self._means[picks] + self._widths[picks, None] * noise)

    def at(self, points: np.ndarray) -> np.ndarray:
        places = normal(points)
        apart = cdist(places, self._means, "sqeuclidean") / self._widths**2
        logs = ((places**2).sum(axis=1)[:, None] - apart) / 2 - places.shape[1] * np.log(
            self._widths
        )
        return np.exp(logs.clip(max=600)).mean(axis=1)


class Redraws:
    """A point of one of some boxes, with one of `shares` of its dimensions drawn anew."""

    def __init__(self, lows: np.ndarray, highs: np.ndarray, shares: Sequence[float]) -> None:
        self._lows, self._highs, self._shares = lows.clip(0), highs.clip(max=1), shares

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        picks = random.integers(len(self._lows), size=count)
        lows, highs = self._lows[picks], self._highs[picks]
        places, lots = random.random((2, *lows.shape))
        is_new = lots < random.choice(self._shares, (count, 1))
        return np.where(is_new, places, lows + places * (highs - lows))

    def at(self, points: np.ndarray) -> np.ndarray:
        is_near = (points[:, None] >= self._lows) & (points[:, None] <= self._highs)
        logs = []
        for share in self._shares:
            gains = np.log1p((1 - share) / share / (self._highs - self._lows))
            logs.append((is_near * gains).sum(axis=2) + points.shape[1] * np.log(share))
        return np.exp(np.hstack(logs).clip(max=600)).mean(axis=1)


class Mixture:
    def __init__(self, parts: Sequence[Density], shares: np.ndarray) -> None:
        self.parts, self.shares = parts, shares / shares.sum()

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        pairs = zip(self.parts, random.multinomial(count, self.shares), strict=True)
        return random.permutation(np.concatenate([p.draw(n, random) for p, n in pairs if n]))

    def at(self, points: np.ndarray) -> np.ndarray:
        return (self.each_at(points) * self.shares).sum(axis=1)

    def each_at(self, points: np.ndarray) -> np.ndarray:
        """A column for each part's density."""
        return np.column_stack([part.at(points) for part in self.parts])


class Tilt:
    """Histograms that lean from `base` along a region's score: base × exp(strength × score)."""

    def __init__(self, region: Region, base: np.ndarray) -> None:
        self._scores = region.coefficients.T @ features(_CENTRES)
        self._intercept, self._base = region.intercept, base

    def strength_for(self, score: float, most_divergence: float) -> float:
        """The strength that gives a mean of `score`, or else that divergence from the base."""
        base, low, high = _masses(self._base[None]), -8.0, 8.0
        for _ in range(9):
            middle = (low + high) / 2
            masses = _masses(self._base + 2**middle * self._scores)
            mean = (masses * self._scores).sum() + self._intercept
            is_weak = mean < score and rel_entr(masses, base).sum() < most_divergence
            low, high = (middle, high) if is_weak else (low, middle)
        return 2 ** ((low + high) / 2)

    def steadiest(self, strengths: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> float:
        """The one of `strengths` under which these failures' weights would have varied least."""

        def log_second_moment(strength: float) -> float:
            log_total = logsumexp(self._base + strength * self._scores, axis=1, b=_WIDTHS).sum()
            return log_total + logsumexp(strength * (self._intercept - scores), b=weights)

        return min(strengths, key=log_second_moment)

    def at(self, strength: float) -> Histograms:
        return Histograms(self._base + strength * self._scores)


def _masses(log_heights: np.ndarray) -> np.ndarray:
    masses = _WIDTHS * np.exp(log_heights - log_heights.max(axis=1, keepdims=True))
    return masses / masses.sum(axis=1, keepdims=True)
