"""A queue of cases, played a slice of time at a time by whichever loop is fit to."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable
from enum import Enum, auto
from itertools import islice
from typing import Any

from prt_ray.records import TIMEOUT, Outcome
from prt_ray.rollout.audit import Audit
from prt_ray.rollout.control import SIDE_BY_SIDE, ControlLoop
from prt_ray.rollout.deadline import LONGEST_SHARE, STALL_SHARE, Overdue, deadline
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.lockstep import Ending, LockstepLoop
from prt_ray.rollout.plain import PlainLoop
from prt_ray.rollout.trials import DiagnosisLoop

log = logging.getLogger(__name__)

# With lanes going empty, results return this soon, since more cases may depend on them.
EARLY_RETURN_S = 0.01


class Way(Enum):
    """How a request is to be played."""

    FASTEST = auto()
    PLAIN = auto()
    CONTROL = auto()
    DIAGNOSIS = auto()

    @property
    def checks_setup(self) -> bool:
        """Whether the request is no case of the campaign, and goes before those."""
        return self in (Way.CONTROL, Way.DIAGNOSIS)


class EpisodeRunner:
    """Unfinished episodes stay in their lanes between slices, so the lanes never run dry."""

    def __init__(
        self,
        loaded: LoadedSetup,
        make_lockstep: Callable[[], LockstepLoop] | None,
        episode_s: float = 0.0,
        whole_s: float = 0.0,
    ) -> None:
        """`episode_s` is how long a sound episode is known to take, and `whole_s` an uncut one."""
        self.plain = PlainLoop(loaded)
        self._audit = Audit(loaded, self.plain, whole_s)
        timeout = loaded.campaign.case_timeout
        # How long a case may hold lockstep up. It is short, so that a hang costs little more than
        # its one time-out in the plain loop, and it grows while the cases prove to be only slow.
        self._most_patience_s = LONGEST_SHARE * timeout
        self._least_patience_s = min(
            max(STALL_SHARE * timeout, 2 * episode_s), self._most_patience_s
        )
        self._patience_s = self._least_patience_s
        self._make_lockstep = make_lockstep
        self._lockstep = make_lockstep() if make_lockstep else None
        self._control = ControlLoop(loaded, bool(make_lockstep) and loaded.is_batched)
        self._diagnosis = DiagnosisLoop(loaded)
        self._for_control: deque[Request] = deque()
        self._for_diagnosis: deque[Request] = deque()
        self._for_plain: deque[Request] = deque()
        self._for_lockstep: deque[Request] = deque()
        self._in_lockstep: dict[Any, Request] = {}

    @property
    def width(self) -> int:
        return self._lockstep.width if self._lockstep else 1

    @property
    def has_work(self) -> bool:
        queues = self._for_control, self._for_diagnosis, self._for_plain, self._in_lockstep
        return any(queues) or self._audit.has_case

    def add(self, request: Request, way: Way = Way.FASTEST) -> None:
        if way is Way.CONTROL:
            self._for_control.append(request)
        elif way is Way.DIAGNOSIS:
            self._for_diagnosis.append(request)
        elif way is Way.PLAIN or not self._lockstep:
            self._for_plain.append(request)
        else:
            self._for_lockstep.append(request)
            self._in_lockstep[request.key] = request

    def advance(self, seconds: float) -> list[tuple[Any, Outcome]]:
        """Play for about `seconds`, and return the outcomes by key.

        Raises RunHopeless if a case of the lockstep loop has another result in the plain loop.
        """
        if self._audit.has_case:
            return [self._audit.replay()]
        if self._for_control:
            return self._advance_control()
        until = time.perf_counter() + seconds
        if self._for_diagnosis:
            return _play_until(until, self._for_diagnosis, self._diagnosis)
        if not self._for_plain:
            return self._advance_lockstep(until) if self._in_lockstep else []
        finished = _play_until(until, self._for_plain, self.plain)
        if any(outcome.verdict == TIMEOUT for _, outcome in finished):
            self._patience_s = self._least_patience_s
        return finished

    def play_alone(self, request: Request, way: Way) -> Outcome:
        """Play one case now, outside the lanes."""
        if way is Way.DIAGNOSIS:
            return self._diagnosis.play(request)
        return (self._control if way is Way.CONTROL else self.plain).play(request)

    def play(self, requests: Iterable[Request], way: Way = Way.FASTEST) -> dict[Any, Outcome]:
        """Play `requests` to their ends."""
        for request in requests:
            self.add(request, way)
        outcomes: dict[Any, Outcome] = {}
        while self.has_work:
            outcomes.update(self.advance(1.0))
        return outcomes

    def _advance_control(self) -> list[tuple[Any, Outcome]]:
        some = list(islice(self._for_control, SIDE_BY_SIDE))
        outcomes = self._control.play_together(some) or [self._control.play(some[0])]
        return [(self._for_control.popleft().key, outcome) for outcome in outcomes]

    def _advance_lockstep(self, until: float) -> list[tuple[Any, Outcome]]:
        assert self._lockstep and self._make_lockstep
        loop, waiting, now = self._lockstep, self._for_lockstep, time.perf_counter()
        endings: list[Ending] = []
        started, early, earlier = now, now + EARLY_RETURN_S, 0
        try:
            with deadline(max(until - now, 0) + self._patience_s):
                while waiting or loop.is_busy:
                    earlier = len(endings)
                    endings += loop.step(waiting)
                    now = time.perf_counter()
                    if now > until or (endings and not waiting and now > early):
                        break
                if slow := loop.drop_slower_than(self._patience_s):
                    log.info("%d slow cases go from lockstep to the plain loop.", len(slow))
                    endings += slow
                    self._grow_patience()
        except (Overdue, Exception) as error:
            if isinstance(error, Overdue):
                del endings[earlier:]  # a lane may have swallowed the interruption
                self._grow_patience()
            log.info("Lockstep raised %r, so its cases are played again.", error, exc_info=True)
            # No one lane is known to be at fault, so the plain loop gets them all.
            settled = {request.key for request, _ in endings} | {r.key for r in waiting}
            endings += [(r, None) for key, r in self._in_lockstep.items() if key not in settled]
            self._lockstep = self._make_lockstep()
        for request, outcome in endings:
            del self._in_lockstep[request.key]
            if not outcome:
                self._for_plain.append(request)
        judged = [(request, outcome) for request, outcome in endings if outcome]
        released = self._audit.sample(judged, time.perf_counter() - started)
        return [(request.key, outcome) for request, outcome in released]

    def _grow_patience(self) -> None:
        self._patience_s = min(2 * self._patience_s, self._most_patience_s)


def _play_until(
    until: float, waiting: deque[Request], loop: PlainLoop | DiagnosisLoop
) -> list[tuple[Any, Outcome]]:
    """Play one request after another until that time, and at least one."""
    finished: list[tuple[Any, Outcome]] = []
    while waiting and (not finished or time.perf_counter() < until):
        request = waiting.popleft()
        finished.append((request.key, loop.play(request)))
    return finished
