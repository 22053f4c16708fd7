"""replay."""

import json
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from prt_ray.cli import options as o
from prt_ray.text import count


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
    from prt_ray.display.analyses import show_filming
    from prt_ray.display.progress import Progress
    from prt_ray.display.terminal import say, warn
    from prt_ray.workflows import replay as workflow

    with Progress() as progress:
        watch = partial(show_filming, progress, video)
        found = workflow.replay(run, case_id, shrunk, video, watch)
    if found.traceback:
        warn(found.traceback)
    if found.video_matches is False:
        warn(f"Note: {workflow.OTHER_EPISODE}")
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
        if found.version_differences:
            say(f"This machine has {', '.join(found.version_differences)}.")
        if found.cause:
            say(found.cause)
        elif not found.version_differences:
            say(
                "The libraries match, so the CPU differs, the subject is not deterministic, or it "
                "depends on something that the run does not hold."
            )
    if found.final_position and not as_json:
        x, y, z = found.final_position
        say(f"The robot's root ends at x = {x:.2f}, y = {y:.2f}, z = {z:.2f} m.")
    if video and not as_json:
        say(f"Wrote {video}")
    raise typer.Exit(0 if found.matches else 1)


def _outcome(row: dict[str, Any]) -> str:
    verdict = f"{row['verdict']} ({row['reason']})" if row["reason"] else row["verdict"]
    if row["steps"] is None:
        return verdict
    return f"{verdict} after {count(row['steps'], 'step')}, return {row['episode_return']:,.1f}"
