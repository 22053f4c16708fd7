"""A real launch, timed from the inside."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import psutil
import pyarrow as pa

import prt_ray
from prt_ray.runtime.connection import Connection, Placement
from prt_ray.store.run import FINISHED
from prt_ray.store.status import Status
from prt_ray.workflows import launch

TURN_S = 0.5
"""How long the workers play between two interludes."""


@dataclass
class Timed:
    """The results of a launch, and how long its phases took."""

    results: pa.Table
    start_up_s: float
    """Until the last worker is ready, which the driver hears of at once."""
    playing_s: float
    """From then to the last result."""
    all_ready_at: float
    head_start_s: float
    """How long the first worker played before the last was ready."""

    @property
    def steps_per_s(self) -> float:
        """Timed from the first worker's start, so that no step is played off the clock."""
        return self.results["steps"].to_numpy().sum() / (self.head_start_s + self.playing_s)


def timed_launch(
    source: str | None = None,
    workers: int = 1,
    interlude: Callable[[], None] | None = None,
    **settings: Any,
) -> Timed:
    """`interlude` runs about twice a second, while the workers and the clock are stopped."""
    began, first_ready, ready, playing_s, paused_s = time.time(), 0.0, 0.0, 0.0, 0.0
    processes: list[psutil.Process] = []
    resumed = 0.0
    if interlude:  # or a long suspension would count as a hang, and end the worker
        settings["case_timeout"] = "1d"

    def watch(status: Status) -> None:
        nonlocal first_ready, ready, playing_s, paused_s, resumed
        now = time.time()
        if status.activity.workers and not first_ready:
            first_ready = now
        if ready:
            playing_s = now - ready - paused_s
        elif status.activity.workers == workers:
            ready = now
        if ready and interlude and now - resumed >= TURN_S:
            processes[:] = processes or running_workers()
            paused_s += _suspending(processes, interlude)
            resumed = time.time()

    with tempfile.TemporaryDirectory() as folder:
        campaign = launch.campaign_from(source, settings)
        ended = launch.launch(campaign, folder, Connection(Placement(workers)), watch)
        assert ended.state == FINISHED, f"the launch did not finish: {ended.why}"
        return Timed(prt_ray.open_run(folder), ready - began, playing_s, ready, ready - first_ready)


def running_workers() -> list[psutil.Process]:
    family = psutil.Process().children(recursive=True)
    found = [child for child in family if " ".join(child.cmdline()).startswith("ray::Worker")]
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
