"""The driver's side of the runtime, which launch, triage and study all run on."""

import itertools
import logging
import pickle
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Protocol, Self

import cloudpickle
import numpy as np

from prt_ray import commands
from prt_ray.errors import RunAborted
from prt_ray.records import Row
from prt_ray.rollout.self_check import Fingerprint
from prt_ray.runtime import logs
from prt_ray.runtime.client import Client
from prt_ray.runtime.connection import Connection
from prt_ray.runtime.messages import STARTING_WORKERS, Changes, Job, PoolPlan, Update
from prt_ray.runtime.processes import START_UP_PATIENCE_S
from prt_ray.runtime.relay_messages import CentralLost, Request
from prt_ray.setup import CASES, Setup
from prt_ray.text import duration

POLL_S = 0.5
MOST_FRUITLESS_RESTARTS = 5
LONGEST_PAUSE_S = 30.0
MEMORY_PATIENCE_S = 600.0
"""How long Ray may go on killing actors for memory, with no result coming, before the run ends."""
CENTRAL_SILENT_S = 15.0
CENTRAL_KILLED = (
    "Memory ran short on this machine, so Ray killed the central actor. No stored result is lost. "
    "If this goes on, free some memory or give fewer --workers."
)

logger = logging.getLogger(__name__)


class Task(Protocol):
    """Work as the driver sees it. It holds the results, so it outlives the central actor."""

    @property
    def is_done(self) -> bool: ...

    def remaining(self) -> Job:
        """The job that would finish it from here. Each new central actor is given one."""

    def accept(self, rows: list[Row]) -> None:
        """Take the next rows, in order."""


class Runtime:
    """Plays tasks on Ray, and gives each its rows once and in order, whatever is lost on the way.

    `references` are the fingerprints that workers must match, for the setups whose runs have one.

        with Connection(placement) as connection, Runtime(connection, [setup]) as runtime:
            runtime.submit(task)
            while not task.is_done:
                show(runtime.poll())
    """

    def __init__(
        self,
        connection: Connection,
        setups: list[Setup],
        references: Sequence[Fingerprint | None] = (),
    ) -> None:
        # Every worker receives these, and none needs the case file.
        self._setups: bytes | None = cloudpickle.dumps([_without_cases(setup) for setup in setups])
        allow_mixed = all(setup.campaign.allow_mixed for setup in setups)
        workers, level = connection.placement.workers, logs.wanted_level()
        known = [*references, *[None] * (len(setups) - len(references))]
        self._plan = PoolPlan(workers, connection.is_private, allow_mixed, known, level)
        self._names = itertools.count()
        self._tasks: dict[int, Task] = {}
        self._listed: dict[int, Iterator[np.ndarray]] = {}
        self._unsent: set[int] = set()
        self._closed: list[int] = []
        self._has_central = False
        self._asked_at: float | None = None
        self._starting_s: float | None = None
        """How long a new central actor has taken so far. None once it has answered."""
        self._paused_until = 0.0
        self._restarts = self._crashes = 0
        self._short_of_memory_since: float | None = None
        self._latest = Update(waiting=STARTING_WORKERS)
        self._client = Client(
            connection, [name for setup in setups for name in setup.agent_modules]
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def submit(self, task: Task) -> None:
        if not task.is_done:
            self._tasks[name := next(self._names)] = task
            self._unsent.add(name)

    def poll(self) -> Update:
        """Wait briefly, hand new rows to their tasks, and say how things stand.

        It raises RunAborted when the work cannot go on, and BadInput when a setup cannot be used.
        """
        if self._asked_at is None and time.monotonic() >= self._paused_until:
            self._ask()
        if answer := self._client.receive(POLL_S):
            self._asked_at = self._starting_s = None
            if isinstance(answer, CentralLost):
                self._lose_central(answer)
            else:
                self._accept(pickle.loads(answer))
        self._require_central_to_start()
        if self._client.is_head_silent:
            return replace(self._latest, waiting="Ray's head does not answer")
        silent_s = time.monotonic() - self._asked_at if self._asked_at else 0
        if self._latest.workers and silent_s > CENTRAL_SILENT_S:
            return replace(self._latest, waiting="the central actor does not answer")
        return self._latest

    def _ask(self) -> None:
        opened = {name: self._tasks[name].remaining() for name in sorted(self._unsent)}
        self._listed |= {name: job.listed for name, job in opened.items() if job.listed}
        changes = Changes(
            {name: replace(job, listed=None) for name, job in opened.items()},
            self._closed,
            {
                name: next(self._listed[name])
                for name in {*opened, *self._latest.running_low} & self._listed.keys()
            },
        )
        plan = None if self._has_central else cloudpickle.dumps(self._plan)
        self._starting_s = 0.0 if plan else None
        self._client.send(Request(cloudpickle.dumps(changes), plan, self._setups))
        self._closed, self._unsent, self._setups = [], set(), None
        self._has_central, self._asked_at = True, time.monotonic()

    def _require_central_to_start(self) -> None:
        if self._starting_s is None:
            return
        self._starting_s += POLL_S
        if self._starting_s > START_UP_PATIENCE_S:
            raise RunAborted(
                f"Ray has not started the central actor in {START_UP_PATIENCE_S:g} s. Check the "
                f"machine's memory and its limit on processes, and try: {commands.doctor()}"
            )

    def _accept(self, update: Update) -> None:
        logs.emit(update.log)
        if update.findings and not all(self._plan.references):
            pairs = zip(self._plan.references, update.findings, strict=True)
            references = [known or found.fingerprint for known, found in pairs]
            self._plan = replace(self._plan, references=list(references))
        for name, rows in update.rows.items():
            self._restarts, self._crashes, self._short_of_memory_since = 0, 0, None
            if task := self._tasks.get(name):
                task.accept(rows)
                if task.is_done:
                    del self._tasks[name]
                    self._listed.pop(name, None)
                    self._closed.append(name)
        if update.error:
            raise update.error
        if update.memory_kills:
            self._require_memory()
        # A new central actor knows nothing of the earlier ones' notices.
        notices = list(dict.fromkeys(self._latest.notices + update.notices))
        self._latest = replace(update, rows={}, log=[], notices=notices)

    def _lose_central(self, loss: CentralLost) -> None:
        logger.info("Lost the central actor: %s", loss.words)
        waiting, notices = "restarting the central actor", self._latest.notices
        self._restarts += 1
        if loss.for_memory:
            self._require_memory()
            waiting = "memory is short, so Ray has killed the central actor; it starts again soon"
            notices = list(dict.fromkeys([*notices, CENTRAL_KILLED]))
        else:
            self._crashes += 1
            if self._crashes > MOST_FRUITLESS_RESTARTS:
                raise RunAborted(f"The central actor keeps dying. Ray says: {loss.words}")
        # Only the first crash is taken as chance. A shortage of memory needs time to pass.
        pause_s = 2**self._restarts if loss.for_memory else 2 ** (self._crashes - 1) - 1
        self._paused_until = time.monotonic() + min(pause_s, LONGEST_PAUSE_S)
        self._has_central, self._unsent = False, set(self._tasks)
        self._latest = replace(self._latest, workers=0, waiting=waiting, notices=notices)

    def _require_memory(self) -> None:
        now = time.monotonic()
        self._short_of_memory_since = self._short_of_memory_since or now
        if now - self._short_of_memory_since > MEMORY_PATIENCE_S:
            raise RunAborted(
                f"Memory has been short for {duration(MEMORY_PATIENCE_S)}: Ray kills the actors "
                "before they give a result. Free some memory, or give fewer --workers."
            )


def _without_cases(setup: Setup) -> Setup:
    return replace(setup, files={name: data for name, data in setup.files.items() if name != CASES})
