"""Keeping admitted workers busy, and finding out which case is to blame when one dies."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

from ray.exceptions import RayError

from prt_ray.records import ERROR, Outcome
from prt_ray.rollout.deadline import STALL_SHARE, read_hang
from prt_ray.rollout.outcomes import timed_out, unplayed
from prt_ray.runtime import losses, nodes
from prt_ray.runtime.backlog import Backlog
from prt_ray.runtime.logs import Collector
from prt_ray.runtime.messages import Key, Reply
from prt_ray.runtime.worker import Whereabouts
from prt_ray.text import count

SLICES_IN_A_WAVE = 10
SHORTEST_LEARNING_SLICE_S, SHORTEST_SLICE_S, LONGEST_SLICE_S = 0.01, 0.2, 1.0
CALLS_A_SECOND = 400
"""Slices grow with the pool, so that the central actor makes no more calls than this."""
CALLS_IN_FLIGHT = 2
"""One waits behind the one that runs, so a worker never waits for the network."""
LARGEST_HOLDING = 1024
SLOW_S = 3.0
"""The display names a worker whose answer is this much later than its episodes explain."""
FROZEN_S = 60.0
"""A worker is given up this long after its own watchdog should have ended it."""
TOOK_THE_MEMORY = (
    "Some cases fill their node's memory. They are stored as errors: 'killed its worker'."
)

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class WorkerHandle:
    """A worker, and the cases that it holds."""

    actor: Any
    where: Whereabouts
    lanes: int
    bytes_at_start: int
    held: set[Key] = field(default_factory=set)
    in_play: set[Key] | None = None
    """The only cases that it can be playing, while it is kept from playing all that it holds."""
    wanted: int = 0
    episode_s: float | None = None
    admitted_at: float = field(default_factory=time.monotonic)
    awaited_since: float | None = None

    @property
    def silent_s(self) -> float:
        return 0.0 if self.awaited_since is None else time.monotonic() - self.awaited_since


class Dispatcher:
    """Deals the backlog's cases to the workers that `serve` is given, and records the outcomes."""

    def __init__(
        self,
        backlog: Backlog,
        timeouts: list[float],
        log: Collector,
        changed: Callable[[bool], None],
    ) -> None:
        """`changed` hears of each change, and whether the driver should hear of it at once."""
        self._backlog, self._timeouts, self._log, self._changed = backlog, timeouts, log, changed
        # One call can meet a hang in each setup, first in lockstep and then in the plain loop.
        self._longest_call_s = 2 * sum(timeouts) + FROZEN_S
        self._shortest_hang_s = STALL_SHARE * min(timeouts)
        self.workers: set[WorkerHandle] = set()
        self.expected_workers = 1
        self.notices: dict[str, None] = {}
        self._idle: deque[asyncio.Future[None]] = deque()
        self._isolating = 0

    @property
    def has_idle_workers(self) -> bool:
        return bool(self._idle)

    @property
    def waiting(self) -> str | None:
        """Why no results come, if a worker that does not answer is the reason."""
        for worker in self.workers:
            usual_s = 3 * (worker.episode_s or 0) + len(self.workers) / CALLS_A_SECOND
            if worker.silent_s > usual_s + SLOW_S:
                for key in filter(self._backlog.is_next, worker.held):
                    others = "; other workers are idle until then" if self._idle else ""
                    return (
                        f"waiting for case {key[1]}, whose worker is slow, hung or cut off; "
                        f"case_timeout is {self._timeout_s(key):g} s{others}"
                    )
        return None

    def wake(self) -> None:
        """Wake one idle worker, which wakes the next if it leaves cases behind."""
        while self._idle and self._backlog.has_cases:
            if not (waiter := self._idle.popleft()).done():
                waiter.set_result(None)
                return

    async def serve(self, worker: WorkerHandle) -> Exception:
        """Feed the worker until it is lost, and return the error that told of that."""
        self.workers.add(worker)
        self._changed(True)
        try:
            await self._feed(worker)
        except (RayError, TimeoutError) as error:
            loss = error
        finally:
            self.workers.remove(worker)
            self._backlog.demand -= worker.wanted
        cases = count(len(worker.held), "case")
        logger.info("Lost %s, which held %s: %s", worker.where, cases, str(loss) or "it froze")
        await self._assign_blame(worker, loss)
        self._backlog.take_back(worker.held)
        self.wake()
        return loss

    async def _feed(self, worker: WorkerHandle) -> NoReturn:
        backlog = self._backlog
        calls: deque[Any] = deque()
        while True:
            slice_s = self._slice_s(worker)
            self._resize(worker, slice_s)
            # Suspects are slow to play, so half of the workers go on with the other cases.
            is_needed = backlog.has_suspects and self._isolating < max(1, len(self.workers) // 2)
            while len(calls) < CALLS_IN_FLIGHT and not is_needed:
                workers = max(len(self.workers), self.expected_workers)
                orders = backlog.deal(worker.wanted, len(worker.held), workers)
                if not orders and len(worker.held) <= len(calls):
                    break
                worker.held.update(order[0] for order in orders)
                calls.append(worker.actor.play.remote(orders, slice_s))
            self._changed(False)
            self.wake()
            if calls:
                self._accept(worker, await self._answer(worker, calls.popleft()))
            elif backlog.has_suspects:
                await self._isolate(worker)
            else:
                self._idle.append(waiter := asyncio.get_running_loop().create_future())
                await waiter

    async def _isolate(self, worker: WorkerHandle) -> None:
        order = self._backlog.deal_suspect()
        worker.held.add(order[0])
        self.wake()
        self._isolating += 1
        try:
            # An idle worker's death goes unnoticed, and must not be blamed on the next case.
            worker.in_play = set()
            await self._answer(worker, worker.actor.whereabouts.remote())
            worker.in_play = {order[0]}
            self._accept(worker, await self._answer(worker, worker.actor.play_alone.remote(order)))
            worker.in_play = None
        finally:
            self._isolating -= 1

    async def _answer(self, worker: WorkerHandle, call: Any) -> Any:
        worker.awaited_since = time.monotonic()
        async with asyncio.timeout(self._longest_call_s):
            answer = await call
        worker.awaited_since = None
        return answer

    def _slice_s(self, worker: WorkerHandle) -> float:
        """A share of the time that the worker's cases take, since each call has a fixed cost."""
        if worker.episode_s:
            wave_s = worker.episode_s * max(len(worker.held), 1)
        else:
            wave_s = time.monotonic() - worker.admitted_at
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

    def _accept(self, worker: WorkerHandle, reply: Reply) -> None:
        self._log.add(reply.log)
        if reply.error:
            raise reply.error
        if finished := reply.finished:
            mean_s = sum(outcome.duration_s for _, outcome in finished) / len(finished)
            weight = 1 - 0.8 ** len(finished) if worker.episode_s else 1
            worker.episode_s = weight * mean_s + (1 - weight) * (worker.episode_s or 0)
            self._record(worker, finished)

    def _record(self, worker: WorkerHandle, finished: list[tuple[Key, Outcome]]) -> None:
        worker.held.difference_update(key for key, _ in finished)
        self._changed(self._backlog.finish(finished))

    async def _assign_blame(self, worker: WorkerHandle, loss: Exception) -> None:
        """Count the loss against the cases that may have caused it, and judge any that did."""
        where, silent_s, hang = worker.where, worker.silent_s, None
        if losses.is_memory_kill(loss):
            if not losses.took_the_memory(loss, where.pid, worker.bytes_at_start):
                return
        elif not losses.is_node_loss(loss) and silent_s >= self._shortest_hang_s:
            hang = await nodes.read(where.node_id, read_hang, where.record)
        if hang:
            logger.info("The watchdog ended %s. %s", where, hang.stacks)
            if key := next((key for key in worker.held if str(key) == hang.key), None):
                self._record(worker, [(key, timed_out(self._timeout_s(key), where.host))])
                return
        elif losses.is_unreachable(loss):
            return
        in_play = worker.held if worker.in_play is None else worker.in_play
        for key in self._backlog.count_loss(in_play, play_plain=bool(hang)):
            if losses.is_memory_kill(loss):
                self.notices[TOOK_THE_MEMORY] = None
            crash = unplayed(ERROR, "killed its worker", silent_s, where.host)
            self._record(worker, [(key, crash)])

    def _timeout_s(self, key: Key) -> float:
        progress = self._backlog.jobs.get(key[0])
        return self._timeouts[progress.job.setup if progress else 0]
