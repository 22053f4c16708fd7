"""The check that every failure which the run met lies where its estimate has real support.

A place has support if the cases that measure the rate come there so often that one failure would
add little to the estimate. The cases that only seek and learn give none: in many dimensions they
cover a sliver of the region round a failure. Nor do a region's cases give any to a failure that
has another cause, and that they met by luck.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from prt_ray.generators import MOST_WEIGHT_SHARE
from prt_ray.generators.importance.densities import Mixture
from prt_ray.generators.importance.weighting import Draw

KEPT_FAILURES = 2048
RECENT_FAILURES = 256
KEPT_ROUNDS = 16
STANDARD_ERRORS, LEAST_WEIGHT_SHARE = 1.5, 0.06
"""One supported failure may move the estimate by this many standard errors, or by this share."""
SOUGHT_WEIGHT = 1e-6
"""A failure this much lighter than a supported one may be was sought, and not met by luck."""
ENOUGH_UNIFORM_FAILURES = 6
MOST_LATE_SHARE = 0.05
"""The estimate may lack this share of the rate because regions were found late."""


class Support(NamedTuple):
    """The parts of a round's density that measure the rate, and their share of its cases."""

    mixture: Mixture
    share: float
    uniform_share: float

    def weights_at(self, points: np.ndarray) -> np.ndarray:
        """What a failure would weigh at each point, if only these parts were drawn from."""
        return 1 / (self.share * self.mixture.at(points))


@dataclass
class Failure:
    case_id: int
    draw: Draw
    is_counted: bool
    is_explained: bool = False
    follow_ups: float = 0.0


class Audit:
    """Keeps the failures inside the box, and finds those whose share of the rate is unmeasured."""

    def __init__(self) -> None:
        self.unmeasured: int | None = None
        """The case to name, if the run ended now."""
        self._weight = self._squared_weight = 0.0
        """Of the failures that count for the rate."""
        self._uniform_failures = 0
        self.counted_cases = 0
        self._failures: list[Failure] = []
        self._weights = np.empty(0)
        self._support: Support | None = None
        self._rounds: list[tuple[int, Support]] = []
        """Some earlier rounds' support, each after the number of cases that were counted before."""

    def add(self, failure: Failure) -> None:
        self._failures.append(failure)
        if failure.is_counted:
            self._weight += failure.draw.weight
            self._squared_weight += failure.draw.weight**2
            self._uniform_failures += failure.draw.weight >= 1

    @property
    def _is_common(self) -> bool:
        """Whether the interval rests on uniform cases, which measure every place alike."""
        return self._uniform_failures >= ENOUGH_UNIFORM_FAILURES

    @property
    def most_weight(self) -> float:
        """What a supported failure may weigh. The narrower the interval is, the less."""
        noise = STANDARD_ERRORS * self._squared_weight**0.5
        return min(max(noise, LEAST_WEIGHT_SHARE * self._weight), MOST_WEIGHT_SHARE * self._weight)

    def begin_round(self, support: Support, explain: Callable[[np.ndarray], np.ndarray]) -> None:
        """Try every failure on the new round's support, since the model has changed."""
        self._support = support
        if not self._failures:
            return
        points = _points(self._failures)
        are_explained = explain(points)
        for failure, is_explained in zip(self._failures, are_explained, strict=True):
            failure.is_explained = is_explained
        at_points = support.weights_at(points)
        self._weights = np.where(are_explained, at_points, 1 / support.uniform_share)
        # A corner can lie just beyond a known edge and still fit badly, so only its place counts.
        is_sought = [f.draw.weight < SOUGHT_WEIGHT * self.most_weight for f in self._failures]
        weights = np.where(is_sought, at_points, self._weights)
        doubted = self._likeliest(weights > self.most_weight) or self._supported_late()
        self.unmeasured = doubted[0].case_id if doubted and not self._is_common else None

        is_kept = self._weights > self.most_weight
        is_kept[-KEPT_FAILURES:] = True
        kept = np.flatnonzero(is_kept)[-2 * KEPT_FAILURES :]
        self._failures, self._weights = [self._failures[i] for i in kept], self._weights[kept]

    def count_round(self, cases: int) -> None:
        """Note that the round's `cases` count for the rate."""
        assert self._support
        self._rounds.append((self.counted_cases, self._support))
        self.counted_cases += cases
        if len(self._rounds) > KEPT_ROUNDS:
            starts = np.array([start for start, _ in self._rounds])
            del self._rounds[1 + int((starts[2:] - starts[:-2]).argmin())]

    def heavier_than(self, weight: float) -> list[Failure]:
        """The failures that would weigh more under the round's support, the likeliest first."""
        return self._likeliest(self._weights > weight)

    def _likeliest(self, is_chosen: np.ndarray) -> list[Failure]:
        chosen = compress(self._failures, is_chosen)
        return sorted(chosen, key=lambda failure: -failure.draw.weight)

    def lack_support(self, points: np.ndarray) -> np.ndarray:
        """Which of the round's `points` would be unsupported failures."""
        assert self._support
        return (self._support.weights_at(points) > self.most_weight) & (not self._is_common)

    def _supported_late(self) -> list[Failure]:
        """A failure whose region the earlier rounds missed, if that lowers the estimate much."""
        recent = [failure for failure in self._failures if failure.is_counted][-RECENT_FAILURES:]
        if not recent:
            return []
        points, weights = _points(recent), np.array([failure.draw.weight for failure in recent])
        sizes = np.diff([start for start, _ in self._rounds], append=self.counted_cases)
        most = MOST_WEIGHT_SHARE * self._weight
        lacked = np.array([support.weights_at(points) > most for _, support in self._rounds])
        missed = weights * (sizes @ lacked) / self.counted_cases
        return [recent[missed.argmax()]] if missed.sum() > MOST_LATE_SHARE * weights.sum() else []


def _points(failures: list[Failure]) -> np.ndarray:
    return np.array([failure.draw.point for failure in failures])
