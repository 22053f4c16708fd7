"""The central actor's work: generating cases ahead of demand, dispatching, and ordering results.

It keeps nothing that the driver cannot give it again, so losing it costs only the work in flight.
"""

import asyncio
import time
import traceback
from collections import deque
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

from prt_ray.errors import BadInput, RunAborted
from prt_ray.generators.prt import compiler
from prt_ray.records import Case
from prt_ray.runtime import nodes
from prt_ray.runtime.backlog import Backlog, JobProgress
from prt_ray.runtime.dispatch import Dispatcher
from prt_ray.runtime.logs import Collector
from prt_ray.runtime.messages import STARTING_GENERATOR, Changes, PoolPlan, Update
from prt_ray.runtime.pool import Pool
from prt_ray.setup import Setup

GENERATION_TURN_S = 0.02
GATHER_S = 0.2
"""How long results gather before they go to the driver, unless they are many or end a job."""
MOST_QUIET_LOOKS = 10
SLOW_GENERATOR = "workers are waiting for the generator; --set block=1000 speeds up prt and corners"
SHORT_LAG = "workers are waiting for the generator to hear results; a larger --set lag=N feeds more"


class Coordinator:
    """Runs in the central actor's event loop. The driver calls `exchange` again and again."""

    def __init__(self, setups: list[Setup], shared: Any, plan: PoolPlan) -> None:
        """`shared` is the reference to `setups` in the object store, for the workers."""
        self._setups = setups
        self._log = Collector("central actor")
        if plan.log_level:
            self._log.capture(plan.log_level, nodes.own_file("printed"))
        self._backlog = Backlog()
        self._may_generate, self._has_news = asyncio.Event(), asyncio.Event()
        self._error: Exception | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        # Its own thread, so that generation never blocks dispatch.
        self._generation = ThreadPoolExecutor(1)
        self._is_generating = False
        self._starved = 0.0
        self._last_said: Update | None = None
        timeouts = [setup.campaign.case_timeout for setup in setups]
        self._dispatcher = Dispatcher(self._backlog, timeouts, self._log, self._changed)
        self._pool = Pool(shared, plan, self._backlog, self._dispatcher, self._log, self._spawn)

    async def exchange(self, changes: Changes) -> Update:
        """Take the driver's changes, and return what has happened since the last call."""
        for name in changes.closed:
            self._backlog.close(name)
        for name, job in changes.opened.items():
            self._backlog.open(name, job)
        for name, block in changes.listed.items():
            self._backlog.extend_list(name, block)
        if self._backlog.has_delivery or self._backlog.running_low:
            self._has_news.set()
        if not self._tasks:
            self._spawn(self._pool.run())
            self._spawn(self._generate())
        self._may_generate.set()
        # Answering costs far more than checking, so an answer that says nothing new is put off.
        for _ in range(MOST_QUIET_LOOKS):
            with suppress(TimeoutError):
                await asyncio.wait_for(self._has_news.wait(), GATHER_S)
            if (update := self._look()) != self._last_said or self._has_news.is_set():
                break
        self._has_news.clear()
        self._may_generate.set()
        self._last_said = replace(update, rows={}, memory_kills=0, log=[])
        return update

    def _look(self) -> Update:
        pool = self._pool
        memory_kills, pool.memory_kills = pool.memory_kills, 0
        return Update(
            rows=self._backlog.collect(),
            unstored_failures=self._backlog.unstored_failures,
            workers=len(self._dispatcher.workers),
            waiting=self._dispatcher.waiting or pool.waiting or self._bottleneck(),
            findings=pool.findings,
            notices=[*(pool.notices | self._dispatcher.notices), *compiler.notices],
            mixed=list(pool.mixed),
            error=self._error,
            running_low=self._backlog.running_low,
            memory_kills=memory_kills,
            log=self._log.drain(),
        )

    def _changed(self, is_urgent: bool) -> None:
        self._may_generate.set()
        if is_urgent:
            self._has_news.set()

    async def _generate(self) -> None:
        backlog, loop = self._backlog, asyncio.get_running_loop()
        while True:
            await self._may_generate.wait()
            self._may_generate.clear()
            rooms = (
                (name, progress, backlog.room(name)) for name, progress in backlog.jobs.items()
            )
            turns = deque(turn for turn in rooms if turn[2] > 0)
            while turns:
                self._is_generating = True
                made = await loop.run_in_executor(self._generation, self._take_turns, turns)
                self._is_generating = False
                for name, cases in made.items():
                    backlog.add(name, cases)
                self._dispatcher.wake()
                self._may_generate.set()

    def _take_turns(self, turns: deque[tuple[int, JobProgress, int]]) -> dict[int, list[Case]]:
        """As many as fit in one turn's time: changing threads costs more than a cheap case."""
        made, until = {}, time.perf_counter() + GENERATION_TURN_S
        while turns and time.perf_counter() < until:
            name, progress, room = turns.popleft()
            made[name] = self._take(progress, room)
        return made

    def _take(self, progress: JobProgress, room: int) -> list[Case]:
        job = progress.job
        if not progress.source:
            assert job.open_source
            progress.source = job.open_source(self._setups[job.setup])
        count, started = min(room, progress.batch), time.perf_counter()
        cases = progress.source.take(count)
        fitting = count * GENERATION_TURN_S / max(time.perf_counter() - started, 1e-6)
        progress.batch = max(1, int(fitting))
        return cases

    def _bottleneck(self) -> str | None:
        jobs = self._backlog.jobs.values()
        if jobs and not any(progress.source for progress in jobs):
            return STARTING_GENERATOR  # compiling it the first time, or restoring it
        learns = self._backlog.learns
        is_short = self._dispatcher.has_idle_workers if learns else self._is_generating
        # Averaged, since any one look can catch a passing moment.
        self._starved += 0.1 * ((is_short and not self._backlog.has_cases) - self._starved)
        if self._starved < 0.5:
            return None
        return SHORT_LAG if learns else SLOW_GENERATOR

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._reap)

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()) and not self._error:
            if not isinstance(error, BadInput | RunAborted):
                error = RunAborted(
                    "A fault in prt-ray:\n" + "".join(traceback.format_exception(error))
                )
            self._error = error
            self._has_news.set()
