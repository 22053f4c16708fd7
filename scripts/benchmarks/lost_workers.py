"""What it costs to lose workers all the time, as on spot machines."""

import random
import tempfile
import time
from typing import NamedTuple

import numpy as np
import psutil
import pyarrow as pa
from support import TIMING, TOYS

import prt_ray
from benchmarks import Ratio, Repeat
from prt_ray.runtime.connection import Connection, Placement
from prt_ray.store.status import Status
from prt_ray.workflows import launch

WORKERS, KILL_EVERY_S = 32, 10.0
SETTINGS = {"agent": f"{TOYS}:agent", "generator": "random", "cases": 12_000}


class Measured(NamedTuple):
    results: pa.Table
    cases_per_s: float
    kills: int


def one_every_ten_seconds() -> Repeat:
    def repeat() -> list[Ratio]:
        calm, disturbed = _measure(is_disturbed=False), _measure(is_disturbed=True)
        pairs = zip(calm.results.to_pylist(), disturbed.results.to_pylist(), strict=True)
        changed = [(before, after) for before, after in pairs if before != after]
        assert not changed, f"losing workers changed {len(changed)} results, such as {changed[0]}"
        assert disturbed.kills >= 3, "the run ended too soon after its workers had started"
        name = f"{WORKERS} sleeping workers, one killed every {KILL_EVERY_S:g} s / undisturbed"
        return [Ratio(name, disturbed.cases_per_s, calm.cases_per_s, "cases/s")]

    return repeat


def _measure(is_disturbed: bool) -> Measured:
    """Timed from the moment when all workers are ready, which is also that of the first kill."""
    ready_at, killed_at, kills, choice = 0.0, 0.0, 0, random.Random(0).choice

    def watch(status: Status) -> None:
        nonlocal ready_at, killed_at, kills
        if not ready_at and status.activity.workers == WORKERS:
            ready_at = time.time()
        if is_disturbed and ready_at and time.time() >= killed_at + KILL_EVERY_S:
            family = psutil.Process().children(recursive=True)
            if playing := [process for process in family if _is_playing(process)]:
                choice(playing).kill()
                killed_at, kills = time.time(), kills + 1

    with tempfile.TemporaryDirectory() as folder:
        launch.launch(
            launch.campaign_from(f"{TOYS}:Sleepy", SETTINGS),
            folder,
            Connection(Placement(WORKERS)),
            watch,
        )
        results = prt_ray.open_run(folder)
    ends = results["finished_at"].to_numpy().astype(np.int64) / 1e6
    rate = (ends > ready_at).sum() / (ends.max() - ready_at)
    return Measured(results.drop_columns(TIMING).replace_schema_metadata(), rate, kills)


def _is_playing(process: psutil.Process) -> bool:
    try:
        return " ".join(process.cmdline()).startswith("ray::Worker.play")
    except psutil.Error:
        return False
