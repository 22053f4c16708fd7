"""What `--check` and `check=True` require of a run, and of two runs that are compared.

A check raises CheckFailed if the agent fails it, and RunAborted if the results cannot tell.
"""

from typing import TYPE_CHECKING

from prt_ray import commands
from prt_ray.errors import CheckFailed, RunAborted
from prt_ray.generators import cases_for_bound
from prt_ray.reporting.statements import why_no_rate
from prt_ray.text import count, share

if TYPE_CHECKING:
    from prt_ray.reporting.diff import Diff
    from prt_ray.store.status import Status


def check(ended: "Status", address: str | None) -> None:
    """Return only if the run passes. Only cases inside the box count."""
    inside = ended.in_box
    if inside["failures"] and not ended.max_rate:
        raise CheckFailed(
            f"--check fails: the agent failed {inside['failures']:,} of "
            f"{count(inside['cases'], 'case')}."
        )
    if ended.max_rate:
        _require_low_rate(ended, ended.max_rate, address)
    if inside["unjudged"]:
        raise RunAborted(
            f"--check cannot pass: {inside['unjudged']:,} of {inside['cases']:,} cases "
            "ended in an error or a time-out. See their 'reason' column."
        )
    if ended.why == "failure limit" and not ended.max_rate:
        raise RunAborted(
            "--check cannot pass: failures outside the box ended the run early. "
            "Launch again without --max-failures."
        )
    if ended.unplayed or not ended.cases:
        total = ended.cases + ended.unplayed
        cause = f"{ended.unplayed:,} of {total:,} cases were not" if total else "no case was"
        cases = total if total > (ended.planned or total) else None
        raise RunAborted(
            f"--check cannot pass: {cause} played.\n"
            f"Go on with: {commands.resume(ended.run, address, cases, check=True)}"
        )
    if not inside["cases"]:
        raise RunAborted(
            "--check cannot pass: no case lay inside the box. Launch again without widen."
        )


def unmet_rate(ended: "Status") -> str | None:
    """A warning for a run that was given a `max_rate` without a check, and does not meet it."""
    if not ended.max_rate:
        return None
    if not (ended.rate and ended.rate_basis):
        return f"max_rate cannot be judged. {why_no_rate(ended)}"
    if ended.rate.guaranteed_high < ended.max_rate:
        return None
    excess = _excess(ended.rate.guaranteed_high, ended.max_rate)
    return f"max_rate is not met: {excess}. Add --check to make that an error."


def check_diff(found: "Diff") -> None:
    """Return only if no case newly fails, and B has a result for each case that could."""
    if not found.is_trusted:
        raise RunAborted("--check cannot pass, since a run's results may be wrong.")
    if found.newly_failing:
        raise CheckFailed(
            f"--check fails: B fails {count(found.newly_failing, 'case')} that A passed."
        )
    if found.gap and not found.is_of_failures_alone:
        raise RunAborted(f"--check cannot pass: {found.gap}")
    if found.unjudged:
        raise RunAborted(
            f"--check cannot pass: {count(found.unjudged, 'case')} could not be judged."
        )


def _excess(bound: float, max_rate: float) -> str:
    return f"the guaranteed upper bound, {share(bound)}, is not below max_rate, {share(max_rate)}"


def _require_low_rate(ended: "Status", max_rate: float, address: str | None) -> None:
    if not (ended.rate and ended.rate_basis):
        raise RunAborted(f"--check cannot pass with max_rate. {why_no_rate(ended)}")
    bound = ended.rate.guaranteed_high
    if bound < max_rate:
        return
    said = f"--check fails: {_excess(bound, max_rate)}."
    is_weighted = ended.generator == "importance" and ended.rate_basis.uniform_cases < ended.cases
    all_passed = not (ended.in_box["failures"] or ended.in_box["unjudged"])
    if all_passed and (is_weighted or not ended.widen):
        cases = cases_for_bound(max_rate, "weighted" if is_weighted else "uniform")
        said += (
            "\nNo case failed, but more are needed. Go on with:\n"
            f"  {commands.resume(ended.run, address, cases, check=True)}"
        )
    raise CheckFailed(said)
