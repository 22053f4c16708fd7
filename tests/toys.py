"""Cheap custom subjects with known answers, and some that misbehave."""

import ctypes
import hashlib
import os
import random
import signal
import time

import gymnasium as gym
import numpy as np

from prt_ray import Categorical, Integer, Real, Subject


def agent(observation):
    return 0


class Echo(gym.Env):
    """Shows its state for three steps."""

    action_space = gym.spaces.Discrete(2)

    def __init__(self, size):
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (size,), np.float64)
        self.state = np.zeros(size)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.state, {}

    def step(self, action):
        return self.state, float(self.state.sum()), False, False, {}


class Corner(Subject):
    """Fails where `a` and `b` are both high. An episode takes `sleep` seconds."""

    domain = {"a": Real(0, 1), "b": Real(0, 1)}
    max_steps = 3

    def __init__(self, sleep=0.0):
        self.sleep = sleep

    def make_env(self, **_):
        return Echo(len(self.domain))

    def reset(self, env, case, seed):
        time.sleep(self.sleep)
        env.state = np.array(
            [v if not isinstance(v, str) else len(v) for v in case.values()], float
        )
        return env.reset(seed=seed)[0]

    def failure(self, episode):
        return "in the corner" if self.margin(episode) < 0 else None

    def margin(self, episode):
        return 0.8 - min(episode.case["a"], episode.case["b"])


class Triangle(Corner):
    def is_valid(self, case):
        return case["a"] >= case["b"]


class Wide(Corner):
    domain = {f"x{i}": Real(0, 1) for i in range(16)}


class Impossible(Corner):
    def is_valid(self, case):
        return False


class Mixed(Corner):
    domain = Corner.domain | {
        "gear": Integer(1, 5),
        "road": Categorical(["dry", "wet", "black ice"]),
        "load": Categorical([0.5, 2.0, 10.0]),
    }

    def failure(self, episode):
        case = episode.case
        return type(case["gear"]) is int and (case["gear"], case["road"]) == (5, "black ice")


class Troubled(Corner):
    """Misbehaves in the way that `how` names."""

    domain = Corner.domain | {
        "how": Categorical(["well", "raise", "exit", "nan", "sleep", "lock up", "crash"])
    }

    def is_valid(self, case):
        return case["how"] == "well"  # the others are played from a file

    def reset(self, env, case, seed):
        match case["how"]:
            case "raise":
                raise ValueError("no such state")
            case "exit":
                raise SystemExit(1)
            case "nan":
                case["a"] = float("nan")
            case "sleep":
                time.sleep(1000)
            case "lock up":  # as compiled code does: deaf to signals, and holding the GIL
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
                while True:
                    ctypes.PyDLL(None).sleep(1000)
            case "crash":
                os._exit(1)
        return super().reset(env, case, seed)


class Broken(Corner):
    def reset(self, env, case, seed):
        raise KeyError("a typo")


class Moody(Corner):
    def reset(self, env, case, seed):
        return super().reset(env, case | {"a": random.random()}, seed)


class Deaf(Corner):
    def reset(self, env, case, seed):
        return env.reset(seed=seed)[0]

    def margin(self, episode):
        return 1.0


class Planted(Corner):
    """Fails in a box in 3 of its 20 dimensions."""

    domain = {f"d{i}": Real(-1, 1) for i in range(20)}

    def failure(self, episode):
        case = episode.case
        return case["d3"] > 0.4 and case["d11"] < -0.4 and 0.2 < case["d17"] < 0.9

    def margin(self, episode):
        return None


class Hashed(Planted):
    """Fails at isolated points."""

    def failure(self, episode):
        return hashlib.sha256(episode.observations[0].tobytes()).digest()[0] < 8


class Sleepy(Corner):
    """An episode takes 50 to 400 ms."""

    def reset(self, env, case, seed):
        time.sleep(0.05 + 0.35 * case["a"])
        return super().reset(env, case, seed)
