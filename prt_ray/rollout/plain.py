"""The plain loop: stock Gymnasium and the agent's own `predict`. It defines every result."""

import logging
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from prt_ray.records import Outcome
from prt_ray.rollout.case_env import CaseEnv
from prt_ray.rollout.deadline import Overdue, deadline
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.outcomes import broken, judge, timed_out

log = logging.getLogger(__name__)

Watcher = Callable[[gym.Env, bool], None]
"""Sees the environment in each state of an episode, and whether that is the last."""


class PlainLoop:
    def __init__(self, loaded: LoadedSetup, **env_args: Any) -> None:
        self._loaded, self._env_args = loaded, env_args
        self._env: CaseEnv | None = None

    def play(self, request: Request, watch: Watcher | None = None) -> Outcome:
        """Play one case. Whatever goes wrong in it becomes its outcome."""
        loaded, started = self._loaded, time.perf_counter()
        try:
            with deadline(loaded.campaign.case_timeout, request.key):
                case_env = self._env = self._env or CaseEnv(loaded, **self._env_args)
                policy = loaded.agent.policy()
                conditions = loaded.setup.conditions(request.values)
                observation, env = case_env.start(conditions, request.max_steps), case_env.env
                terminated = truncated = False
                while not (terminated or truncated):
                    if watch:
                        watch(env, False)
                    observation, _, terminated, truncated, info = env.step(policy(observation))
                if watch:
                    watch(env, True)
                episode, spent_s = case_env.episode(terminated, info), time.perf_counter() - started
                return judge(case_env.subject, loaded.campaign, episode, request, spent_s)
        except Overdue:
            outcome = timed_out(loaded.campaign.case_timeout)
        except (Exception, SystemExit) as error:
            outcome = broken(error, loaded.setup.code.folder, time.perf_counter() - started)
            log.info("Case %s ended in an error:\n%s", request.key, outcome.traceback)
        self.close()
        return outcome

    def close(self) -> None:
        if self._env:
            self._env.close()
