"""generate and init."""

from pathlib import Path
from typing import Annotated

import typer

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
    from prt_ray.campaign.reading import read_campaign
    from prt_ray.cli.terminal import Progress, say
    from prt_ray.text import count
    from prt_ray.workflows import generate as workflow

    if campaign and dims is not None:
        raise BadInput("Give a campaign or --dims, not both.")
    given = o.overrides(assignments, cases=cases, seed=seed, generator=generator)
    settings = read_campaign(campaign, given)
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
) -> None:
    """Write a commented campaign and custom subject to start from."""
    from prt_ray.cli.terminal import say
    from prt_ray.text import command

    templates = Path(__file__).parent.parent / "templates"
    names = ["campaign.toml", "subject.py"]
    try:
        if taken := [name for name in names if (folder / name).exists()]:
            raise BadInput(
                f"{folder / taken[0]} exists, and is never overwritten. Give a new folder."
            )
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            (folder / name).write_bytes((templates / name).read_bytes())
    except OSError as error:
        raise BadInput(f"Cannot write to {folder}: {error.strerror}. Choose another.") from None
    say(f"Wrote {' and '.join(str(folder / name) for name in names)}. Try them:")
    say(f"  {command('launch', folder / names[0])}")
