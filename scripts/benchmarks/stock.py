"""The baselines of the rollouts: stock Gymnasium, MuJoCo and SB3, as a careful user writes them.

They get each switch that a worker uses: MuJoCo's timers off, and a frozen garbage collector.
"""

import gc
import itertools
import multiprocessing
import pickle
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
from gymnasium.envs.classic_control.cartpole import CartPoleVectorEnv

from prt_ray import Subject
from prt_ray.subjects.simulators import without_timers

Predict = Callable[[np.ndarray], np.ndarray]
Cases = list[dict[str, Any]]

WARM_UP_STEPS = 20
"""A forked process is slow until it has copied the pages that it writes to."""

_UNTIL_EXIT = ExitStack()


def load(folder: Path) -> Predict:
    from stable_baselines3 import PPO

    with warnings.catch_warnings(action="ignore"):
        model = PPO.load(folder / "model.zip", device="cpu")
    scaler = pickle.loads((folder / "vecnormalize.pkl").read_bytes())
    gc.freeze()
    return lambda seen: model.predict(scaler.normalize_obs(seen), deterministic=True)[0]


class FromCases(gym.Wrapper):
    """Starts each episode from the next case."""

    def __init__(self, subject: Subject, cases: Cases, first: int = 0) -> None:
        with warnings.catch_warnings(action="ignore"):
            super().__init__(gym.make(subject.env_id, disable_env_checker=True))
        self._subject, self._cases = subject, itertools.cycle(cases[first:] + cases[:first])

    def reset(self, **_: Any) -> tuple[np.ndarray, dict]:
        if isinstance(getattr(self.unwrapped, "data", None), mujoco.MjData):
            # Done at each reset, since making any MjData switches the timers on again.
            _UNTIL_EXIT.enter_context(without_timers())
        return self._subject.reset(self.env, next(self._cases), 42), {}


class WithoutInfo(FromCases):
    """Vector environments would pickle and merge each step's info, which nobody reads."""

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict]:
        return *self.env.step(action)[:4], {}


class CartPolesFromCases(CartPoleVectorEnv):
    """Gymnasium's NumPy CartPole, with each episode started from the next case."""

    def __init__(self, cases: Cases, size: int) -> None:
        super().__init__(size)
        self._starts = itertools.cycle([list(case.values()) for case in cases])

    def reset(self, **_: Any) -> tuple[np.ndarray, dict]:
        super().reset(seed=42)
        return self._start(np.arange(self.num_envs)), {}

    def step(self, actions: np.ndarray) -> tuple[Any, ...]:
        restarting = np.flatnonzero(self.prev_done)
        observations, *rest = super().step(actions)
        return self._start(restarting) if len(restarting) else observations, *rest

    def _start(self, carts: np.ndarray) -> np.ndarray:
        self.state[:, carts] = np.transpose([next(self._starts) for _ in carts])
        return self.state.T.astype(np.float32)


def plain_rate(env: gym.Env, predict: Predict, seconds: float) -> float:
    """Steps a second, over whole episodes."""
    steps, started = 0, time.perf_counter()
    while time.perf_counter() - started < seconds:
        observation, terminated, truncated = env.reset()[0], False, False
        while not (terminated or truncated):
            observation, _, terminated, truncated, _ = env.step(predict(observation))
            steps += 1
    return steps / (time.perf_counter() - started)


def vector_rate(
    envs: Any, predict: Predict, seconds: float, when_warm: Callable[[], object] = lambda: None
) -> float:
    """Steps a second with every environment always busy, for SB3's or Gymnasium's kind."""
    with closing(envs):
        first = envs.reset()
        observations = first[0] if isinstance(first, tuple) else first
        for _ in range(WARM_UP_STEPS):
            observations = envs.step(predict(observations))[0]
        when_warm()
        steps, started = 0, time.perf_counter()
        while time.perf_counter() - started < seconds:
            observations = envs.step(predict(observations))[0]
            steps += envs.num_envs
        return steps / (time.perf_counter() - started)


def two_process_rate(make_envs: Callable[[], Any], predict: Predict, seconds: float) -> float:
    """The summed rate of two processes, each with its own vector environment and policy."""
    context = multiprocessing.get_context("fork")
    both_warm, rates = context.Barrier(2, timeout=600), context.SimpleQueue()

    def measure() -> None:
        rates.put(vector_rate(make_envs(), predict, seconds, both_warm.wait))

    processes = [context.Process(target=measure) for _ in range(2)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert not any(process.exitcode for process in processes), "a baseline process failed"
    return rates.get() + rates.get()
