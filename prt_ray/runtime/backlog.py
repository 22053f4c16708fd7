"""The central actor's books: cases made, dealt, lost and finished, and their way back in order."""

import math
from collections import deque
from dataclasses import dataclass, field

from prt_ray.generators.sources import Source
from prt_ray.records import Case, Outcome, Row
from prt_ray.runtime.messages import Job
from prt_ray.runtime.worker import Key, Order

LEAST_READY = 256
LEAST_WINDOW = 20_000
"""Results wait behind a slow case; past this many, generation waits too."""
DELIVERY = 2000
"""This many rows go to the driver at once. If it falls behind, generation waits for it."""


@dataclass
class JobProgress:
    """One job's progress."""

    job: Job
    made: int
    released: int
    source: Source | None = None
    ready: int = 0
    batch: int = 1
    cases: dict[int, Case] = field(default_factory=dict)
    outcomes: dict[int, Outcome] = field(default_factory=dict)


class Backlog:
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
        self.jobs[name] = JobProgress(job, made=job.first_id, released=job.first_id)

    def close(self, name: int) -> None:
        if self.jobs.pop(name, None):
            self._ready = deque(key for key in self._ready if key[0] != name)
            self._suspects = deque(key for key in self._suspects if key[0] != name)

    @property
    def has_cases(self) -> bool:
        return bool(self._ready or self._suspects)

    @property
    def has_suspects(self) -> bool:
        return bool(self._suspects)

    @property
    def learns(self) -> bool:
        """Whether any job's cases wait for its results."""
        return any(progress.job.lag for progress in self.jobs.values())

    @property
    def useful_workers(self) -> int:
        left = [(it.job.stop_id - it.released, it.job.lag) for it in self.jobs.values()]
        return sum(min(cases, lag or cases) for cases, lag in left)

    def room(self, name: int) -> int:
        """How many cases the job may generate now."""
        if self._uncollected >= max(DELIVERY, self.demand):
            return 0
        progress = self.jobs[name]
        share = math.ceil(max(LEAST_READY, 2 * self.demand) / len(self.jobs))
        # Refilled from half empty, so that cases are made in batches.
        queue = share - progress.ready if progress.ready <= share // 2 else 0
        window = max(LEAST_WINDOW, 8 * self.demand)
        last = min(
            progress.job.stop_id, progress.released + min(window, progress.job.lag or window)
        )
        return min(queue, last - progress.made)

    def add(self, name: int, cases: list[Case]) -> None:
        if progress := self.jobs.get(name):
            progress.cases.update((case.case_id, case) for case in cases)
            progress.made += len(cases)
            progress.ready += len(cases)
            self._ready.extend((name, case.case_id) for case in cases)

    def deal(self, wanted: int, held: int, workers: int) -> list[Order]:
        """Top up a worker that holds `held`, never past an even share: so chunks end small."""
        share = math.ceil((len(self._ready) + self._held) / workers)
        count = min(min(wanted, share) - held, len(self._ready))
        keys = [self._ready.popleft() for _ in range(count)]
        for name, _ in keys:
            self.jobs[name].ready -= 1
        return self._orders(keys)

    def deal_suspect(self) -> Order:
        return self._orders([self._suspects.popleft()])[0]

    def take_back(self, keys: set[Key]) -> None:
        """Their worker was lost, and any of them may be the cause."""
        self._held -= len(keys)
        self._suspects.extend(key for key in sorted(keys) if key[0] in self.jobs)

    def finish(self, finished: list[tuple[Key, Outcome]]) -> bool:
        """Record outcomes. True if that completes a job or a delivery."""
        self._held -= len(finished)
        for (name, case_id), outcome in finished:
            if progress := self.jobs.get(name):
                progress.outcomes[case_id] = outcome
        names = {name for (name, _), _ in finished if name in self.jobs}
        return sum(self._release(name) for name in names) > 0 or self._uncollected >= DELIVERY

    def collect(self) -> dict[int, list[Row]]:
        rows, self._outbox, self._uncollected = self._outbox, {}, 0
        return rows

    def _orders(self, keys: list[Key]) -> list[Order]:
        self._held += len(keys)
        orders: list[Order] = []
        for key in keys:
            progress = self.jobs[key[0]]
            assert progress.source
            values = progress.cases[key[1]].values
            orders.append(
                (key, progress.job.setup, progress.job.plain, values, progress.source.summarise)
            )
        return orders

    def _release(self, name: int) -> bool:
        progress = self.jobs[name]
        assert progress.source
        while (outcome := progress.outcomes.pop(progress.released, None)) is not None:
            self._outbox.setdefault(name, []).append(
                (progress.cases.pop(progress.released), outcome)
            )
            progress.source.tell(outcome)
            progress.released += 1
            self._uncollected += 1
        if is_complete := progress.released == progress.job.stop_id:
            del self.jobs[name]
        return is_complete
