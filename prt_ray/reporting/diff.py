"""Pairing the cases that two runs share."""

from dataclasses import dataclass

import numpy as np

from prt_ray import commands
from prt_ray.analysis.sample import Sample
from prt_ray.analysis.statistics import paired_p_value
from prt_ray.campaign.code import PICKLES
from prt_ray.campaign.roles import Role
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Categorical, Dimension, Domain
from prt_ray.errors import BadInput
from prt_ray.generators import may_learn
from prt_ray.records import FAIL, PASS
from prt_ray.setup import CODE
from prt_ray.store.run import Run
from prt_ray.subjects.vary.conditions import SEED
from prt_ray.subjects.vary.physics import with_defaults
from prt_ray.text import count, listed
from prt_ray.versions import library_differences

FLATTERY = (
    "Nearly all shared cases are failures of A, and that flatters B: where failures are isolated "
    "points, any change to an agent moves them, and B's own failures lie at cases that were not "
    "played."
)
NOTHING_TO_CHECK = "B played only A's failures, so --check had no case that could newly fail."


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


def compare(a: Run, b: Run) -> Diff:
    """The `diff` of two runs, which must share a case."""
    if not (found := diff(a, b)).shared:
        raise BadInput(f"The runs share no case. {pairing_advice(a, b)}")
    return found


def pairing_advice(a: Run, b: Run) -> str:
    again = f"{str(b).rstrip('/')}-paired"
    played = len(a.results(["case_id"]))  # B's campaign may plan fewer.
    return (
        "Play A's cases with B's agent, and compare that:\n"
        f"  {commands.with_cases_of(b, a, played, again)}\n"
        f"  {commands.diff(a, again)}"
    )


def diff(a: Run, b: Run) -> Diff:
    names = _paired_dimensions(a, b)
    first, second = Sample.of(a), Sample.of(b)
    ids_a, ids_b = _distinct(first, a.domain, names), _distinct(second, a.domain, names)
    for run, sample, ids in ((a, first, ids_a), (b, second, ids_b)):
        is_partial = len(names) < len(run.domain)
        if is_partial and len(ids) < len(_distinct(sample, run.domain, run.domain.names)):
            raise BadInput(
                f"{a} and {b} have different dimensions, and those that they share do not tell the "
                f"cases of {run} apart. Compare two runs with the same things varied."
            )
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
    if odd := sorted(set(a.domain.names) ^ set(b.domain.names)):
        warnings.append(f"Only one run varies {listed(odd)}, so cases are paired by the rest.")
    campaign = a.manifest.settings
    if len(fixed) + len(still) > 0.9 * len(shared) and only_a:
        warnings.append(FLATTERY)
    elif fixed and may_learn(campaign.generator) and not campaign.from_file:
        warnings.append(
            f"{campaign.generator} chose A's cases to make A fail, and that flatters B. "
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
        is_trusted=all(run.manifest.is_trusted for run in (a, b)),
    )


def _paired_dimensions(a: Run, b: Run) -> list[str]:
    """Those that both have. One run may add disturbances, as a trial does to its control arm."""
    names = [name for name in a.domain.names if name in b.domain.names]
    for run in (a, b):
        varied = {SEED, *with_defaults(run.manifest.settings.vary, steps=None)}
        odd = [name for name in run.domain.names if name not in names]
        if not names or set(odd) - varied:
            raise BadInput(
                f"{a} and {b} have different dimensions: only one has "
                f"{listed(sorted(set(a.domain.names) ^ set(b.domain.names)))}. "
                "Compare two runs of one subject, with the same things varied."
            )
    return names


def _distinct(sample: Sample, reference: Domain, names: list[str]) -> dict[bytes, int]:
    """The first `case_id` of each case that differs in `names`, as `reference` stores them."""
    own = sample.domain
    columns = [
        _recoded(
            sample[own.columns[own.names.index(name)]],
            own.dimensions[name],
            reference.dimensions[name],
        )
        for name in names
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
    first, second = (_as_played(run.manifest.settings) for run in (a, b))
    changed = [f"'{key}'" for key in first.differences(second, Campaign.with_role(Role.EPISODE))]
    agents = {CODE + str(campaign.agent).rpartition(":")[0] for campaign in (first, second)}
    subject = CODE + str(first.subject).rpartition(":")[0]
    changed += [
        f"the file {name.removeprefix(CODE)}"
        for name, checksum in a.manifest.inputs.items()
        if name.startswith(CODE) and (name == subject or name not in agents | {CODE + "agent.pkl"})
        if b.manifest.inputs.get(name, checksum) != checksum
    ]
    outside = b.manifest.outside_files
    changed += [
        f"the file {path}"
        for path, checksum in a.manifest.outside_files.items()
        if outside.get(path, checksum) != checksum
    ]
    oracles = {run.manifest.oracle for run in (a, b)} - {None}
    changed += ["what counts as a failure"] * (len(oracles) > 1 and not changed)
    warnings = [
        f"The runs differ in {what}, so the agent may not be all that changed." for what in changed
    ]
    if library_differences(a.manifest.versions, b.manifest.versions):
        warnings.append("The runs used different library versions, which alone can move failures.")
    for label, run, other in (("A", a, b), ("B", b, a)):
        if other.manifest.correction and not run.manifest.is_guarded:
            warnings.append(f"{label} is from before a correction. {other.manifest.correction}")
        if not run.manifest.is_trusted:
            warnings.append(f"{label}'s results may be wrong. {run.manifest.notices[-1]}")
        if (canary := run.manifest.canary) and not canary.hash:
            warnings.append(f"{label} is not deterministic, so a verdict can change by chance.")
        if (control := run.manifest.control) and control.suspect:
            warnings.append(f"{label}'s set-up is suspect. {' '.join(run.manifest.about_control)}")
    return warnings


def _as_played(campaign: Campaign) -> Campaign:
    """Without what changes no episode by itself.

    `vary.seed = false` says only that the domain has no seed. A launch from an earlier run includes
    that run's live objects, which are compared as files.
    """
    vary = {key: given for key, given in campaign.vary.items() if (key, given) != (SEED, False)}
    return campaign.changed(vary=vary, include=[n for n in campaign.include if n not in PICKLES])
