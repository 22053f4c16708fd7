"""The lockstep loop: one policy call for all lanes, and a lane refilled as soon as it ends."""

import logging
import time
from collections import deque

import numpy as np

from prt_ray.agents.lanes import LanePolicy, OneForEach
from prt_ray.records import Outcome
from prt_ray.rollout.deadline import LONGEST_SHARE
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.outcomes import judge
from prt_ray.subjects.lanes import Lanes

log = logging.getLogger(__name__)

Ending = tuple[Request, Outcome | None]
"""No outcome means that something went wrong, and the plain loop must say what."""


class LockstepLoop:
    """Without a `policy` for all lanes, each episode gets the agent's ordinary one."""

    def __init__(self, loaded: LoadedSetup, lanes: Lanes, policy: LanePolicy | None) -> None:
        self._loaded, self.lanes = loaded, lanes
        self._policy = policy or OneForEach(loaded.agent.policy)
        self.width = lanes.width
        self._free = list(reversed(range(lanes.width)))
        self._playing: dict[int, tuple[Request, float]] = {}
        self._live: np.ndarray | None = None
        # Runs at each lane's share of the time, so an episode's duration is a difference on it.
        self._clock = 0.0

    @property
    def is_busy(self) -> bool:
        return bool(self._playing)

    def step(self, waiting: deque[Request]) -> list[Ending]:
        """Fill free lanes from `waiting`, step every lane once, and return what ended."""
        started = time.perf_counter()
        endings = self._refill(waiting) if waiting and self._free else []
        if not self._playing:
            return endings
        if self._live is None:
            self._live = np.array(sorted(self._playing))
        live, seen = self._live, self.lanes.observations
        actions = self._policy.act(live, seen if len(live) == self.width else seen[live])
        ended = self.lanes.step(live, actions)
        self._clock += (time.perf_counter() - started) / len(live)
        return endings + [self._finish(lane) for lane in ended]

    def drop_slower_than(self, seconds: float) -> list[Ending]:
        slow = [lane for lane in self._playing if self._seconds(lane) > seconds]
        return [(self._release(lane), None) for lane in slow]

    def _seconds(self, lane: int) -> float:
        return max(self._clock - self._playing[lane][1], self.lanes.seconds(lane))

    def _refill(self, waiting: deque[Request]) -> list[Ending]:
        broken: list[Ending] = []
        while waiting and self._free:
            lane, request = self._free.pop(), waiting.popleft()
            self._playing[lane], self._live = (request, self._clock), None
            try:
                case = self._loaded.setup.domain.decode(request.values)
                self.lanes.start(lane, case, request.max_steps)
                self._policy.start(lane)
            except (Exception, SystemExit) as error:
                log.info("Case %s raised %r in its lane, and is played again.", request.key, error)
                broken.append((self._release(lane), None))
        return broken

    def _finish(self, lane: int) -> Ending:
        request, since = self._playing[lane]
        if self._seconds(lane) > LONGEST_SHARE * self._loaded.campaign.case_timeout:
            log.info("Case %s may be too slow for the plain loop, which decides.", request.key)
            return self._release(lane), None
        try:
            subject, episode = self.lanes.subject(lane), self.lanes.episode(lane)
            outcome = judge(subject, self._loaded.campaign, episode, request, self._clock - since)
        except (Exception, SystemExit) as error:
            log.info("Case %s raised %r in its lane, and is played again.", request.key, error)
            outcome = None
        return self._release(lane), outcome

    def _release(self, lane: int) -> Request:
        self._free.append(lane)
        self._live = None
        return self._playing.pop(lane)[0]
