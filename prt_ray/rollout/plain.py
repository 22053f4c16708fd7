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


class PlainLoop:
    def __init__(self, stage: Stage, **env_args: Any) -> None:
        self._stage, self._env_args = stage, env_args
        self._made: tuple[gym.Env, Recorder] | None = None

    def play(self, request: Request, watch: Callable[[gym.Env], None] | None = None) -> Outcome:
        """Play one case. `watch` sees the environment at the start and after each step."""
        stage, started = self._stage, time.perf_counter()
        try:
            with deadline(stage.campaign.case_timeout):
                env, recorder = self._made = self._made or stage.make_env(**self._env_args)
                recorder.cue(stage.setup.domain.decode(request.values), request.max_steps)
                policy = stage.agent.policy()
                observation, _ = env.reset(seed=stage.campaign.exec_seed)
                terminated = truncated = False
                while True:
                    if watch:
                        watch(env)
                    if terminated or truncated:
                        break
                    observation, _, terminated, truncated, _ = env.step(policy(observation))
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
