"""Playing one stored case again, from the run folder alone and without Ray."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import pyarrow.compute as pc

from prt_ray import commands
from prt_ray.errors import BadInput
from prt_ray.records import RESULT_FIELDS, Outcome
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.rollout.video import Camera, Storyline
from prt_ray.setup import Setup
from prt_ray.store.run import SHRUNK, Run
from prt_ray.versions import library_differences, library_versions
from prt_ray.workflows.corrections import earlier_fault
from prt_ray.workflows.playable import changed_outside_files

FILMING_TIMEOUT_S = 3600.0
OTHER_EPISODE = "rendering changes this simulation, so the video shows a different episode."


@dataclass(frozen=True)
class Replay:
    case_id: int
    matches: bool
    stored: dict[str, Any]
    replayed: dict[str, Any]
    version_differences: list[str]
    traceback: str | None
    video: str | None
    video_matches: bool | None
    """Rendering can disturb a simulation, so the film is of a second episode."""
    final_position: list[float] | None
    """Of a [robot]'s root, in metres: the quickest thing to compare with a loop of one's own."""
    cause: str | None = None
    """Why it does not match, where that is known."""


def replay(
    location: str,
    case_id: int,
    shrunk: bool,
    video: Path | None,
    watch: Callable[[int, int | None], None] = lambda step, steps: None,
) -> Replay:
    """`watch` hears how many steps have been filmed, and of how many."""
    run = Run(location)
    row = _shrunk_row(run, case_id) if shrunk else _stored_row(run, case_id)
    camera = Camera(video) if video else None
    setup = run.setup()
    request = Request(case_id, [row[column] for column in run.domain.columns])
    positions: list[list[float]] = []

    def note_position(env: gym.Env, is_last: bool) -> None:
        if is_last and setup.campaign.robot:
            positions.append(env.get_wrapper_attr("state").position.tolist())

    try:
        outcome = PlainLoop(LoadedSetup(setup)).play(request, note_position)
    except BadInput as error:
        raise BadInput(" ".join(filter(None, [_changed_file(run), str(error)]))) from None
    video_matches = None
    if camera:
        video_matches = _film(camera, setup, request, outcome, watch) == outcome.result
    stored = {name: row[name] for name in RESULT_FIELDS}
    replayed = dict(zip(RESULT_FIELDS, outcome.result, strict=True))
    return Replay(
        case_id,
        stored == replayed,
        stored,
        replayed,
        library_differences(library_versions(), run.manifest.versions),
        outcome.traceback,
        str(video) if video else None,
        video_matches,
        positions[0] if positions else None,
        None if stored == replayed else _cause_of_difference(run, setup),
    )


def _cause_of_difference(run: Run, setup: Setup) -> str | None:
    if fault := earlier_fault(run, setup):
        return f"The stored result was wrong, and has been corrected. {fault}"
    return _changed_file(run)


def _changed_file(run: Run) -> str | None:
    changed = changed_outside_files(run)
    return f"The run's code read {changed[0]}, which has changed or is gone." if changed else None


def _film(
    camera: Camera,
    setup: Setup,
    request: Request,
    outcome: Outcome,
    watch: Callable[[int, int | None], None],
) -> tuple[Any, ...]:
    """The result of the episode that was filmed."""
    loaded = LoadedSetup(
        setup.changed(case_timeout=FILMING_TIMEOUT_S) if outcome.was_judged else setup
    )
    loaded.make_env(render_mode="rgb_array")[0].close()  # refuses here, with its cause
    ending = outcome.reason or outcome.verdict
    storyline = Storyline(outcome.steps, ending, setup.conditions(request.values).varied)
    loop = PlainLoop(loaded, render_mode="rgb_array")
    with closing(camera), closing(loop):
        filmed = loop.play(request, camera.watcher(storyline, lambda n: watch(n, outcome.steps)))
        camera.finish()
    return filmed.result


def _stored_row(run: Run, case_id: int) -> dict[str, Any]:
    results = run.results([*RESULT_FIELDS, *run.domain.columns])
    if not 0 <= case_id < len(results):
        held = f"cases 0 to {len(results) - 1}" if len(results) else "no cases yet"
        raise BadInput(f"{run} has no case {case_id}: it holds {held}.")
    return results.slice(case_id, 1).to_pylist()[0]


def _shrunk_row(run: Run, case_id: int) -> dict[str, Any]:
    table = run.side_table(SHRUNK)
    if table is None:
        raise BadInput(f"{run} has no shrunk cases. First run: {commands.triage(run)}")
    if not (rows := table.filter(pc.field("case_id") == case_id).to_pylist()):
        raise BadInput(
            f"Case {case_id} was not shrunk. These were: {table['case_id'].to_pylist()}."
        )
    return rows[0]
