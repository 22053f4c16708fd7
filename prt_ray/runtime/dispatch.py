"""Keeping admitted workers busy, and finding out which case is to blame when one dies."""

import asyncio
import math
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ray.exceptions import ActorUnavailableError, RayError

from prt_ray.records import ERROR, Outcome
from prt_ray.rollout.outcomes import timed_out, unplayed
from prt_ray.runtime.backlog import Backlog
from prt_ray.runtime.worker import Key, Order

SLICES_IN_A_WAVE = 10
SHORTEST_LEARNING_SLICE_S, SHORTEST_SLICE_S, LONGEST_SLICE_S = 0.01, 0.2, 1.0
CALLS_A_SECOND = 400
"""Slices grow with the pool, so that the central actor makes no more calls than this."""
CALLS_IN_FLIGHT = 2
"""One waits behind the one that runs, so a worker never waits for the network."""
LARGEST_HOLDING = 1024
STRIKES = 3
"""A case is blamed for this many deaths when played alone; fewer could be pre-emptions."""


@dataclass(eq=False)
class WorkerHandle:
    """A worker, and the cases that it holds."""

    actor: Any
    node: str
    lanes: int
    held: set[Key] = field(default_factory=set)
    wanted: int = 0
    episode_s: float | None = None
    since: float = field(default_factory=time.monotonic)


class Dispatcher:
    def __init__(self, backlog: Backlog, timeout_s: float, changed: Callable[[bool], None]) -> None:
        """`changed` hears of each change, and whether the driver should hear of it at once."""
        self._backlog, self._timeout_s, self._changed = backlog, timeout_s, changed
        self.workers: set[WorkerHandle] = set()
        self.expected_workers = 1
        self._idle: deque[asyncio.Future[None]] = deque()
        self._strikes: Counter[Key] = Counter()

    @property
    def has_idle_workers(self) -> bool:
        return bool(self._idle)

    def wake(self) -> None:
        """Wake one idle worker, which wakes the next if it leaves cases behind."""
        while self._idle and self._backlog.has_cases:
            if not (waiter := self._idle.popleft()).done():
                waiter.set_result(None)
                return

    async def serve(self, worker: WorkerHandle) -> None:
        """Returns when the worker is lost."""
        self.workers.add(worker)
        self._changed(True)
        try:
            await self._feed(worker)
        except RayError:
            self._backlog.take_back(worker.held)
            self.wake()
        finally:
            self.workers.remove(worker)
            self._backlog.demand -= worker.wanted

    async def _feed(self, worker: WorkerHandle) -> None:
        backlog = self._backlog
        calls: deque[Any] = deque()
        while True:
            slice_s = self._slice_s(worker)
            self._resize(worker, slice_s)
            while len(calls) < CALLS_IN_FLIGHT and not backlog.has_suspects:
                workers = max(len(self.workers), self.expected_workers)
                orders = backlog.deal(worker.wanted, len(worker.held), workers)
                if not orders and len(worker.held) <= len(calls):
                    break
                worker.held.update(order[0] for order in orders)
                calls.append(worker.actor.play.remote(orders, slice_s))
            self._changed(False)
            self.wake()
            if calls:
                self._record(worker, await calls.popleft())
            elif backlog.has_suspects:
                await self._try_alone(worker, backlog.deal_suspect())
            else:
                self._idle.append(waiter := asyncio.get_running_loop().create_future())
                await waiter

    def _slice_s(self, worker: WorkerHandle) -> float:
        """A share of the time that the worker's cases take, since each call has a fixed cost."""
        if worker.episode_s:
            wave_s = worker.episode_s * max(len(worker.held), 1)
        else:
            wave_s = time.monotonic() - worker.since
        # A new case waits for the calls ahead of it, and a learner waits for that case.
        shortest_s = SHORTEST_LEARNING_SLICE_S if self._backlog.learns else SHORTEST_SLICE_S
        slice_s = min(max(wave_s / SLICES_IN_A_WAVE, shortest_s), LONGEST_SLICE_S)
        return max(slice_s, len(self.workers) / CALLS_A_SECOND)

    def _resize(self, worker: WorkerHandle, slice_s: float) -> None:
        """Enough to fill the lanes, and to keep them full until the call after next."""
        spare = 0 if worker.episode_s is None else 2.5 * slice_s / max(worker.episode_s, 1e-6)
        wanted = min(worker.lanes + max(math.ceil(spare), 1, worker.lanes // 2), LARGEST_HOLDING)
        self._backlog.demand += wanted - worker.wanted
        worker.wanted = wanted

    def _record(self, worker: WorkerHandle, finished: list[tuple[Key, Outcome]]) -> None:
        if not finished:
            return
        worker.held.difference_update(key for key, _ in finished)
        mean_s = sum(outcome.duration_s for _, outcome in finished) / len(finished)
        weight = 1 - 0.8 ** len(finished) if worker.episode_s else 1
        worker.episode_s = weight * mean_s + (1 - weight) * (worker.episode_s or 0)
        self._changed(self._backlog.finish(finished))

    async def _try_alone(self, worker: WorkerHandle, order: Order) -> None:
        key, started = order[0], time.monotonic()
        worker.held.add(key)
        try:
            finished = await worker.actor.play_alone.remote(order)
        except RayError as error:
            if not _is_node_fault(error):
                spent_s = time.monotonic() - started
                self._strikes[key] += 1
                if spent_s >= self._timeout_s:
                    self._record(worker, [(key, timed_out(self._timeout_s, worker.node))])
                elif self._strikes[key] >= STRIKES:
                    crash = unplayed(ERROR, "killed its worker", spent_s, worker.node)
                    self._record(worker, [(key, crash)])
            raise
        self._record(worker, finished)


def _is_node_fault(error: RayError) -> bool:
    """Ray tells a lost node from a dead process only in words."""
    words = ("node has died", "node was terminated", "node died", "preempted", "node is dead")
    return isinstance(error, ActorUnavailableError) or any(w in str(error).lower() for w in words)
