"""Triage's examples as traces and frames, as they are stored for the report."""

from dataclasses import asdict, dataclass

import pyarrow as pa

from prt_ray.errors import BadInput
from prt_ray.store.run import SCENES, Run
from prt_ray.triaging.results import Example

EPISODES_PER_SCENE = 3
"""The failing case, the nominal one, and the failing case again for its frames."""
QUANTITIES = {
    "height": "height (m)",
    "tilt": "tilt (degrees)",
    "margin": "margin so far",
    "return": "return so far",
}

Trace = dict[str, list[float]]
"""`step`, and each of QUANTITIES at those steps. One that is unknown there is NaN."""

_TRACE = pa.struct([(name, pa.list_(pa.float64())) for name in ("step", *QUANTITIES)])
_SCHEMA = pa.schema(
    [
        ("cluster", pa.int64()),
        ("trajectory_hash", pa.string()),
        ("push_step", pa.int64()),
        ("shrunk", _TRACE),
        ("nominal", _TRACE),
        ("frame_steps", pa.list_(pa.int64())),
        ("frames", pa.list_(pa.binary())),
        ("why_no_frames", pa.string()),
    ]
)


@dataclass(frozen=True)
class Scene:
    """A row of scenes.parquet."""

    cluster: int | None
    """As in its Example."""
    trajectory_hash: str
    """Of the failing case, so that a scene is never shown for another triage's cluster."""
    push_step: int | None
    shrunk: Trace
    nominal: Trace | None
    """None if the failing case is the nominal one, or the subject does not admit that."""
    frame_steps: list[int]
    frames: list[bytes]
    """As JPEG."""
    why_no_frames: str | None


def save(run: Run, scenes: list[Scene]) -> None:
    run.save(SCENES, pa.Table.from_pylist([asdict(scene) for scene in scenes], _SCHEMA))


def load(run: Run, examples: list[Example]) -> dict[int | None, Scene]:
    """The scenes of these examples, by their `cluster`."""
    if (table := run.side_table(SCENES)) is None:
        return {}
    if table.column_names != _SCHEMA.names:
        raise BadInput(f"{run}/{SCENES} is not what triage wrote. Run triage again.")
    wanted = {(example.cluster, example.trajectory_hash) for example in examples}
    scenes = [Scene(**row) for row in table.to_pylist()]
    return {s.cluster: s for s in scenes if (s.cluster, s.trajectory_hash) in wanted}
