"""A real launch, timed from the inside."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import psutil
import pyarrow as pa

import prt_ray
from prt_ray.runtime.connection import Placement
from prt_ray.store.status import Status
from prt_ray.workflows import launch


@dataclass
class Timed:
    results: pa.Table
    start_up_s: float
    """Until the last worker is ready, which the driver hears of at once."""
    playing_s: float
    all_ready_at: float

    @property
    def steps_per_s(self) -> float:
        return self.results["steps"].to_numpy().sum() / self.playing_s


def timed_launch(
    source: str | None, workers: int, interlude: Callable[[], None] | None = None, **settings: Any
) -> Timed:
    """`interlude` runs about twice a second, with the workers suspended and the clock stopped."""
    began, ready, playing_s, paused_s = time.time(), 0.0, 0.0, 0.0
    players: list[psutil.Process] = []

    def watch(status: Status) -> None:
        nonlocal ready, playing_s, paused_s
        now = time.time()
        if ready:
            playing_s = now - ready - paused_s
        elif status.activity.workers == workers:
            ready = now
        if ready and interlude:
            players[:] = players or _workers()
            paused_s += _suspending(players, interlude)

    with tempfile.TemporaryDirectory() as folder:
        launch.launch(launch.campaign_from(source, settings), folder, Placement(workers), watch)
        return Timed(prt_ray.open_run(folder), ready - began, playing_s, ready)


def _workers() -> list[psutil.Process]:
    family = psutil.Process().children(recursive=True)
    found = [it for it in family if " ".join(it.cmdline()).startswith("ray::Worker")]
    assert found, "a worker that ran on during an interlude would get that time for free"
    return found


def _suspending(processes: list[psutil.Process], interlude: Callable[[], None]) -> float:
    for process in processes:
        process.suspend()
    started = time.time()
    try:
        interlude()
        return time.time() - started
    finally:
        for process in processes:
            process.resume()
