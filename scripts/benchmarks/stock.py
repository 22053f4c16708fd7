"""The baselines of the rollouts: stock Gymnasium, MuJoCo and SB3, as a careful user writes them."""

import itertools
import pickle
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np

from prt_ray import Subject

Predict = Callable[[np.ndarray], np.ndarray]
Cases = list[dict[str, Any]]

WARM_UP_STEPS = 20
"""A forked process is slow until it has copied the pages that it writes to."""


def load(folder: Path) -> Predict:
    from stable_baselines3 import PPO

    with warnings.catch_warnings(action="ignore"):
        model = PPO.load(folder / "model.zip", device="cpu")
    scaler = pickle.loads((folder / "vecnormalize.pkl").read_bytes())
    return lambda seen: model.predict(scaler.normalize_obs(seen), deterministic=True)[0]


class FromCases(gym.Wrapper):
    """Starts each episode from the next case."""

    def __init__(self, subject: Subject, cases: Cases, first: int = 0) -> None:
        with warnings.catch_warnings(action="ignore"):
            super().__init__(gym.make(subject.env_id, disable_env_checker=True))
        self._subject, self._cases = subject, itertools.cycle(cases[first:] + cases[:first])

    def reset(self, **_: Any) -> tuple[np.ndarray, dict]:
        return self._subject.reset(self.env, next(self._cases), 42), {}


class WithoutInfo(FromCases):
    """Vector environments would pickle and merge each step's info, which nobody reads."""

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict]:
        return *self.env.step(action)[:4], {}


def plain_rate(env: gym.Env, predict: Predict, seconds: float) -> float:
    """Steps a second, over whole episodes."""
    steps, started = 0, time.perf_counter()
    while time.perf_counter() - started < seconds:
        observation, terminated, truncated = env.reset()[0], False, False
        while not (terminated or truncated):
            observation, _, terminated, truncated, _ = env.step(predict(observation))
            steps += 1
    return steps / (time.perf_counter() - started)


def vector_rate(envs: Any, predict: Predict, seconds: float) -> float:
    """Steps a second with every environment always busy, for SB3's or Gymnasium's kind."""
    first = envs.reset()
    observations = first[0] if isinstance(first, tuple) else first
    for _ in range(WARM_UP_STEPS):
        observations = envs.step(predict(observations))[0]
    steps, started = 0, time.perf_counter()
    while time.perf_counter() - started < seconds:
        observations = envs.step(predict(observations))[0]
        steps += envs.num_envs
    return steps / (time.perf_counter() - started)


def physics_seconds(env: gym.Env, actions: np.ndarray) -> float:
    """The time of the two MuJoCo calls alone, replaying the next case's actions."""
    env.reset()
    robot = env.unwrapped
    model, data, controls = robot.model, robot.data, robot.data.ctrl
    started = time.perf_counter()
    for action in actions:
        controls[:] = action
        mujoco.mj_step(model, data, robot.frame_skip)
        mujoco.mj_rnePostConstraint(model, data)
    return time.perf_counter() - started
