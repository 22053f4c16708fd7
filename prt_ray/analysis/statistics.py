"""Intervals, tests and entropy."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import spatial, special, stats

CONFIDENCE = 0.95
_TAIL = (1 - CONFIDENCE) / 2
LEAST_FOR_INTERVAL = 8
"""Fewer repeats say too little about the costs' tail for an interval to cover 95%."""
RESAMPLES = 5000


def paired_p_value(one_way: int, other_way: int) -> float:
    """The exact two-sided McNemar test, from the counts of pairs that disagree."""
    return (
        float(stats.binomtest(one_way, one_way + other_way).pvalue) if one_way + other_way else 1.0
    )


@dataclass(frozen=True)
class Costs:
    """Each repeat's cost to its first failure. A censored repeat's is only a lower bound."""

    values: np.ndarray
    censored: np.ndarray

    @property
    def mean(self) -> float | None:
        """None if any repeat is censored, since the mean is then unknown."""
        return None if self.censored.any() else self.mean_at_least

    @property
    def mean_at_least(self) -> float:
        return float(self.values.mean())

    @property
    def median(self) -> float | None:
        median = float(np.median(self._ranked(self._horizon)))
        return median if math.isfinite(median) else None

    @property
    def interval(self) -> tuple[float, float] | None:
        """An approximate 95% interval of the mean. None with a censored repeat, or too few.

        Costs have a long tail, and a small sample has often missed it, so an ordinary bootstrap
        ends too low. This is a Bayesian bootstrap with one imagined repeat more: it costs nothing
        for the lower end, and twice the dearest real one for the upper end.
        """
        if self.mean is None or len(self.values) < LEAST_FOR_INTERVAL:
            return None
        rng, totals, weights = np.random.default_rng(0), np.zeros(RESAMPLES), np.zeros(RESAMPLES)
        for value in np.sort(self.values):
            weight = rng.exponential(size=RESAMPLES)
            totals += weight * value
            weights += weight
        imagined = rng.exponential(size=RESAMPLES)
        low = totals / (weights + imagined)
        high = (totals + imagined * 2 * self.values.max()) / (weights + imagined)
        return float(np.quantile(low, _TAIL)), float(np.quantile(high, 1 - _TAIL))

    def against(self, reference: "Costs") -> "Comparison":
        horizon = min(self._horizon, reference._horizon)
        mine, theirs = self._ranked(horizon), reference._ranked(horizon)
        if len(np.unique([*mine, *theirs])) == 1:
            return Comparison(1.0, 1.0, 0.5)
        more = stats.mannwhitneyu(mine, theirs, alternative="greater")
        less = stats.mannwhitneyu(mine, theirs, alternative="less")
        effect = more.statistic / (len(mine) * len(theirs))
        return Comparison(float(more.pvalue), float(less.pvalue), float(effect))

    @property
    def _horizon(self) -> float:
        """The cost up to which every repeat was watched."""
        return float(self.values[self.censored].min(initial=math.inf))

    def _ranked(self, horizon: float) -> np.ndarray:
        """Past the horizon no order is known, so all those tie for last."""
        return np.where(self.censored | (self.values > horizon), math.inf, self.values)


@dataclass(frozen=True)
class Comparison:
    """One generator's costs against a reference's."""

    p_costs_more: float
    """One-sided Mann–Whitney U."""
    p_costs_less: float
    effect: float
    """Vargha–Delaney: the chance that a repeat costs more than one of the reference's."""


def entropy(points: np.ndarray, k: int) -> float | None:
    """The Kozachenko–Leonenko estimate in nats. None with too few points, −∞ if many coincide."""
    count, dimensions = points.shape
    if count <= k:
        return None
    distances = spatial.KDTree(points).query(points, [k + 1])[0]
    log_ball = dimensions / 2 * math.log(math.pi) - special.gammaln(dimensions / 2 + 1)
    with np.errstate(divide="ignore"):
        spread = dimensions * np.log(distances).mean()
    return float(special.digamma(count) - special.digamma(k) + log_ball + spread)
