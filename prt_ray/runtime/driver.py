"""The driver's side of the runtime, which launch, triage and study all run on."""

import itertools
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol, Self

from prt_ray.errors import RunAborted
from prt_ray.records import Row
from prt_ray.rollout.self_check import Fingerprint
from prt_ray.runtime.connection import Connection
from prt_ray.runtime.messages import STARTING_WORKERS, Job, PoolPlan, Update
from prt_ray.setup import Setup

MOST_FRUITLESS_RESTARTS = 5
POLL_S = 0.5


class Task(Protocol):
    """Work as the driver sees it. It holds the results, so it outlives the central actor."""

    @property
    def is_done(self) -> bool: ...

    def remaining(self) -> Job:
        """The job that would finish it from here."""

    def accept(self, rows: list[Row]) -> None:
        """Take the next rows, in order."""


class Runtime:
    def __init__(
        self,
        connection: Connection,
        setups: list[Setup],
        references: list[Fingerprint] | None = None,
    ) -> None:
        connection.join()
        import ray

        self._ray, self._connection = ray, connection
        self._setups = ray.put(setups)
        allow_mixed = all(setup.campaign.allow_mixed for setup in setups)
        workers = connection.placement.workers
        self._plan = PoolPlan(workers, connection.is_private, allow_mixed, references)
        self._names = itertools.count()
        self._tasks: dict[int, Task] = {}
        self._unsent: set[int] = set()
        self._closed: list[int] = []
        self._central: Any = None
        self._call: Any = None
        self._restarts = 0
        self._latest = Update(waiting=STARTING_WORKERS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._drop_central()

    @property
    def open_tasks(self) -> int:
        return len(self._tasks)

    def submit(self, task: Task) -> None:
        if not task.is_done:
            self._tasks[name := next(self._names)] = task
            self._unsent.add(name)

    def poll(self) -> Update:
        """Wait briefly, hand new rows to their tasks, and say how things stand."""
        self._connection.require_alive()
        self._call = self._call or self._exchange()
        try:
            update: Update = self._ray.get(self._call, timeout=POLL_S)
        except self._ray.exceptions.GetTimeoutError:
            return self._latest
        except self._ray.exceptions.RayError as error:
            self._lose_central(error)
            return self._latest
        self._call = None
        if update.findings and not self._plan.references:
            references = [found.fingerprint for found in update.findings]
            self._plan = replace(self._plan, references=references)
        for name, rows in update.rows.items():
            self._restarts = 0
            if task := self._tasks.get(name):
                task.accept(rows)
                if task.is_done:
                    del self._tasks[name]
                    self._closed.append(name)
        if update.error:
            raise update.error
        self._latest = replace(update, rows={})
        return self._latest

    def _exchange(self) -> Any:
        if not self._central:
            from prt_ray.runtime import nodes
            from prt_ray.runtime.central import Central

            # Beside the driver, so that no other node's loss takes it.
            options = nodes.on_node(nodes.own_node_id())
            actor = self._ray.remote(Central).options(**options)
            self._central = actor.remote(self._setups, [self._setups], self._plan)
        opened = {name: self._tasks[name].remaining() for name in sorted(self._unsent)}
        closed, self._closed, self._unsent = self._closed, [], set()
        return self._central.exchange.remote(opened, closed)

    def _lose_central(self, error: Exception) -> None:
        self._drop_central()
        self._restarts += 1
        if self._restarts > MOST_FRUITLESS_RESTARTS:
            raise RunAborted(f"The central actor keeps dying. Ray says: {error}")
        self._unsent = set(self._tasks)
        self._latest = replace(self._latest, workers=0, waiting="restarting the central actor")

    def _drop_central(self) -> None:
        """Its workers go with it."""
        if self._central:
            with suppress(Exception):
                self._ray.kill(self._central)
        self._central = self._call = None
