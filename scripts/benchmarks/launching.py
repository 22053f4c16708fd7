"""A real launch, timed from the inside."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

import prt_ray
from prt_ray.runtime.connection import Placement
from prt_ray.store.status import Status
from prt_ray.workflows import launch


@dataclass
class Timed:
    results: pa.Table
    start_up_s: float
    """Until the last look that found a worker missing, so it errs towards more playing time."""
    playing_s: float
    all_ready_at: float

    @property
    def steps_per_s(self) -> float:
        return self.results["steps"].to_numpy().sum() / self.playing_s


def timed_launch(
    source: str | None, workers: int, also: Callable[[Status], None] | None = None, **settings: Any
) -> Timed:
    began = ready = ended = time.time()

    def watch(status: Status) -> None:
        nonlocal ready, ended
        ended = time.time()
        if status.activity.workers < workers:
            ready = ended
        if also:
            also(status)

    with tempfile.TemporaryDirectory() as folder:
        launch.launch(launch.campaign_from(source, settings), folder, Placement(workers), watch)
        return Timed(prt_ray.open_run(folder), ready - began, ended - ready, ready)
