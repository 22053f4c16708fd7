"""The report and diff commands."""

import json
from dataclasses import asdict
from typing import Annotated

import typer

from prt_ray import commands
from prt_ray.cli import options as o
from prt_ray.errors import BadInput, RunAborted
from prt_ray.text import count, listed


def report(run: o.RunFolder) -> None:
    """Write RUN/report.html: what failed, where, and what to try next."""
    from prt_ray.cli.terminal import say
    from prt_ray.reporting.page import write_report
    from prt_ray.store.run import REPORT, Run

    say("\n".join([*write_report(Run(run)), "", f"Wrote {run.rstrip('/')}/{REPORT}"]))


def diff(
    run_a: Annotated[str, typer.Argument(metavar="RUN_A", help="The earlier agent's run.")],
    run_b: Annotated[str, typer.Argument(metavar="RUN_B", help="The later agent's run.")],
    check: Annotated[
        bool,
        typer.Option(
            "--check",
            help="Exit with 1 if a case newly fails, and with 3 if B lacks results for A's cases.",
        ),
    ] = False,
    as_json: o.Json = False,
) -> None:
    """Compare two runs on the cases that they share."""
    from prt_ray.cli.terminal import say, warn
    from prt_ray.reporting import diff as analysis
    from prt_ray.store.run import Run

    found, again = analysis.diff(Run(run_a), Run(run_b)), f"{run_b.rstrip('/')}-paired"
    # B's campaign may plan fewer cases than A played.
    played = len(Run(run_a).results(["case_id"]))
    advice = (
        "Play A's cases with B's agent, and compare that:\n"
        f"  {commands.with_cases_of(run_b, run_a, played, again)}\n"
        f"  {commands.diff(run_a, again)}"
    )
    if not found.shared:
        raise BadInput(f"The runs share no case. {advice}")
    if as_json:
        print(json.dumps(asdict(found)))
    else:
        say(f"A is {run_a}, and B is {run_b}. They share {count(found.shared, 'case')}.")
        for label, pairs in (
            ("fixed", found.fixed_cases),
            ("newly failing", found.newly_failing_cases),
            ("still failing", found.still_failing_cases),
        ):
            ids = f"  (in B: {listed([str(b) for _, b in pairs])})" if pairs else ""
            say(f"  {label:14}{len(pairs):>8,}{ids}")
        say(f"  {'still passing':14}{found.still_passing:>8,}")
        if found.unjudged:
            say(f"  {'not judged':14}{found.unjudged:>8,}  (an error or a time-out in either)")
        way = "less" if found.fixed > found.newly_failing else "more"
        verdict = f"B fails {way} often" if found.p_value < 0.05 else "No difference beyond chance"
        say(f"{verdict} on these cases (exact paired test, p = {found.p_value:.2g}).")
    for warning in found.warnings:
        warn(f"Warning: {warning}")
    if found.gap:
        warn(f"{found.gap} {advice}")
    if check and not found.is_trusted:
        raise RunAborted("--check cannot pass, since a run's results may be wrong.")
    if check and found.newly_failing:
        raise typer.Exit(1)
    if check and found.gap and found.is_of_failures_alone:
        warn("B played only A's failures, so --check had no case that could newly fail.")
    elif check and found.gap:
        raise RunAborted(f"--check cannot pass: {found.gap}")
    if check and found.unjudged:
        raise RunAborted(
            f"--check cannot pass: {count(found.unjudged, 'case')} could not be judged."
        )
