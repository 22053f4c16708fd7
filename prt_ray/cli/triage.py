"""The triage command."""

from functools import partial
from typing import Annotated

import typer

from prt_ray import commands, limits
from prt_ray.cli import options as o


def triage(
    run: o.RunFolder,
    agent: Annotated[
        str | None,
        typer.Option(
            "--agent", metavar="PATH", help="A second agent; what it passes is avoidable."
        ),
    ] = None,
    vecnormalize: o.Normaliser = None,
    trust_agent: Annotated[
        bool, typer.Option("--trust-agent", help="Let the second agent's file run code of its own.")
    ] = False,
    budget: Annotated[
        int, typer.Option("--budget", metavar="N", help="The most episodes to play.")
    ] = limits.TRIAGE_BUDGET,
    allow_mixed: Annotated[
        bool,
        typer.Option("--allow-mixed", help="Accept machines whose results differ from the run's."),
    ] = False,
    workers: o.Workers = None,
    address: o.Address = None,
) -> None:
    """Confirm, cluster and shrink a run's failures, and find tested rules for where they lie."""
    from prt_ray.display.analyses import show_triage, triage_summary
    from prt_ray.display.progress import Progress
    from prt_ray.display.terminal import say
    from prt_ray.runtime.connection import Placement
    from prt_ray.store.run import RULES, SHRUNK, TRIAGE, Run
    from prt_ray.triaging import workflow

    with Progress() as progress:
        watch, placement = partial(show_triage, progress, run), Placement(workers, address)
        second = workflow.SecondAgent(agent, vecnormalize, trust_agent)
        found = workflow.triage(Run(run), budget, second, placement, watch, allow_mixed)
    say("\n".join(triage_summary(found)))
    say(f"\nWrote {RULES}, {TRIAGE} and {SHRUNK} in {run}. Next:\n  {commands.report(run)}")
