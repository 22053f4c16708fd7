"""The central actor's state: cases generated, dealt, lost and finished, and results in order."""

import heapq
import math
from collections import Counter, deque
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from prt_ray.generators.sources import ListedSource, Source
from prt_ray.records import FAIL, Case, Outcome, Row, in_brief
from prt_ray.rollout.runner import Way
from prt_ray.runtime.messages import Job, Key, Order

LEAST_READY = 256
WINDOW_BYTES = 256 * 2**20
"""Results wait behind a slow case. When they take about this much memory, generation waits too."""
ROW_BYTES, VALUE_BYTES = 800, 32
"""About what a waiting result takes, and what each number of its case adds."""
DELIVERY = 2000
"""This many rows go to the driver at once. If it falls behind, generation waits for it."""
LARGEST_DELIVERY = 5 * DELIVERY
MOST_UNSTORED = 5
LOSSES_BEFORE_ISOLATION = 2
"""Most workers die for reasons of their own, so after one loss a case is played as usual."""
LOSSES_BEFORE_BLAME = LOSSES_BEFORE_ISOLATION + 3
"""A case is blamed for three deaths when played alone; fewer could be pre-emptions."""


@dataclass
class JobProgress:
    """One job's cases that are generated and not yet released to the driver."""

    job: Job
    made: int
    released: int
    source: Source | None = None
    ready: int = 0
    batch: int = 1
    row_bytes: int = ROW_BYTES
    cases: dict[int, Case] = field(default_factory=dict)
    outcomes: dict[int, Outcome] = field(default_factory=dict)
    failing: set[int] = field(default_factory=set)
    """Those of `outcomes` that are failures."""
    losses: Counter[int] = field(default_factory=Counter)
    """For each case, the deaths of workers that it may have caused."""
    for_plain: set[int] = field(default_factory=set)
    """The cases that were on a worker when its lockstep hung."""


class Backlog:
    """Every case is in one place: ready, a suspect, held by a worker, or finished.

    A suspect is a case that has lost its worker repeatedly. It is played alone, so that the next
    death can be blamed on it.
    """

    def __init__(self) -> None:
        self.jobs: dict[int, JobProgress] = {}
        self.demand = 0
        """How many cases the workers would like to hold."""
        self._held = 0
        self._ready: deque[Key] = deque()
        self._suspects: deque[Key] = deque()
        self._outbox: dict[int, list[Row]] = {}
        self._uncollected = 0

    def open(self, name: int, job: Job) -> None:
        source = None if job.open_source else ListedSource(first_id=job.first_id)
        self.jobs[name] = JobProgress(job, job.first_id, job.first_id, source)

    def close(self, name: int) -> None:
        self._uncollected -= len(self._outbox.pop(name, ()))
        if self.jobs.pop(name, None):
            self._ready = deque(key for key in self._ready if key[0] != name)
            self._suspects = deque(key for key in self._suspects if key[0] != name)

    def extend_list(self, name: int, block: np.ndarray) -> None:
        if (progress := self.jobs.get(name)) and isinstance(progress.source, ListedSource):
            progress.source.extend(block)

    @property
    def running_low(self) -> list[int]:
        """The jobs of listed cases that need their next block."""
        reserve = max(LARGEST_DELIVERY // 2, 4 * self.demand)
        return [
            name
            for name, progress in self.jobs.items()
            if isinstance(progress.source, ListedSource)
            and progress.source.stop_id < min(progress.made + reserve, progress.job.stop_id)
        ]

    @property
    def has_cases(self) -> bool:
        return bool(self._ready or self._suspects)

    @property
    def has_suspects(self) -> bool:
        return bool(self._suspects)

    @property
    def has_delivery(self) -> bool:
        return self._uncollected >= DELIVERY

    @property
    def learns(self) -> bool:
        """Whether any job's cases wait for its results."""
        return any(progress.job.lag for progress in self.jobs.values())

    @property
    def useful_workers(self) -> int:
        return sum(
            min(progress.job.stop_id - progress.released, progress.job.lag or progress.job.stop_id)
            for progress in self.jobs.values()
        )

    @property
    def unstored_failures(self) -> list[dict[str, Any]]:
        """The first few that wait for earlier cases, which can take a whole wave of episodes."""
        return [
            in_brief(case_id, progress.outcomes[case_id])
            for progress in self.jobs.values()
            if not progress.job.way.checks_setup
            for case_id in heapq.nsmallest(MOST_UNSTORED, progress.failing)
        ][:MOST_UNSTORED]

    def is_next(self, key: Key) -> bool:
        """Whether all of its job's later results wait for this case."""
        return key[0] in self.jobs and self.jobs[key[0]].released == key[1]

    def room(self, name: int) -> int:
        """How many cases the job may generate now."""
        if self._uncollected >= max(DELIVERY, self.demand):
            return 0
        progress = self.jobs[name]
        share = math.ceil(max(LEAST_READY, 2 * self.demand) / len(self.jobs))
        # Refilled from half empty, so that cases are made in batches.
        queue = share - progress.ready if progress.ready <= share // 2 else 0
        window = max(WINDOW_BYTES // (progress.row_bytes * len(self.jobs)), 4 * share)
        last = min(
            progress.job.stop_id, progress.released + min(window, progress.job.lag or window)
        )
        if isinstance(progress.source, ListedSource):
            last = min(last, progress.source.stop_id)
        return min(queue, last - progress.made)

    def add(self, name: int, cases: list[Case]) -> None:
        if cases and (progress := self.jobs.get(name)):
            progress.cases.update((case.case_id, case) for case in cases)
            progress.made += len(cases)
            progress.ready += len(cases)
            numbers = sum(len(case.values) + len(case.draws) for case in cases)
            progress.row_bytes = ROW_BYTES + VALUE_BYTES * numbers // len(cases)
            keys = [(name, case.case_id) for case in cases]
            if progress.job.way.checks_setup:  # It must not wait for a long campaign's cases.
                self._ready.extendleft(reversed(keys))
            else:
                self._ready.extend(keys)

    def deal(self, wanted: int, held: int, workers: int) -> list[Order]:
        """Top up a worker that holds `held`, never past an even share: so chunks end small."""
        share = math.ceil((len(self._ready) + self._held) / workers)
        count = min(min(wanted, share) - held, len(self._ready))
        if self._ready and self.jobs[self._ready[0][0]].job.way.checks_setup:
            # It needs no free lane, and is shared out evenly so that it ends soon.
            count = math.ceil(self.jobs[self._ready[0][0]].ready / workers)
        keys = [self._ready.popleft() for _ in range(count)]
        for name, _ in keys:
            self.jobs[name].ready -= 1
        return self._orders(keys)

    def deal_suspect(self) -> Order:
        return self._orders([self._suspects.popleft()])[0]

    def count_loss(self, keys: Collection[Key], play_plain: bool = False) -> list[Key]:
        """Any of these cases may have killed their worker. Returns those now known to do so."""
        guilty = []
        for name, case_id in keys:
            if progress := self.jobs.get(name):
                progress.losses[case_id] += 1
                if play_plain:
                    progress.for_plain.add(case_id)
                if progress.losses[case_id] >= LOSSES_BEFORE_BLAME:
                    guilty.append((name, case_id))
        return guilty

    def take_back(self, keys: Collection[Key]) -> None:
        """Queue a lost worker's cases again, at the front, since later results wait for them."""
        self._held -= len(keys)
        for key in sorted(keys, reverse=True):
            if not (progress := self.jobs.get(key[0])):
                continue
            if progress.losses[key[1]] >= LOSSES_BEFORE_ISOLATION:
                self._suspects.appendleft(key)
            else:
                self._ready.appendleft(key)
                progress.ready += 1

    def finish(self, finished: list[tuple[Key, Outcome]]) -> bool:
        """Record outcomes. True if that completes a job or a delivery."""
        self._held -= len(finished)
        for (name, case_id), outcome in finished:
            if progress := self.jobs.get(name):
                progress.outcomes[case_id] = outcome
                if outcome.verdict == FAIL:
                    progress.failing.add(case_id)
                if progress.losses:
                    progress.losses.pop(case_id, None)
                    progress.for_plain.discard(case_id)
        names = {name for (name, _), _ in finished if name in self.jobs}
        return sum(self._release(name) for name in names) > 0 or self.has_delivery

    def collect(self) -> dict[int, list[Row]]:
        """Released rows. The end of a hang releases very many, which go in several deliveries."""
        most, waiting = max(LARGEST_DELIVERY, self.demand), self._outbox
        self._outbox = {name: rows[most:] for name, rows in waiting.items() if len(rows) > most}
        self._uncollected = sum(map(len, self._outbox.values()))
        return {name: rows[:most] for name, rows in waiting.items()}

    def _orders(self, keys: list[Key]) -> list[Order]:
        self._held += len(keys)
        orders: list[Order] = []
        for key in keys:
            progress = self.jobs[key[0]]
            assert progress.source
            values = progress.cases[key[1]].values
            way = progress.job.way
            if way is Way.FASTEST and key[1] in progress.for_plain:
                way = Way.PLAIN
            orders.append((key, progress.job.setup, way, values, progress.source.summarise))
        return orders

    def _release(self, name: int) -> bool:
        progress = self.jobs[name]
        assert progress.source
        while (outcome := progress.outcomes.pop(progress.released, None)) is not None:
            self._outbox.setdefault(name, []).append(
                (progress.cases.pop(progress.released), outcome)
            )
            progress.source.tell(outcome)
            progress.failing.discard(progress.released)
            progress.released += 1
            self._uncollected += 1
        if is_complete := progress.released == progress.job.stop_id:
            del self.jobs[name]
        return is_complete
