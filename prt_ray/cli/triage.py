"""The triage command."""

from typing import Annotated

import typer

from prt_ray import commands
from prt_ray.cli import options as o
from prt_ray.text import count, listed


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
    ] = 20_000,
    allow_mixed: Annotated[
        bool,
        typer.Option("--allow-mixed", help="Accept machines whose results differ from the run's."),
    ] = False,
    workers: o.Workers = None,
    address: o.Address = None,
) -> None:
    """Confirm, cluster and shrink a run's failures, and find tested rules for where they lie."""
    from prt_ray.cli.terminal import Progress, say
    from prt_ray.runtime.connection import Placement
    from prt_ray.store.run import RULES, SHRUNK, TRIAGE, Run
    from prt_ray.triaging import workflow
    from prt_ray.triaging.findings import counts, findings, lengths, moves, rules

    with Progress() as progress:

        def watch(step: workflow.TriageProgress) -> None:
            progress.announce(step.notices)
            spent = f"{step.episodes:,} episodes of a budget of {step.budget:,}"
            line = f"{step.done:,} of {step.total:,}; {spent}"
            progress.update(f"{run}: {step.doing}", line, step.done, step.total, step.waiting)

        placement = Placement(workers, address)
        second = workflow.SecondAgent(agent, vecnormalize, trust_agent)
        found = workflow.triage(Run(run), budget, second, placement, watch, allow_mixed)
    say("\n".join([*rules(found), ""]))
    say(
        f"{count(len(found.failures), 'failure')} in {count(len(found.clusters), 'cluster')}, "
        f"triaged with {found.effort.episodes:,} episodes of a budget of {budget:,}."
    )
    for sentence in findings(found):
        say(sentence)
    for cluster in found.clusters:
        say(f"Cluster {cluster.number}: {count(cluster.size, 'failure')}, {counts(cluster)}")
        say(f"  ends as {listed(cluster.reasons, 3)}, after {lengths(cluster)}")
        seeds = listed([f"{name} = {value}" for name, value in cluster.seeds.items()])
        if cluster.shrunk and found.domain.quantities.any():
            smallest = (moves(cluster) or "the nominal case") + f", with {seeds}" * bool(seeds)
            say(f"  case {cluster.shrunk['case_id']} shrinks to {smallest}")
        elif cluster.shrunk:
            say(f"  for example case {cluster.shrunk['case_id']}, with {seeds}")
    say(f"\nWrote {RULES}, {TRIAGE} and {SHRUNK} in {run}. Next:\n  {commands.report(run)}")
