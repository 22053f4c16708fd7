"""What `--check` requires of a run."""

from typing import TYPE_CHECKING

import typer

from prt_ray import commands
from prt_ray.cli.terminal import warn
from prt_ray.errors import RunAborted
from prt_ray.generators import cases_for_bound
from prt_ray.reporting.statements import why_no_rate
from prt_ray.text import share

if TYPE_CHECKING:
    from prt_ray.store.status import Status


def check(ended: "Status", address: str | None) -> None:
    """Return only if the run passes. Only cases inside the box count."""
    inside = ended.in_box
    if inside["failures"] and not ended.max_rate:
        raise typer.Exit(1)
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


def _require_low_rate(ended: "Status", max_rate: float, address: str | None) -> None:
    if not (ended.rate and ended.rate_basis):
        raise RunAborted(f"--check cannot pass with max_rate. {why_no_rate(ended)}")
    bound = ended.rate.guaranteed_high
    if bound < max_rate:
        return
    warn(
        f"--check fails: the guaranteed upper bound, {share(bound)}, is not below max_rate, "
        f"{share(max_rate)}."
    )
    is_weighted = ended.generator == "importance" and ended.rate_basis.uniform_cases < ended.cases
    if not ended.in_box["failures"] + ended.in_box["unjudged"] and (is_weighted or not ended.widen):
        cases = cases_for_bound(max_rate, "weighted" if is_weighted else "uniform")
        warn("No case failed, but more are needed. Go on with:")
        warn(f"  {commands.resume(ended.run, address, cases, check=True)}")
    raise typer.Exit(1)
