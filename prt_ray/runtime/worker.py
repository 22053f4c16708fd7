"""The rollout actor: one core that plays the cases it is dealt."""

import gc
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import ray

from prt_ray.errors import BadInput, RunAborted, describe
from prt_ray.records import Outcome
from prt_ray.rollout.deadline import Watchdog
from prt_ray.rollout.loaded import Request
from prt_ray.rollout.outcomes import NODE
from prt_ray.rollout.runner import EpisodeRunner
from prt_ray.rollout.self_check import SelfCheck, load_and_check
from prt_ray.runtime import nodes, processes
from prt_ray.runtime.logs import Collector, Line
from prt_ray.runtime.messages import Key, Order, Reply
from prt_ray.setup import Setup

LOADING_S = 600.0
"""Allowed on top of a case's time-out for loading, since a shared disk can be very slow."""

logger = logging.getLogger(__name__)


class Whereabouts(NamedTuple):
    node_id: str
    host: str
    pid: int
    record: Path
    """The watchdog's record, on that node."""
    output: Path
    """What the worker has printed and not yet sent, on that node."""

    def __str__(self) -> str:
        return f"worker {self.pid} on {self.host}"


class Worker:
    """Call `prepare` once, and then `play` or `play_alone`. A hang in any ends the process."""

    def __init__(self, log_level: int | None = None) -> None:
        processes.withhold_sockets_from_forks()
        files = nodes.own_file("watchdog"), nodes.own_file("printed")
        self._where = Whereabouts(nodes.own_node_id(), NODE, os.getpid(), *files)
        self._watchdog = Watchdog(self._where.record)
        self._log = Collector(str(self._where))
        if log_level:
            self._log.capture(log_level, self._where.output)
        self._runners: list[EpisodeRunner] = []

    def whereabouts(self) -> Whereabouts:
        return self._where

    def prepare(self, setups: list[Setup], probe_seed: int) -> list[SelfCheck] | BadInput:
        """Load and check each setup. A refusal is returned, since Ray would wrap a raised one."""
        self._timeout_s = max(setup.campaign.case_timeout for setup in setups)
        findings = []
        for setup in setups:
            try:
                with self._watchdog.watching(self._timeout_s + LOADING_S):
                    runner, found = load_and_check(setup, probe_seed)
            except BadInput as refusal:
                return refusal
            except Exception as error:
                logger.info("The campaign cannot be loaded.", exc_info=True)
                return BadInput(f"The campaign cannot be loaded: {describe(error)}. Correct it.")
            self._runners.append(runner)
            findings.append(found)
        # What is loaded stays, and the collector would go through all of torch again and again.
        gc.freeze()
        return findings

    def report(self) -> tuple[int, list[Line]]:
        """The bytes of memory that this process takes, and its log so far."""
        return psutil.Process().memory_info().rss, self._log.drain()

    def play(self, orders: list[Order], seconds: float) -> Reply:
        """Take on `orders`, play for about `seconds`, and return what has finished."""
        for key, setup, way, values, summarise in orders:
            self._runners[setup].add(Request(key, values, summarise), way)
        busy = [runner for runner in self._runners if runner.has_work]
        return self._reply(
            lambda: [ending for runner in busy for ending in runner.advance(seconds / len(busy))]
        )

    def play_alone(self, order: Order) -> Reply:
        """Play one case and nothing else, so that a crash can only be its doing."""
        key, setup, way, values, summarise = order
        request = Request(key, values, summarise)
        return self._reply(lambda: [(key, self._runners[setup].play_alone(request, way))])

    def _reply(self, play: Callable[[], list[tuple[Key, Outcome]]]) -> Reply:
        finished, error = [], None
        try:
            with self._watchdog.watching(self._timeout_s):
                finished = play()
        except RunAborted as abort:
            error = abort  # returned, because a raised one would count as this worker's death
        return Reply(finished, self._log.drain(), error)


def try_import(node_id: str) -> Any:
    """A reference to what keeps a worker from starting on the node, or to None."""

    # Nested, so that it travels whole to a node that has no prt-ray to import it from.
    def fault() -> str | None:
        import importlib

        try:
            importlib.import_module("prt_ray.runtime.worker")
        except Exception as error:
            return f"it cannot import prt-ray ({error}). Install it in the Python that runs Ray."
        return None

    return ray.remote(fault).options(**nodes.on_node(node_id), max_retries=0).remote()
