"""generate and init."""

from pathlib import Path
from typing import Annotated

import typer

from prt_ray import commands
from prt_ray.cli import options as o
from prt_ray.errors import BadInput


def generate(
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="A new .parquet or .csv.")],
    campaign: o.Source = None,
    dims: Annotated[
        int | None, typer.Option("--dims", metavar="M", help="Use the unit cube of M dimensions.")
    ] = None,
    cases: o.Cases = None,
    seed: o.Seed = None,
    generator: o.Generator = None,
    assignments: o.Assignments = None,
) -> None:
    """Write cases to a file, without playing them."""
    from prt_ray.display.progress import Progress
    from prt_ray.display.terminal import say
    from prt_ray.text import count
    from prt_ray.workflows import generate as workflow
    from prt_ray.workflows.plan import campaign_from

    if campaign and dims is not None:
        raise BadInput("Give a campaign or --dims, not both.")
    given = o.overrides(assignments, cases=cases, seed=seed, generator=generator)
    settings = campaign_from(campaign, given).campaign
    with Progress() as progress:

        def watch(done: int) -> None:
            if done != settings.cases:
                progress.update(
                    str(out), f"{done:,} of {settings.cases:,} cases", done, settings.cases
                )

        workflow.generate(settings, dims, out, watch)
    say(f"Wrote {count(settings.cases or 0, 'case')} to {out}")


def init(
    folder: Annotated[Path, typer.Argument(help="Where to write them.")] = Path(),
    robot: Annotated[
        Path | None,
        typer.Option("--robot", metavar="MODEL.xml", help="Describe this MuJoCo robot instead."),
    ] = None,
    agent: Annotated[
        str | None, typer.Option("--agent", metavar="POLICY", help="The policy of that robot.")
    ] = None,
    export: Annotated[
        str | None,
        typer.Option(
            "--export",
            metavar="FILE",
            help="Read only this file of the trainer's, or none. By default, those by the policy.",
        ),
    ] = None,
) -> None:
    """Write a commented campaign to start from, with a custom subject or for a robot."""
    from prt_ray.display.terminal import say

    if bool(robot) != bool(agent):
        raise BadInput("Give both --robot MODEL.xml and --agent POLICY, or neither.")
    if export and not robot:
        raise BadInput("--export describes a robot. Add --robot MODEL.xml and --agent POLICY.")
    campaign, advice = folder / "campaign.toml", "Try them:"
    if robot and agent:
        from prt_ray.subjects.robot.template import draft

        text, advice = draft(robot, agent, folder, export)
        files = {campaign: text.encode()}
    else:
        templates = Path(__file__).parent.parent / "templates"
        files = {p: (templates / p.name).read_bytes() for p in (campaign, folder / "subject.py")}
    try:
        if taken := [path for path in files if path.exists()]:
            raise BadInput(f"{taken[0]} exists, and is never overwritten. Give a new folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for path, data in files.items():
            path.write_bytes(data)
    except OSError as error:
        raise BadInput(f"Cannot write to {folder}: {error.strerror}. Choose another.") from None
    say(f"Wrote {' and '.join(map(str, files))}. {advice}")
    say(f"  {commands.launch(campaign)}")
