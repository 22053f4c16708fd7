"""The episodes of the control: undisturbed, and from the environment's own reset."""

import logging
import time
from collections.abc import Callable, Generator
from functools import cached_property
from typing import Any

import numpy as np

from prt_ray import limits
from prt_ray.agents.lanes import LanePolicy
from prt_ray.records import Outcome
from prt_ray.rollout.case_env import CaseEnv
from prt_ray.rollout.deadline import LONGEST_SHARE, Overdue, deadline
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.outcomes import broken, judge, timed_out
from prt_ray.subjects.vary.conditions import Conditions

log = logging.getLogger(__name__)

SIDE_BY_SIDE = 4

Steps = Generator[Any, Any, Outcome]
"""An episode that yields each observation, is sent the action, and returns its outcome."""
Act = Callable[[list[int], list[Any]], Any]
"""Takes the lanes that are playing and their observations, and gives an action for each."""


class ControlLoop:
    """A request's values are the episode's number, and the steps over which its return counts.

    With 0 for those, it counts until the campaign ends the episode. The verdict is always taken at
    the campaign's horizon. So a campaign of short episodes can be compared with the training.
    """

    def __init__(self, loaded: LoadedSetup, may_batch: bool = False) -> None:
        """`may_batch` says that episodes side by side are known to give the plain loop's bits."""
        self._loaded, self._may_batch = loaded, may_batch
        self._envs: dict[int, CaseEnv] = {}

    def play(self, request: Request) -> Outcome:
        """Play one episode alone. Whatever goes wrong in it becomes its outcome."""
        loaded, started = self._loaded, time.perf_counter()
        try:
            with deadline(loaded.campaign.case_timeout, request.key):
                policy = loaded.agent.policy()
                return self._play([request], lambda _, seen: [policy(seen[0])])[0]
        except Overdue:
            outcome = timed_out(loaded.campaign.case_timeout)
        except (Exception, SystemExit) as error:
            outcome = broken(error, loaded.setup.code.folder, time.perf_counter() - started)
            log.info("An episode of the control ended in an error:\n%s", outcome.traceback)
        self._close()
        return outcome

    def play_together(self, requests: list[Request]) -> list[Outcome] | None:
        """Play up to SIDE_BY_SIDE episodes with one call of the agent a step. None if it cannot."""
        if not (self._may_batch and (policy := self._lane_policy)):
            return None
        try:
            with deadline(LONGEST_SHARE * self._loaded.campaign.case_timeout):
                for lane in range(len(requests)):
                    policy.start(lane)
                return self._play(
                    requests, lambda live, seen: policy.act(np.array(live), np.array(seen))
                )
        except (Overdue, Exception, SystemExit) as error:
            log.info("The control raised %r, so its episodes are played alone.", error)
        self._may_batch = False
        self._close()
        return None

    @cached_property
    def _lane_policy(self) -> LanePolicy | None:
        return self._loaded.agent.lane_policy(SIDE_BY_SIDE)

    def _play(self, requests: list[Request], act: Act) -> list[Outcome]:
        episodes = [self._episode(lane, request) for lane, request in enumerate(requests)]
        seen = {lane: next(episode) for lane, episode in enumerate(episodes)}
        outcomes: dict[int, Outcome] = {}
        while live := list(seen):
            for lane, action in zip(live, act(live, list(seen.values())), strict=True):
                try:
                    seen[lane] = episodes[lane].send(action)
                except StopIteration as ended:
                    outcomes[lane] = ended.value
                    del seen[lane]
        return [outcomes[lane] for lane in range(len(requests))]

    def _episode(self, lane: int, request: Request) -> Steps:
        loaded, started = self._loaded, time.perf_counter()
        number, horizon = map(int, request.values)
        case_env, observation = self._start(lane, loaded.campaign.exec_seed + number)
        terminated = truncated = False
        while not (terminated or truncated):
            observation, _, terminated, truncated, info = case_env.env.step((yield observation))
        episode, spent_s = case_env.episode(terminated, info), time.perf_counter() - started
        outcome = judge(case_env.subject, loaded.campaign, episode, request, spent_s)
        if not terminated and loaded.max_steps <= episode.steps < horizon:
            case_env.recorder.extend(horizon)
            truncated = False
            while not (terminated or truncated):
                observation, _, terminated, truncated, _ = case_env.env.step((yield observation))
        rewards = case_env.recorder.rewards[: horizon or None]
        total = float(np.cumsum(rewards, dtype=float)[-1])
        return outcome._replace(steps=len(rewards), episode_return=total)

    def _start(self, lane: int, seed: int) -> tuple[CaseEnv, Any]:
        loaded, nominal = self._loaded, self._loaded.nominal
        case_env = self._envs[lane] = self._envs.get(lane) or CaseEnv(loaded)
        if loaded.setup.is_custom:  # Its oracle may need what its reset notes on it.
            with loaded.setup.make_env(case_env.subject) as spare:
                case_env.subject.reset(spare, dict(nominal.own), seed)
        # A wrapper may have no default for an argument that varies.
        kept = {key: value for key, value in nominal.varied.items() if key.startswith("wrappers.")}
        undisturbed = Conditions(nominal.own, kept, seed, is_own_start=True)
        return case_env, case_env.start(undisturbed, limits.STEPS)

    def _close(self) -> None:
        for case_env in self._envs.values():
            case_env.close()
