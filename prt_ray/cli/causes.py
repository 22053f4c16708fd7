"""replay, triage, report and diff."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from prt_ray.cli import options as o
from prt_ray.errors import BadInput, RunAborted
from prt_ray.text import command, count

MOST_LISTED = 8


def replay(
    run: o.RunFolder,
    case_id: Annotated[int, typer.Argument(metavar="CASE_ID")],
    video: Annotated[
        Path | None, typer.Option("--video", metavar="FILE", help="Film it, as .mp4 or .gif.")
    ] = None,
    shrunk: Annotated[
        bool, typer.Option("--shrunk", help="Play what triage shrank the case to.")
    ] = False,
    as_json: o.Json = False,
) -> None:
    """Play one case again, and say whether it repeats. This runs any code in the run."""
    from prt_ray.cli.terminal import say, warn
    from prt_ray.workflows import replay as workflow

    found = workflow.replay(run, case_id, shrunk, video)
    if found.traceback:
        warn(found.traceback)
    if found.video_matches is False:
        warn("Note: rendering changes this simulation, so the video shows a different episode.")
    if as_json:
        print(json.dumps(asdict(found), indent=2))
    elif found.matches:
        say(f"Case {case_id}: {_outcome(found.replayed)}")
        digest = found.stored["trajectory_hash"]
        say(f"The trajectory hash matches: {digest}" if digest else "That matches the run.")
    else:
        say(f"Case {case_id} differs from the run.")
        for label, outcome in (("stored:  ", found.stored), ("replayed:", found.replayed)):
            say(f"  {label} {_outcome(outcome)}, hash {outcome['trajectory_hash']}")
        say(
            f"This machine has {', '.join(found.version_differences)}."
            if found.version_differences
            else "The versions are equal, so the CPU differs or the subject is not deterministic."
        )
    if video and not as_json:
        say(f"Wrote {video}")
    raise typer.Exit(0 if found.matches else 1)


def triage(
    run: o.RunFolder,
    agent: Annotated[
        str | None,
        typer.Option(
            "--agent", metavar="PATH", help="A second agent; what it passes is avoidable."
        ),
    ] = None,
    vecnormalize: o.Normaliser = None,
    budget: Annotated[
        int, typer.Option("--budget", metavar="N", help="The most episodes to play.")
    ] = 20_000,
    workers: o.Workers = None,
    address: o.Address = None,
) -> None:
    """Confirm a run's failures, tell regions from points, cluster them, and shrink them."""
    from prt_ray.analysis.page import number
    from prt_ray.cli.terminal import Progress, say
    from prt_ray.runtime.connection import Placement
    from prt_ray.store.run import SHRUNK, TRIAGE, Run
    from prt_ray.workflows import triage as workflow

    with Progress() as progress:

        def watch(step: workflow.Step) -> None:
            progress.announce(step.notices)
            spent = f"{step.episodes:,} episodes of a budget of {step.budget:,}"
            line = f"{step.done:,} of {step.total:,}; {spent}"
            progress.update(f"{run}: {step.doing}", line, step.done, step.total, step.waiting)

        placement = Placement(workers, address)
        found = workflow.triage(Run(run), budget, (agent, vecnormalize), placement, watch)
    say(
        f"{count(len(found.failures), 'failure')} in {count(len(found.clusters), 'cluster')}, "
        f"triaged with {found.effort.episodes:,} episodes of a budget of {budget:,}."
    )
    say("\n".join(found.findings))
    for it in found.clusters:
        say(f"Cluster {it.number}: {count(it.size, 'failure')}, {it.regions:,} in a region")
        if it.shrunk:
            moves = [f"{name} = {number(value)}" for name, value in it.moved.items()]
            say(f"  case {it.shrunk['case_id']} shrinks to {_listed(moves) or 'the nominal case'}")
    say(f"\nWrote {TRIAGE} and {SHRUNK} in {run}. Next:\n  {command('report', run)}")


def report(run: o.RunFolder) -> None:
    """Write RUN/report.html: what failed, where, and what to try next."""
    from prt_ray.analysis.report import write_report
    from prt_ray.cli.terminal import say
    from prt_ray.store.run import REPORT, Run

    say("\n".join([*write_report(Run(run)), "", f"Wrote {run.rstrip('/')}/{REPORT}"]))


def diff(
    run_a: Annotated[str, typer.Argument(metavar="RUN_A", help="The earlier agent's run.")],
    run_b: Annotated[str, typer.Argument(metavar="RUN_B", help="The later agent's run.")],
    check: Annotated[
        bool, typer.Option("--check", help="Exit with 1 if a case newly fails.")
    ] = False,
    as_json: o.Json = False,
) -> None:
    """Compare two runs on the cases that they share."""
    from prt_ray.analysis import diff as analysis
    from prt_ray.cli.terminal import say, warn
    from prt_ray.store.run import Run

    found, again = analysis.diff(Run(run_a), Run(run_b)), f"{run_b.rstrip('/')}-paired"
    advice = (
        "Play A's cases with B's agent, and compare that:\n"
        f"  {command('launch', run_b, '--from-file', run_a, '--out', again)}\n"
        f"  {command('diff', run_a, again)}"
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
            ids = f"  (in B: {_listed([str(b) for _, b in pairs])})" if pairs else ""
            say(f"  {label:14}{len(pairs):>8,}{ids}")
        say(f"  {'still passing':14}{found.still_passing:>8,}")
        if found.unjudged:
            say(f"  {'not judged':14}{found.unjudged:>8,}  (an error or a time-out in either)")
        way = "less" if found.fixed > found.newly_failing else "more"
        verdict = f"B fails {way} often" if found.p_value < 0.05 else "No difference beyond chance"
        say(f"{verdict} on these cases (exact paired test, p = {found.p_value:.2g}).")
    for warning in found.warnings:
        warn(f"Warning: {warning}")
    if found.shared < found.only_in_a:
        warn(f"B lacks most of A's cases. {advice}")
    if check and found.newly_failing:
        raise typer.Exit(1)
    if check and found.unjudged:
        raise RunAborted(
            f"--check cannot pass: {count(found.unjudged, 'case')} could not be judged."
        )


def _outcome(it: dict[str, Any]) -> str:
    verdict = f"{it['verdict']} ({it['reason']})" if it["reason"] else it["verdict"]
    if it["steps"] is None:
        return verdict
    return f"{verdict} after {count(it['steps'], 'step')}, return {it['episode_return']:,.1f}"


def _listed(items: list[str]) -> str:
    more = f" and {len(items) - MOST_LISTED:,} more" if len(items) > MOST_LISTED else ""
    return ", ".join(items[:MOST_LISTED]) + more
