"""The short box that best explains which cases failed.

It is scored by the likelihood of the verdicts given the cases, with one chance of failing inside
and another outside. That holds however the cases were chosen.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from prt_ray.domain import Domain
from prt_ray.triaging.rules.box import MOST_DIMENSIONS, Box

STARTS = 4
MOSTLY, ENOUGH_EXPLAINED = 0.6, 0.6
"""Where an edge is blurred, the likeliest box holds many passes. A box in which cases mostly fail
is the clearer rule, so it is taken if it explains that share of what the likeliest does."""
LOW, HIGH = 1, -1
"""A case is inside a bound if its value times the side is at least the bound's."""


class Bound(NamedTuple):
    column: int
    side: int
    value: float


Bounds = frozenset[Bound]


def likeliest_box(domain: Domain, cases: np.ndarray, failed: np.ndarray) -> Box | None:
    """None if no box explains more than its bounds cost to name."""
    if not 0 < failed.sum() < len(failed):
        return None
    columns = np.flatnonzero(domain.quantities)
    fit = _Fit(points := domain.to_unit(cases)[:, columns], failed)
    cost = math.log(2 * len(columns)) + math.log(len(failed)) / 2
    # A bound may pay only together with later ones, so at first they all come cheap.
    grown = {fit.climb(frozenset([start]), cost / 4) for start in fit.cuts(frozenset(), STARTS)}
    pruned = [frozenset(), *(fit.climb(bounds, cost) for bounds in sorted(grown, key=sorted))]
    if not (best := max(pruned, key=lambda bounds: fit.score(bounds, cost))):
        return None
    usual_score, fit = fit.score(best, cost), _Fit(points, failed, least_chance=MOSTLY)
    if fit.score(core := fit.climb(best, cost), cost) >= ENOUGH_EXPLAINED * usual_score:
        best = core
    low, high = np.zeros(len(domain)), np.ones(len(domain))
    for column, side, value in best:
        (low if side == LOW else high)[columns[column]] = value
    box = Box.of_unit(domain, low, high).rounded(keeping=cases[failed])
    return box if len(box.narrowed) else None  # Rounding can move a bound to the range's end.


class _Fit:
    def __init__(self, points: np.ndarray, failed: np.ndarray, least_chance: float = 0) -> None:
        self._least_chance = least_chance
        self._points, self._failed = np.ascontiguousarray(points.T), failed
        self._cases, self._failures = len(failed), int(failed.sum())
        counts = np.arange(self._cases + 1)
        self._n_log_n = xlogy(counts, counts)
        self._known_cuts: dict[Bounds, list[Bound]] = {}

    def climb(self, bounds: Bounds, cost: float) -> Bounds:
        """Add, drop or replace one bound at a time, for as long as that helps."""
        while True:
            rests = [bounds, *(bounds - {bound} for bound in sorted(bounds))]
            longer = [rest | {cut} for rest in rests for cut in self.cuts(rest, 1)]
            best = max([*rests, *longer], key=lambda tried: self.score(tried, cost))
            if self.score(best, cost) <= self.score(bounds, cost) + 1e-9:
                return bounds
            bounds = best

    def score(self, bounds: Bounds, cost: float) -> float:
        inside = self._failed[self._inside(bounds)]
        return float(self._gain(len(inside), inside.sum())) - cost * len(bounds)

    def cuts(self, bounds: Bounds, count: int) -> list[Bound]:
        """The best bounds to add to `bounds`."""
        if bounds not in self._known_cuts:
            self._known_cuts[bounds] = self._best_cuts(bounds)
        return self._known_cuts[bounds][:count]

    def _best_cuts(self, bounds: Bounds) -> list[Bound]:
        used, inside = sorted({bound.column for bound in bounds}), self._inside(bounds)
        columns = used if len(used) == MOST_DIMENSIONS else list(range(len(self._points)))
        values, failed = self._points[columns][:, inside], self._failed[inside]
        if len(failed) < 2:
            return []
        order = np.argsort(values, axis=1)
        values = np.take_along_axis(values, order, axis=1)
        below, failures = np.arange(1, len(failed)), failed[order].cumsum(axis=1)[:, :-1]
        taken = {(bound.column, bound.side) for bound in bounds}
        found = []
        for side, kept in (
            (HIGH, (below, failures)),
            (LOW, (len(failed) - below, failed.sum() - failures)),
        ):
            gains = np.where(values[:, 1:] > values[:, :-1], self._gain(*kept), 0)
            for row, cut in enumerate(gains.argmax(axis=1).tolist()):
                if gains[row, cut] > 0 and (columns[row], side) not in taken:
                    middle = float(values[row, cut : cut + 2].mean())
                    found.append((-gains[row, cut], Bound(columns[row], side, middle)))
        return [bound for _, bound in sorted(found)[:STARTS]]

    def _inside(self, bounds: Bounds) -> np.ndarray:
        inside = np.ones(self._cases, bool)
        for column, side, value in bounds:
            inside &= side * self._points[column] >= side * value
        return inside

    def _gain(self, cases: np.ndarray | int, failures: np.ndarray | int) -> np.ndarray:
        """In nats, over one chance for all cases. It is 0 unless cases inside fail more often."""
        inside = self._likelihood(cases, failures)
        if chance := self._least_chance:
            at_least = failures * math.log(chance) + (cases - failures) * math.log(1 - chance)
            inside = np.where(failures < chance * cases, at_least, inside)
        gain = (
            inside
            + self._likelihood(self._cases - cases, self._failures - failures)
            - self._likelihood(self._cases, self._failures)
        )
        return np.where(failures * self._cases > cases * self._failures, gain, 0)

    def _likelihood(self, cases: np.ndarray | int, failures: np.ndarray | int) -> np.ndarray:
        return self._n_log_n[failures] + self._n_log_n[cases - failures] - self._n_log_n[cases]
