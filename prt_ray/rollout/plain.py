"""The plain loop: stock Gymnasium and the agent's own `predict`. It defines every result."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import gymnasium as gym

from prt_ray.records import Outcome
from prt_ray.rollout.deadline import Overdue, deadline
from prt_ray.rollout.recorder import Recorder
from prt_ray.rollout.stage import Request, Stage, timed_out

Watcher = Callable[[gym.Env, bool], None]
"""Sees the environment in each state of an episode, and whether that is the last."""


class PlainLoop:
    def __init__(self, stage: Stage, **env_args: Any) -> None:
        self._stage, self._env_args = stage, env_args
        self._made: tuple[gym.Env, Recorder] | None = None

    def play(self, request: Request, watch: Watcher | None = None) -> Outcome:
        """Play one case. Whatever goes wrong in it becomes its outcome."""
        stage, started = self._stage, time.perf_counter()
        try:
            with deadline(stage.campaign.case_timeout):
                env, recorder = self._made = self._made or stage.make_env(**self._env_args)
                recorder.cue(stage.setup.domain.decode(request.values), request.max_steps)
                policy = stage.agent.policy()
                observation, _ = env.reset(seed=stage.campaign.exec_seed)
                terminated = truncated = False
                while not (terminated or truncated):
                    if watch:
                        watch(env, False)
                    observation, _, terminated, truncated, _ = env.step(policy(observation))
                if watch:
                    watch(env, True)
                outcome = stage.judge(recorder.episode(), request, time.perf_counter() - started)
        except Overdue:
            outcome = timed_out(stage.campaign.case_timeout)
        except (Exception, SystemExit) as error:
            outcome = stage.unjudged(error, time.perf_counter() - started)
        if not (stage.reuses_envs and outcome.was_judged):
            self.close()
        return outcome

    def close(self) -> None:
        if self._made:
            with suppress(Exception):
                self._made[0].close()
        self._made = None
