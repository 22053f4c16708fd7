"""Whether a stored run may be played here, so that new results belong with its own."""

import sys
from contextlib import closing, redirect_stdout

from prt_ray import commands
from prt_ray.errors import BadInput, RunHopeless
from prt_ray.records import FAIL, PASS, RESULT_FIELDS
from prt_ray.rollout import outside_files
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.rollout.self_check import Fingerprint
from prt_ray.setup import Setup
from prt_ray.store.run import Run
from prt_ray.versions import library_differences, library_versions
from prt_ray.workflows.corrections import earlier_fault

ROWS_REPLAYED = 3


def require_playable(
    run: Run, setup: Setup, is_complete: bool = False, opt_in: str = "--set allow_mixed=true"
) -> Fingerprint | None:
    """Raise unless the run's results still stand. Returns what every worker must then match.

    With `is_complete` no worker will play, so the libraries do not matter, and some stored rows
    stand in for the canary. `opt_in` is how this command accepts a machine that differs.
    """
    require_sound(run, setup)
    if setup.campaign.allow_mixed:
        return fingerprint_of(run)
    if changed := changed_outside_files(run):
        raise BadInput(
            f"The code of {run} read {changed[0]}, which has changed or is gone, so the stored "
            f"results no longer hold. Launch into a new folder, or accept it with {opt_in}."
        )
    if is_complete:
        _require_same_rows(run, setup, opt_in)
    elif found := library_differences(library_versions(), run.manifest.versions):
        raise BadInput(
            f"This machine has {', '.join(found)}, so its results could differ from the run's. "
            f"Install the run's versions, or accept that with {opt_in}."
        )
    return fingerprint_of(run)


def require_sound(run: Run, setup: Setup) -> None:
    """Raise if the run's results are known to be wrong, on any machine."""
    if not run.manifest.is_trusted:
        raise RunHopeless(f"{run} cannot go on. {run.manifest.notices[-1]}")
    if fault := earlier_fault(run, setup):
        raise BadInput(
            f"{run} holds results that were wrong, so nothing is added to them. {fault} "
            f"Play its cases again, corrected, with: {commands.relaunch(run)}"
        )


def fingerprint_of(run: Run) -> Fingerprint | None:
    """None if no worker ever got as far as the canary."""
    canary = run.manifest.canary
    # Workers must have this driver's prt-ray, whichever one began the run.
    versions = run.manifest.versions | {"prt-ray": library_versions()["prt-ray"]}
    return Fingerprint(versions, canary.hash, canary.probe_seed) if canary else None


def changed_outside_files(run: Run) -> list[str]:
    stored = run.manifest.outside_files
    return [path for path in stored if outside_files.checksum(path) != stored[path]]


def _require_same_rows(run: Run, setup: Setup, opt_in: str) -> None:
    """A user's code may depend on what no checksum covers, such as a file that a library opens."""
    canary = run.manifest.canary
    if not (setup.code.has_files and canary and canary.hash):
        return
    first_part = next(run.result_parts([*RESULT_FIELDS, "case_id", *run.domain.columns]))
    rows = [row for row in first_part[:100].to_pylist() if row["verdict"] in (PASS, FAIL)]
    with redirect_stdout(sys.stderr), closing(PlainLoop(LoadedSetup(setup))) as loop:
        for row in rows[:ROWS_REPLAYED]:
            outcome = loop.play(Request(row["case_id"], [row[c] for c in run.domain.columns]))
            if outcome.result != tuple(row[name] for name in RESULT_FIELDS):
                raise BadInput(
                    f"Case {row['case_id']} of {run} has another result today, so something has "
                    "changed that the run does not hold, such as a file that your code reads. "
                    f"Launch into a new folder, or accept it with {opt_in}."
                )
