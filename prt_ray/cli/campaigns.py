"""launch, status, stop and resume."""

import json
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from prt_ray.cli import options as o
from prt_ray.errors import BadInput, RunAborted

if TYPE_CHECKING:
    from prt_ray.store.status import Status

STOP_PATIENCE_S = 120


def launch(
    campaign: o.Source = None,
    env: o.Env = None,
    agent: o.Agent = None,
    vecnormalize: o.Normaliser = None,
    generator: o.Generator = None,
    cases: o.Cases = None,
    seed: o.Seed = None,
    from_file: o.FromFile = None,
    max_failures: o.MaxFailures = None,
    time_limit: o.TimeLimit = None,
    assignments: o.Assignments = None,
    workers: o.Workers = None,
    address: o.Address = None,
    out: o.Out = None,
    may_resume: Annotated[
        bool,
        typer.Option("--resume", help="Go on with an --out that holds this same campaign."),
    ] = False,
    check: o.Check = False,
    as_json: o.Json = False,
) -> None:
    """Run a campaign: generate cases, play them, and store the results."""
    from prt_ray.runtime.connection import Connection, Placement

    if may_resume and not out:
        raise BadInput("--resume needs the run's folder. Give it with --out.")
    with Connection(Placement(workers, address)).started_early() as connection:
        from prt_ray.workflows import launch as workflow

        given = o.overrides(
            assignments,
            env=env,
            agent=agent,
            vecnormalize=vecnormalize,
            generator=generator,
            cases=cases,
            seed=seed,
            from_file=from_file,
            max_failures=max_failures,
            time_limit=time_limit,
        )
        planned = workflow.campaign_from(campaign, given)
        if may_resume and out:
            start = partial(workflow.launch_or_resume, planned, out, connection)
        else:
            start = partial(workflow.launch, planned, out, connection)
        _conduct(start, address, check, as_json)


def resume(
    run: o.RunFolder,
    cases: o.Cases = None,
    max_failures: o.MaxFailures = None,
    time_limit: o.TimeLimit = None,
    assignments: o.Assignments = None,
    workers: o.Workers = None,
    address: o.Address = None,
    check: o.Check = False,
    as_json: o.Json = False,
) -> None:
    """Go on with a stopped run, or extend a finished one with --cases."""
    from prt_ray.runtime.connection import Connection, Placement

    with Connection(Placement(workers, address)).started_early() as connection:
        from prt_ray.workflows import launch as workflow

        given = o.overrides(
            assignments, cases=cases, max_failures=max_failures, time_limit=time_limit
        )
        _conduct(partial(workflow.resume, run, given, connection), address, check, as_json)


def status(
    run: o.RunFolder,
    watch: Annotated[bool, typer.Option("--watch", help="Follow the run until it ends.")] = False,
    as_json: o.Json = False,
) -> None:
    """Show how a run is doing, or how it ended."""
    from prt_ray.display.campaign import CampaignDisplay
    from prt_ray.store.run import RUNNING, Run
    from prt_ray.store.status import follow

    with CampaignDisplay() as display:
        for now in follow(Run(run)):
            if not watch or now.state != RUNNING:
                break
            display.show(now)
    _print(now, None, as_json)


def stop(run: o.RunFolder) -> None:
    """Ask a running campaign to save what is done and stop."""
    from prt_ray.store.run import FINISHED, RUNNING, Run
    from prt_ray.store.status import read_status

    opened, give_up = Run(run), time.monotonic() + STOP_PATIENCE_S
    # Also a run that is not running now, since a scheduler may be about to retry it.
    while (state := opened.state()) != FINISHED:
        try:
            opened.request_stop()
        except OSError as error:
            raise BadInput(f"Cannot write to {run}: {error}. Run this as its owner.") from None
        if state != RUNNING:
            break
        if time.monotonic() > give_up:
            raise RunAborted(f"{run} has not stopped. Kill its prt-ray; nothing stored is lost.")
        time.sleep(opened.folder.poll_s / 3)
    _print(read_status(opened), None, as_json=False)


def _conduct(
    run: Callable[[Callable[["Status"], None]], "Status"],
    address: str | None,
    check: bool,
    as_json: bool,
) -> None:
    from prt_ray.display.campaign import CampaignDisplay
    from prt_ray.display.terminal import warn
    from prt_ray.reporting import gate
    from prt_ray.store.run import STOPPED

    with CampaignDisplay() as display:
        ended = display.follow(run, address)
        if as_json:
            display.warn_if_suspect(ended)
    _print(ended, address, as_json, with_notices=False)
    if ended.state == STOPPED:
        raise typer.Exit(130)
    if check:
        gate.check(ended, address)
    elif unmet := gate.unmet_rate(ended):
        warn(f"Warning: {unmet}")


def _print(now: "Status", address: str | None, as_json: bool, with_notices: bool = True) -> None:
    from prt_ray.display.summary import next_steps, summary
    from prt_ray.display.terminal import say, warn

    if not as_json:
        say(summary(now, address, with_notices))
        return
    print(json.dumps(now.to_json(), indent=2))
    if not with_notices and now.state != "finished":
        warn("\n".join(next_steps(now, address)))
