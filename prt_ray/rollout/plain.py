"""The plain loop: stock Gymnasium and the agent's own `predict`. It defines every result."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import gymnasium as gym

from prt_ray.records import Outcome
from prt_ray.rollout.deadline import Overdue, deadline
from prt_ray.rollout.loaded import LoadedSetup, Request, timed_out
from prt_ray.rollout.recorder import Recorder

Watcher = Callable[[gym.Env, bool], None]
"""Sees the environment in each state of an episode, and whether that is the last."""


class PlainLoop:
    def __init__(self, loaded: LoadedSetup, **env_args: Any) -> None:
        self._loaded, self._env_args = loaded, env_args
        self._made: tuple[gym.Env, Recorder] | None = None

    def play(self, request: Request, watch: Watcher | None = None) -> Outcome:
        """Play one case. Whatever goes wrong in it becomes its outcome."""
        loaded, started = self._loaded, time.perf_counter()
        try:
            with deadline(loaded.campaign.case_timeout):
                env, recorder = self._made = self._made or loaded.make_env(**self._env_args)
                recorder.cue(loaded.setup.domain.decode(request.values), request.max_steps)
                policy = loaded.agent.policy()
                observation, _ = env.reset(seed=loaded.campaign.exec_seed)
                terminated = truncated = False
                while not (terminated or truncated):
                    if watch:
                        watch(env, False)
                    observation, _, terminated, truncated, _ = env.step(policy(observation))
                if watch:
                    watch(env, True)
                outcome = loaded.judge(recorder.episode(), request, time.perf_counter() - started)
        except Overdue:
            outcome = timed_out(loaded.campaign.case_timeout)
        except (Exception, SystemExit) as error:
            outcome = loaded.unjudged(error, time.perf_counter() - started)
        if not (loaded.reuses_envs and outcome.was_judged):
            self.close()
        return outcome

    def close(self) -> None:
        if self._made:
            with suppress(Exception):
                self._made[0].close()
        self._made = None
