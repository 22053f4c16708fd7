"""Which dimensions go with failure beyond chance, and the prior that each suggests."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from prt_ray.analysis.sample import Sample
from prt_ray.domain import Categorical

FALSE_ALARM = 0.01
"""The chance of naming any dimension when none matters."""
LEAST_SEPARATION = 0.1
"""With very many cases, even a generator's faint couplings between dimensions are significant."""
MOST_FAILURES, MOST_PASSES = 3000, 10_000
TESTS = 3


@dataclass(frozen=True)
class Association:
    name: str
    index: int
    separation: float
    """The Kolmogorov–Smirnov distance between the failing and the passing values, 0 to 1."""
    p_value: float
    """Corrected for all the dimensions and tests."""
    prior: str | float
    usual: str
    """Where the middle 80% of the failures lie, in the user's units."""

    @property
    def matters(self) -> bool:
        return self.p_value < FALSE_ALARM and self.separation >= LEAST_SEPARATION


def associations(sample: Sample) -> list[Association]:
    """Every dimension, the clearest first. Empty unless there are both passes and failures."""
    failures, passes = sample.failures.thinned(MOST_FAILURES), sample.passes.thinned(MOST_PASSES)
    if not (len(failures) and len(passes)):
        return []
    found = []
    for i, (name, dimension) in enumerate(sample.domain.dimensions.items()):
        failing, passing = failures.unit[:, i], passes.unit[:, i]
        separation, p_value = _test(failing, passing)
        prior = _prior(failing, passing)
        if isinstance(dimension, Categorical):
            codes, counts = np.unique(failures.cases[:, i], return_counts=True)
            prior = dimension.decode(codes[counts.argmax()])
            usual = f"{prior} in {counts.max() / counts.sum():.0%}"
        else:
            low, high = np.quantile(failures.cases[:, i], [0.1, 0.9], method="nearest")
            span = dimension.high - dimension.low
            usual = f"{_short(float(low), span):g} to {_short(float(high), span):g}"
            if isinstance(prior, float):
                prior = _short(float(dimension.from_unit(np.array(prior))), span)
        corrected = min(1.0, p_value * TESTS * len(sample.domain))
        found.append(Association(name, i, separation, corrected, prior, usual))
    return sorted(found, key=lambda it: (not it.matters, -it.separation))


def _test(failing: np.ndarray, passing: np.ndarray) -> tuple[float, float]:
    """Failures may sit in one stretch, lean to one side, or keep to or from the bounds."""
    if np.ptp(np.concatenate([failing, passing])) == 0:
        return 0.0, 1.0
    with np.errstate(all="ignore"):
        stretch = stats.ks_2samp(failing, passing, method="asymp")
        p_values = [stretch.pvalue] + [
            stats.mannwhitneyu(one, other, method="asymptotic").pvalue
            for one, other in ((failing, passing), (abs(failing - 0.5), abs(passing - 0.5)))
        ]
    return float(stretch.statistic), float(np.nanmin([*p_values, 1.0]))


def _prior(failing: np.ndarray, passing: np.ndarray) -> str | float:
    """A name, or a point in unit terms."""
    low, middle, high = np.quantile(failing, [0.15, 0.5, 0.85])
    if low > 0.15 and high < 0.85:
        return float(middle)
    lean = failing.mean() - passing.mean()
    outward = abs(failing - 0.5).mean() - abs(passing - 0.5).mean()
    return "boundary" if outward > abs(lean) else "high" if lean > 0 else "low"


def _short(value: float, span: float) -> float:
    return round(value, 3 - int(np.floor(np.log10(span)))) + 0.0  # never -0
