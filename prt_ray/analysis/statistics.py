"""Intervals, tests and entropy."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import spatial, special, stats

CONFIDENCE = 0.95
_TAIL = (1 - CONFIDENCE) / 2


def rate_interval(
    failures: int, cases: int, stopped_at_failure: bool = False
) -> tuple[float, float]:
    """The exact (Clopper–Pearson) interval of a failure rate, from independent cases.

    A run that stopped at its k-th failure is a negative binomial sample, with another upper end.
    """
    passes = cases - failures
    low = stats.beta.ppf(_TAIL, failures, passes + 1) if failures else 0.0
    high = stats.beta.ppf(1 - _TAIL, failures + (not stopped_at_failure), passes) if passes else 1.0
    return float(low), float(high)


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
        """Of the mean, by the percentile bootstrap."""
        if self.mean is None or len(self.values) < 2:
            return None
        found = stats.bootstrap(
            (self.values,), np.mean, n_resamples=5000, batch=500, method="percentile", rng=0
        )
        return float(found.confidence_interval.low), float(found.confidence_interval.high)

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
