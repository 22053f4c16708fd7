"""Pairing the cases that two runs share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from prt_ray.analysis.sample import Sample
from prt_ray.analysis.statistics import paired_p_value
from prt_ray.domain import Categorical, Dimension
from prt_ray.errors import BadInput
from prt_ray.generators import may_learn
from prt_ray.records import FAIL, PASS
from prt_ray.setup import CODE
from prt_ray.store.run import Run
from prt_ray.text import count, listed
from prt_ray.versions import library_differences

_ALIKE = (
    "subject",
    "subject_args",
    "env",
    "env_args",
    "robot",
    "vary",
    "wrappers",
    "max_steps",
    "min_return",
    "fail_when",
    "exec_seed",
)
"""The settings, other than the agent, that can change a case's verdict."""
FLATTERY = (
    "Nearly all shared cases are failures of A, and that flatters B: where failures are isolated "
    "points, any change to an agent moves them, and B's own failures lie at cases that were not "
    "played."
)


@dataclass(frozen=True)
class Diff:
    """Run A against run B. Its fields are the keys of `--json`. A repeated case counts once."""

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
    only_in_b: int
    failing_only_in_a: int
    failing_only_in_b: int
    is_trusted: bool
    """False if either run was ended because its results may be wrong."""

    @property
    def is_of_failures_alone(self) -> bool:
        """Whether B played A's failures, all of them and nothing else."""
        others = self.only_in_b + self.newly_failing + self.still_passing + self.unjudged
        return not (others or self.failing_only_in_a)

    @property
    def gap(self) -> str | None:
        """What B did not play, if anything."""
        if not self.only_in_a:
            return None
        failures = f", of which A failed {self.failing_only_in_a:,}" * bool(self.failing_only_in_a)
        return f"B did not play {self.only_in_a:,} of A's cases{failures}."


def diff(a: Run, b: Run) -> Diff:
    if odd := sorted(set(a.domain.names) ^ set(b.domain.names)):
        raise BadInput(
            f"{a} and {b} have different dimensions: only one has {listed(odd)}. "
            "Compare two runs of one subject, with the same things varied."
        )
    first, second = Sample.of(a), Sample.of(b)
    ids_a, ids_b = _distinct(first, first), _distinct(second, first)
    shared = [(case_id, ids_b[key]) for key, case_id in ids_a.items() if key in ids_b]
    only_a = [case_id for key, case_id in ids_a.items() if key not in ids_b]
    only_b = [case_id for key, case_id in ids_b.items() if key not in ids_a]
    before, after = first["verdict"], second["verdict"]

    def pairs(in_a: str, in_b: str) -> list[tuple[int, int]]:
        return [(i, j) for i, j in shared if before[i] == in_a and after[j] == in_b]

    fixed, newly, still = pairs(FAIL, PASS), pairs(PASS, FAIL), pairs(FAIL, FAIL)
    passing = len(pairs(PASS, PASS))
    failing_only_in_b = int((after[only_b] == FAIL).sum())
    warnings = _other_changes(a, b)
    campaign = a.manifest["campaign"]
    if len(fixed) + len(still) > 0.9 * len(shared) and only_a:
        warnings.append(FLATTERY)
    elif fixed and may_learn(campaign["generator"]) and not campaign["from_file"]:
        warnings.append(
            f"{campaign['generator']} chose A's cases to make A fail, and that flatters B. "
            "Search for B's own failures too."
        )
    if failing_only_in_b:
        warnings.append(f"B also fails {count(failing_only_in_b, 'case')} that A did not play.")
    return Diff(
        shared=len(shared),
        only_in_a=len(only_a),
        fixed=len(fixed),
        newly_failing=len(newly),
        still_failing=len(still),
        still_passing=passing,
        unjudged=len(shared) - len(fixed) - len(newly) - len(still) - passing,
        p_value=paired_p_value(len(fixed), len(newly)),
        fixed_cases=fixed,
        newly_failing_cases=newly,
        still_failing_cases=still,
        warnings=warnings,
        only_in_b=len(only_b),
        failing_only_in_a=int((before[only_a] == FAIL).sum()),
        failing_only_in_b=failing_only_in_b,
        is_trusted=all(run.manifest.get("is_trusted", True) for run in (a, b)),
    )


def _distinct(sample: Sample, reference: Sample) -> dict[bytes, int]:
    """The first `case_id` of each different case, by its values as `reference` stores them."""
    columns = [
        _recoded(sample[column], sample.domain.dimensions[name], reference.domain.dimensions[name])
        for name, column in zip(reference.domain.names, reference.domain.columns, strict=True)
    ]
    ids: dict[bytes, int] = {}
    # Adding zero makes -0.0 and 0.0 the same bytes.
    for case_id, case in enumerate(np.column_stack(columns) + 0.0):
        ids.setdefault(case.tobytes(), case_id)
    return ids


def _recoded(values: np.ndarray, own: Dimension, other: Dimension) -> np.ndarray:
    """A choice is stored as its position, and the other run may list its choices differently."""
    if not (isinstance(own, Categorical) or isinstance(other, Categorical)):
        return values
    stored, inverse = np.unique(values, return_inverse=True)
    codes = []
    for position, value in enumerate(stored):
        try:
            codes.append(other.encode(own.decode(value)))
        except ValueError:  # The other run has no such choice, so give it a code that none has.
            codes.append(np.finfo(float).max / (position + 1))
    return np.array(codes, float)[inverse]


def _other_changes(a: Run, b: Run) -> list[str]:
    """A warning for each thing besides the agent that differs."""

    def setting(run: Run, key: str) -> Any:
        value = run.manifest["campaign"].get(key)  # An older run lacks the newer settings.
        return None if value in ([], {}) else value

    changed = [f"'{key}'" for key in _ALIKE if setting(a, key) != setting(b, key)]
    agents = {CODE + str(setting(run, "agent")).rpartition(":")[0] for run in (a, b)}
    subject = CODE + str(setting(a, "subject")).rpartition(":")[0]
    changed += [
        f"the file {name.removeprefix(CODE)}"
        for name, checksum in a.manifest["inputs"].items()
        if name.startswith(CODE) and (name == subject or name not in agents | {CODE + "agent.pkl"})
        if b.manifest["inputs"].get(name, checksum) != checksum
    ]
    oracles = {run.manifest.get("oracle") for run in (a, b)} - {None}
    changed += ["what counts as a failure"] * (len(oracles) > 1 and not changed)
    warnings = [
        f"The runs differ in {what}, so the agent may not be all that changed." for what in changed
    ]
    if library_differences(a.manifest["versions"], b.manifest["versions"]):
        warnings.append("The runs used different library versions, which alone can move failures.")
    for label, run in (("A", a), ("B", b)):
        if not run.manifest.get("is_trusted", True):
            warnings.append(f"{label}'s results may be wrong. {run.manifest['notices'][-1]}")
        if (canary := run.manifest["canary"]) and not canary["hash"]:
            warnings.append(f"{label} is not deterministic, so a verdict can change by chance.")
    return warnings
