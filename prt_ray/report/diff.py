"""Pairing the cases that two runs share."""

from dataclasses import dataclass

import numpy as np

from prt_ray.analysis.sample import Sample
from prt_ray.analysis.statistics import paired_p_value
from prt_ray.errors import BadInput
from prt_ray.records import FAIL, PASS
from prt_ray.store.run import Run
from prt_ray.versions import library_differences

_ALIKE = (
    "subject",
    "subject_args",
    "env",
    "env_args",
    "wrappers",
    "max_steps",
    "min_return",
    "exec_seed",
)
FLATTERY = (
    "Nearly all shared cases are failures of A, and that flatters B: where failures are isolated "
    "points, any change to an agent moves them, and B's own failures lie at cases that were not "
    "played."
)


@dataclass(frozen=True)
class Diff:
    shared: int
    only_in_a: int
    fixed: int
    newly_failing: int
    still_failing: int
    still_passing: int
    unjudged: int
    """Pairs with an error or a time-out on either side."""
    p_value: float
    fixed_cases: list[tuple[int, int]]
    """Each pair's `case_id` in A and in B."""
    newly_failing_cases: list[tuple[int, int]]
    still_failing_cases: list[tuple[int, int]]
    warnings: list[str]


def diff(a: Run, b: Run) -> Diff:
    if set(a.domain.names) != set(b.domain.names):
        raise BadInput(f"{a} and {b} have different dimensions. Compare two runs of one subject.")
    first, second = Sample.of(a), Sample(Sample.of(b).table, a.domain)
    in_a, in_b = _pairs(first.cases, second.cases)

    def pairs(before: str, after: str) -> list[tuple[int, int]]:
        chosen = first.has_verdict(before)[in_a] & second.has_verdict(after)[in_b]
        return list(zip(in_a[chosen].tolist(), in_b[chosen].tolist(), strict=True))

    fixed, newly, still = pairs(FAIL, PASS), pairs(PASS, FAIL), pairs(FAIL, FAIL)
    passing = len(pairs(PASS, PASS))
    warnings = [
        f"The runs differ in '{key}', so the agent is not all that changed."
        for key in _ALIKE
        if a.manifest["campaign"][key] != b.manifest["campaign"][key]
    ]
    if library_differences(a.manifest["versions"], b.manifest["versions"]):
        warnings.append("The runs used different library versions, which alone can move failures.")
    if len(fixed) + len(still) > 0.9 * len(in_a):
        warnings.append(FLATTERY)
    unjudged = len(in_a) - len(fixed) - len(newly) - len(still) - passing
    counts = (
        len(in_a),
        len(first) - len(in_a),
        len(fixed),
        len(newly),
        len(still),
        passing,
        unjudged,
    )
    return Diff(*counts, paired_p_value(len(fixed), len(newly)), fixed, newly, still, warnings)


def _pairs(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of equal rows, in A's order. A case that a run repeats counts once."""
    # Adding zero makes -0.0 and 0.0 the same bytes.
    keys = [np.ascontiguousarray(it + 0.0).view(f"V{8 * it.shape[1]}").ravel() for it in (a, b)]
    _, in_a, in_b = np.intersect1d(keys[0], keys[1], return_indices=True)
    order = in_a.argsort()
    return in_a[order], in_b[order]
