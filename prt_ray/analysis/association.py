"""Which dimensions go with failure once the others are allowed for, and the prior each suggests."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import spatial, stats

from prt_ray.analysis.models import evidence
from prt_ray.analysis.sample import Sample
from prt_ray.domain import Categorical, Dimension

LEAST_ODDS = 1000
"""How many times likelier the verdicts must be with a dimension than without it."""
LEAST_SEPARATION = 0.1
"""A fainter difference is of no use to a reader, however sure it is."""
MOST_FAILURES, MOST_PASSES = 3000, 10_000
FEW_CASES = 100
"""A domain of a few choices has too few different cases for any model to reach LEAST_ODDS."""


@dataclass(frozen=True)
class Association:
    """How one dimension differs between a run's failing and passing cases."""

    name: str
    index: int
    separation: float
    """The Kolmogorov–Smirnov distance between the failing and the passing values, 0 to 1."""
    evidence: float
    """The natural logarithm of the odds that the verdicts need this dimension."""
    prior: str | float
    """In the user's units."""

    @property
    def matters(self) -> bool:
        return self.evidence > math.log(LEAST_ODDS) and self.separation >= LEAST_SEPARATION


def associations(sample: Sample) -> list[Association]:
    """Every dimension but seeds, the clearest first. Empty without both passes and failures."""
    failures, passes = sample.failures.thinned(MOST_FAILURES), sample.passes.thinned(MOST_PASSES)
    indices = np.flatnonzero(sample.domain.quantities).tolist()
    if not (len(failures) and len(passes) and indices):
        return []
    order = np.argsort(np.concatenate([failures["case_id"], passes["case_id"]]))
    cases, failed = np.concatenate([failures.unit, passes.unit])[order], order < len(failures)
    rows = _without_near_copies(cases)
    weights = evidence(cases[rows][:, indices], failed[rows])
    if len(np.unique(cases, axis=0)) < FEW_CASES and not _is_ambiguous(cases, failed):
        # Two cases that differ in one dimension alone, and in their verdict, prove that it matters.
        weights[[_is_ambiguous(np.delete(cases, i, axis=1), failed) for i in indices]] = math.inf
    found = []
    for index, weight in zip(indices, weights.tolist(), strict=True):
        name = sample.domain.names[index]
        failing, passing = failures.unit[:, index], passes.unit[:, index]
        with np.errstate(all="ignore"):
            separation = float(stats.ks_2samp(failing, passing, method="asymp").statistic)
        prior = _in_units(
            sample.domain.dimensions[name], failures.cases[:, index], _prior(failing, passing)
        )
        found.append(Association(name, index, separation, weight, prior))
    return sorted(found, key=lambda association: (not association.matters, -association.separation))


def _without_near_copies(cases: np.ndarray) -> np.ndarray:
    """The positions of the cases that are no near-copy of an earlier one that was kept.

    A fuzzer plays whole families of near-copies. A family shares its verdict and all its values, so
    any of those would seem to explain many verdicts. Near means within half the distance that
    uniform cases have to their nearest neighbour, which leaves an even spread nearly whole.
    """
    rng = np.random.default_rng(0)
    uniform = spatial.distance.cdist(rng.random((31, cases.shape[1])), rng.random(cases.shape))
    radius = np.median(uniform.min(axis=1)) / 2
    kept = np.empty_like(cases)
    rows: list[int] = []
    for row, case in enumerate(cases):
        if not (spatial.distance.cdist([case], kept[: len(rows)]) < radius).any():
            kept[len(rows)] = case
            rows.append(row)
    return np.array(rows)


def _is_ambiguous(cases: np.ndarray, failed: np.ndarray) -> bool:
    """Whether some case occurs with both verdicts."""
    return bool({c.tobytes() for c in cases[failed]} & {c.tobytes() for c in cases[~failed]})


def _prior(failing: np.ndarray, passing: np.ndarray) -> str | float:
    """A name, or a point in unit terms."""
    low, middle, high = np.quantile(failing, [0.15, 0.5, 0.85])
    if low > 0.15 and high < 0.85:
        return float(middle)
    lean = failing.mean() - passing.mean()
    outward = abs(failing - 0.5).mean() - abs(passing - 0.5).mean()
    return "boundary" if outward > abs(lean) else "high" if lean > 0 else "low"


def _in_units(dimension: Dimension, failing: np.ndarray, prior: str | float) -> str | float:
    """A choice's prior is the one that fails most often. A point keeps the digits that matter."""
    if isinstance(dimension, Categorical):
        codes, counts = np.unique(failing, return_counts=True)
        return dimension.decode(codes[counts.argmax()])
    if isinstance(prior, str):
        return prior
    value = float(dimension.from_unit(np.array(prior)))
    digits = 3 - math.floor(math.log10(dimension.high - dimension.low))
    return round(value, max(digits, 0)) + 0.0  # Adding zero turns -0.0 into 0.0.
