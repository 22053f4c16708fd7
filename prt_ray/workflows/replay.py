"""Playing one stored case again, from the run folder alone and without Ray."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow.compute as pc

from prt_ray.errors import BadInput
from prt_ray.records import RESULT_FIELDS
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.rollout.rendering import Camera
from prt_ray.store.run import SHRUNK, Run
from prt_ray.versions import library_differences, library_versions

FILMING_TIMEOUT_S = 3600.0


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


def replay(location: str, case_id: int, shrunk: bool, video: Path | None) -> Replay:
    run = Run(location)
    row = _shrunk_row(run, case_id) if shrunk else _stored_row(run, case_id)
    camera = Camera(video) if video else None
    setup = run.setup()
    request = Request(case_id, [row[column] for column in run.domain.columns])
    outcome = PlainLoop(LoadedSetup(setup)).play(request)
    video_matches = None
    if camera:
        loaded = LoadedSetup(
            setup.changed(case_timeout=FILMING_TIMEOUT_S) if outcome.was_judged else setup
        )
        loaded.make_env(render_mode="rgb_array")[0].close()  # refuses here, with its cause
        loop = PlainLoop(loaded, render_mode="rgb_array")
        video_matches = loop.play(request, camera).result == outcome.result
        loop.close()
        camera.finish()
    stored = {name: row[name] for name in RESULT_FIELDS}
    replayed = dict(zip(RESULT_FIELDS, outcome.result, strict=True))
    return Replay(
        case_id,
        stored == replayed,
        stored,
        replayed,
        library_differences(library_versions(), run.manifest["versions"]),
        outcome.traceback,
        str(video) if video else None,
        video_matches,
    )


def _stored_row(run: Run, case_id: int) -> dict[str, Any]:
    results = run.results([*RESULT_FIELDS, *run.domain.columns])
    if not 0 <= case_id < len(results):
        held = f"cases 0 to {len(results) - 1}" if len(results) else "no cases yet"
        raise BadInput(f"{run} has no case {case_id}: it holds {held}.")
    return results.slice(case_id, 1).to_pylist()[0]


def _shrunk_row(run: Run, case_id: int) -> dict[str, Any]:
    table = run.side_table(SHRUNK)
    if table is None:
        raise BadInput(f"{run} has no shrunk cases. Run 'prt-ray triage' on it first.")
    if not (rows := table.filter(pc.field("case_id") == case_id).to_pylist()):
        raise BadInput(
            f"Case {case_id} was not shrunk. These were: {table['case_id'].to_pylist()}."
        )
    return rows[0]
