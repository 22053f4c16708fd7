"""The failure rate under uniform cases of the box, from sums that are kept as results come."""

from dataclasses import dataclass, replace

import numpy as np

from prt_ray.generators import MOST_WEIGHT_SHARE, UNIFORM_EVERY, rate_method
from prt_ray.records import FAIL, PASS
from prt_ray.store.manifest import Manifest

RISK = 0.05
"""The chance that an interval or a bound misses the rate."""


@dataclass
class BoxCounts:
    """Sums over a run's rows. An unjudged case is an error or a time-out."""

    cases: int = 0
    """Those inside the box, as for the next two."""
    failures: int = 0
    unjudged: int = 0
    fifth_cases: int = 0
    """Those that are uniform under `importance`, as for the next two."""
    fifth_failures: int = 0
    fifth_unjudged: int = 0
    weighted_cases: int = 0
    weight: float = 0.0
    """Of the failures, as for the next two."""
    squared_weight: float = 0.0
    largest_weight: float = 0.0
    unjudged_weight: float = 0.0
    unmeasured: int | None = None
    """The failure that was last named as unmeasured."""
    named_by: int = 0
    """The row that named it."""

    def add(
        self,
        ids: np.ndarray,
        verdicts: np.ndarray,
        distances: np.ndarray,
        weights: np.ndarray,
        unmeasured: np.ndarray,
    ) -> None:
        """Add the next rows. NaN stands for null."""
        failed = verdicts == FAIL
        unjudged = ~failed & (verdicts != PASS)
        inside, fifth, weighted = distances <= 1, ids % UNIFORM_EVERY == 0, ~np.isnan(weights)
        self.cases += int(inside.sum())
        self.failures += int((inside & failed).sum())
        self.unjudged += int((inside & unjudged).sum())
        self.fifth_cases += int(fifth.sum())
        self.fifth_failures += int((fifth & failed).sum())
        self.fifth_unjudged += int((fifth & unjudged).sum())
        self.weighted_cases += int(weighted.sum())
        failing = weights[weighted & failed]
        self.weight = plus_in_order(self.weight, failing)
        self.squared_weight = plus_in_order(self.squared_weight, failing**2)
        self.largest_weight = float(failing.max(initial=self.largest_weight))
        self.unjudged_weight = plus_in_order(self.unjudged_weight, weights[weighted & unjudged])
        naming = np.flatnonzero((unmeasured < ids) | ((unmeasured == ids) & failed))
        if len(naming):
            self.unmeasured, self.named_by = int(unmeasured[naming[-1]]), int(ids[naming[-1]])


@dataclass(frozen=True)
class Rate:
    """The `rate` of `--json`."""

    estimate: float
    low: float
    high: float
    exact: bool
    """Whether the 95% interval from `low` to `high` is exact, and not approximate."""
    guaranteed_high: float
    """A 95% upper bound that rests on uniform cases alone, and counts unjudged ones as failures."""
    suspect: bool = False
    """Whether the run met failures whose share of the rate it could not measure."""


@dataclass(frozen=True)
class RateBasis:
    """What a rate rests on."""

    uniform_cases: int
    weighted_cases: int
    effective_failures: float
    """How many failures of equal weight would give an estimate as precise."""
    unjudged: int
    among_valid: bool
    unmeasured_case: int | None = None
    """One of the failures that make the rate suspect, if the run has checked for them."""


def rate_of(
    counts: BoxCounts, played: int, manifest: Manifest
) -> tuple[Rate, RateBasis] | tuple[None, None]:
    """The rate after `played` cases of the run that `manifest` describes, if they allow one."""
    campaign, among_valid = manifest.settings, manifest.has_validity_filter
    has_quantities = any(dimension["kind"] != "Seed" for dimension in manifest.domain)
    method = None if campaign.from_file else rate_method(campaign.generator, has_quantities)
    is_cut_short = manifest.why == "failure limit"
    # Under `importance` the failure limit falls where the weights happen to be small.
    if not method or (method == "weighted" and is_cut_short):
        return None, None
    cases, failures, unjudged = (
        (counts.cases, counts.failures, counts.unjudged)
        if method == "uniform"
        else (counts.fifth_cases, counts.fifth_failures, counts.fifth_unjudged)
    )
    if cases == unjudged:
        return None, None
    bound = upper_bound(failures + unjudged, cases)
    # The generator has not heard the results of the last `lag` rows, so those speak for themselves.
    unmeasured = counts.unmeasured if counts.named_by >= played - campaign.lag else None
    if method == "weighted" and counts.weighted_cases:
        effective = counts.weight**2 / counts.squared_weight if counts.squared_weight else 0.0
        basis = RateBasis(
            cases, counts.weighted_cases, effective, counts.unjudged, among_valid, unmeasured
        )
        # No weight passes UNIFORM_EVERY, so a large enough sum needs no check.
        is_unchecked = not campaign.follow_up and MOST_WEIGHT_SHARE * counts.weight < UNIFORM_EVERY
        suspect = unmeasured is not None or is_unchecked
        return replace(_weighted(counts, bound, among_valid), suspect=suspect), basis
    stopped_at_failure = is_cut_short and failures == campaign.max_failures
    interval = rate_interval(failures, cases - unjudged, stopped_at_failure)
    # Where a clock or a person ended the run, its size may depend on its results.
    is_exact = stopped_at_failure or played == campaign.cases
    # Uniform cases measure every region, but an estimate of 0 leaves out what was met.
    suspect = bool(counts.failures and not failures)
    rate = Rate(failures / (cases - unjudged), *interval, is_exact, bound, suspect)
    return rate, RateBasis(
        cases, 0, failures, unjudged, among_valid, unmeasured if suspect else None
    )


def rate_interval(
    failures: int, cases: int, stopped_at_failure: bool = False
) -> tuple[float, float]:
    """The exact (Clopper–Pearson) interval of a failure rate, from independent cases.

    A run that stopped at its k-th failure is a negative binomial sample, with another upper end.
    """
    from scipy.special import betaincinv  # Most runs have no rate, and `status` should be quick.

    passes = cases - failures
    low = betaincinv(failures, passes + 1, RISK / 2) if failures else 0.0
    high = betaincinv(failures + (not stopped_at_failure), passes, 1 - RISK / 2) if passes else 1.0
    return float(low), float(high)


def upper_bound(failures: int, cases: int) -> float:
    """The exact one-sided bound of a failure rate, which is about 3 / cases if none fails."""
    from scipy.special import betaincinv

    return float(betaincinv(failures + 1, cases - failures, 1 - RISK)) if failures < cases else 1.0


def _weighted(counts: BoxCounts, bound: float, among_valid: bool) -> Rate:
    """With the gamma interval of Fay and Feuer, which allows for a skewed sum of weights."""
    from scipy.special import gammaincinv

    def quantile(total: float, variance: float, chance: float) -> float:
        share = gammaincinv(total**2 / variance, chance) * variance / total / counts.weighted_cases
        return min(float(share), 1.0)

    total, largest = counts.weight, counts.largest_weight
    if not counts.squared_weight:
        return Rate(0.0, 0.0, bound, False, bound)
    # The weights then share the error in the estimated share of valid cases.
    variance = counts.squared_weight + among_valid * total**2 / counts.fifth_cases
    estimate = total / counts.weighted_cases
    high = quantile(total + largest + counts.unjudged_weight, variance + largest**2, 1 - RISK / 2)
    high = max(high, estimate)
    return Rate(estimate, quantile(total, variance, RISK / 2), high, False, max(bound, high))


def plus_in_order(total: float, values: np.ndarray) -> float:
    """Added in order, so that the sum does not depend on how the rows came in batches."""
    return float(np.cumsum(np.append(total, values))[-1])
