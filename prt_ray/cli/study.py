"""The study command."""

from typing import Annotated

import typer

from prt_ray.cli import options as o
from prt_ray.text import count


def study(
    out: Annotated[
        str, typer.Option("--out", metavar="DIR", help="A new folder, or a study to go on with.")
    ],
    source: Annotated[
        str | None,
        typer.Argument(metavar="[CAMPAIGN | STUDY.toml]", help="A study, a campaign or a subject."),
    ] = None,
    env: o.Env = None,
    agent: o.Agent = None,
    vecnormalize: o.Normaliser = None,
    generators: Annotated[
        str | None,
        typer.Option("--generators", metavar="a,b", help="Such as prt,random,prt:lambda=1."),
    ] = None,
    repeats: Annotated[
        int | None,
        typer.Option("--repeats", metavar="R", help="For each generator; 20 by default."),
    ] = None,
    budget: Annotated[
        int | None,
        typer.Option(
            "--budget", metavar="N", help="A repeat's cases after warm-up; 100,000 by default."
        ),
    ] = None,
    seed: o.Seed = None,
    assignments: o.Assignments = None,
    workers: o.Workers = None,
    address: o.Address = None,
) -> None:
    """Compare generators: the cost to a first failure, diversity, and failure patterns."""
    from prt_ray.display.progress import Progress
    from prt_ray.display.terminal import say, say_table, warn
    from prt_ray.runtime.connection import Placement
    from prt_ray.study import schedule as workflow
    from prt_ray.study.folder import FIRST_FAILURE, PAGE, StudyFolder
    from prt_ray.study.plan import ignored_settings, read_study

    names = (
        None if generators is None else list(filter(None, map(str.strip, generators.split(","))))
    )
    flags = o.overrides(None, generators=names, repeats=repeats, budget=budget, seed=seed)
    settings = o.overrides(assignments, env=env, agent=agent, vecnormalize=vecnormalize)
    placement = Placement(workers, address)
    folder = StudyFolder(out)
    overrides = settings | folder.format_settings()
    setups, experiments = read_study(source, flags, overrides, folder.is_older_than_defaults())
    for warning in ignored_settings(settings):
        warn(warning)
    with Progress() as progress:

        def watch(step: workflow.StudyProgress) -> None:
            progress.announce(step.notices)
            parts = [f"{step.finished:,} of {count(step.total, 'run')}", count(step.cases, "case")]
            parts += [count(step.workers, "worker")]
            parts += [f"{step.cases_per_s:,.0f} cases/s"] if step.cases_per_s else []
            progress.update(out, ", ".join(parts), step.finished, step.total, step.waiting)

        summaries = workflow.study(setups, experiments, folder, placement, watch)
    if summaries is None:
        warn("Stopped, with everything so far saved. The same command goes on from here.")
        raise typer.Exit(130)
    notes: dict[str, None] = {}
    for subject in summaries:
        for table in (*subject.cost, *subject.diversity, *subject.patterns):
            say_table(f"{subject.name}: {table.title}", table.header, table.rows)
            notes[table.note] = None
    say("\n".join(notes) + "\n")
    say("\n".join(f"{subject.name}: {note}" for subject in summaries for note in subject.notes))
    say(f"\nWrote {FIRST_FAILURE} and {PAGE} in {out}")
