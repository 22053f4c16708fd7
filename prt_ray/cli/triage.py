"""triage."""

from typing import Annotated

import typer

from prt_ray.cli import options as o
from prt_ray.text import command, count, listed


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
    from prt_ray.analysis.html import number
    from prt_ray.cli.terminal import Progress, say
    from prt_ray.runtime.connection import Placement
    from prt_ray.store.run import SHRUNK, TRIAGE, Run
    from prt_ray.triage import examine as workflow

    with Progress() as progress:

        def watch(step: workflow.TriageProgress) -> None:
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
            say(f"  case {it.shrunk['case_id']} shrinks to {listed(moves) or 'the nominal case'}")
    say(f"\nWrote {TRIAGE} and {SHRUNK} in {run}. Next:\n  {command('report', run)}")
