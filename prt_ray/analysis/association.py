"""Which dimensions go with failure once the others are allowed for, and the prior each suggests."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from prt_ray.analysis.models import evidence
from prt_ray.analysis.sample import Sample
from prt_ray.domain import Categorical, Dimension

LEAST_ODDS = 1000
"""How many times likelier the verdicts must be with a dimension than without it.

It is high because a fuzzer's failures are often one family, which shares its other values too.
"""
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
    usual: str
    """Where the middle 80% of the failures lie, in the user's units."""

    @property
    def matters(self) -> bool:
        return self.evidence > math.log(LEAST_ODDS) and self.separation >= LEAST_SEPARATION


def associations(sample: Sample) -> list[Association]:
    """Every dimension but seeds, the clearest first. Empty without both passes and failures."""
    failures, passes = sample.failures.thinned(MOST_FAILURES), sample.passes.thinned(MOST_PASSES)
    indices = np.flatnonzero(sample.domain.quantities).tolist()
    if not (len(failures) and len(passes) and indices):
        return []
    cases = np.concatenate([failures.unit, passes.unit])
    failed = np.arange(len(cases)) < len(failures)
    # A case that was played again tells nothing new.
    rows = np.unique(cases, axis=0, return_index=True)[1]
    weights = evidence(cases[rows][:, indices], failed[rows])
    if len(rows) < FEW_CASES and not _is_ambiguous(cases, failed):
        # Two cases that differ in one dimension alone, and in their verdict, prove that it matters.
        proven = [_is_ambiguous(np.delete(cases[rows], i, axis=1), failed[rows]) for i in indices]
        weights[proven] = math.inf
    found = []
    for index, weight in zip(indices, weights.tolist(), strict=True):
        name = sample.domain.names[index]
        failing, passing = failures.unit[:, index], passes.unit[:, index]
        with np.errstate(all="ignore"):
            separation = float(stats.ks_2samp(failing, passing, method="asymp").statistic)
        prior, usual = _describe(
            sample.domain.dimensions[name], failures.cases[:, index], _prior(failing, passing)
        )
        found.append(Association(name, index, separation, weight, prior, usual))
    return sorted(found, key=lambda association: (not association.matters, -association.separation))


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


def _describe(
    dimension: Dimension, failing: np.ndarray, prior: str | float
) -> tuple[str | float, str]:
    """The prior, and where most failures lie, both in the user's units."""
    if isinstance(dimension, Categorical):
        codes, counts = np.unique(failing, return_counts=True)
        choice = dimension.decode(codes[counts.argmax()])
        return choice, f"{choice} in {counts.max() / counts.sum():.0%}"
    if isinstance(prior, float):
        prior = _rounded(dimension, float(dimension.from_unit(np.array(prior))))
    ends = np.quantile(failing, [0.1, 0.9], method="nearest").tolist()
    return prior, " to ".join(dict.fromkeys(f"{_rounded(dimension, end):.15g}" for end in ends))


def _rounded(dimension: Dimension, value: float) -> float:
    """`value` with the digits that tell values of its dimension apart."""
    if isinstance(dimension, Categorical) or isinstance(dimension.decode(value), int):
        return value
    digits = 3 - math.floor(math.log10(dimension.high - dimension.low))
    return round(value, digits) + 0.0  # Adding zero turns -0.0 into 0.0.
