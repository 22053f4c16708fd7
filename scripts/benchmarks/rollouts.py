"""Steps a second through a whole launch, against stock loops on the same cases."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
from support import setup_of

from benchmarks import Ratio, Repeat, stock
from benchmarks.agents import briefly_trained
from benchmarks.launching import timed_launch
from prt_ray import agents
from prt_ray.generators import sources
from prt_ray.setup import Setup

SMALL = {"cartpole": 6000, "lunar-lander": 768, "mountain-car": 4000, "hopper": 1000}
"""The cases of a launch, enough for some ten seconds."""
HUMANOID_CASES = 128
LAGS = [("humanoid", 96, 32, {"max_steps": 200}), ("cartpole", 500, 50, {})]
"""A subject, its cases, the lag that a launch suggests for them, and further settings."""
BASELINE_S, TUNING_S = 5.0, 1.0

Rate = Callable[[float], float]
"""Runs a baseline for so many seconds, and returns its steps a second."""


def two_workers() -> Repeat:
    from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

    settings = {"generator": "random", "cases": HUMANOID_CASES}
    setup, predict = setup_of("humanoid", **settings), stock.load(agents.bundled("humanoid"))
    subprocess_kinds = {
        "SubprocVecEnv": partial(SubprocVecEnv, start_method="fork"),
        "AsyncVectorEnv": partial(gym.vector.AsyncVectorEnv, copy=False, context="fork"),
    }

    def in_two_processes(size: int, seconds: float) -> float:
        return stock.two_process_rate(partial(DummyVecEnv, _envs(setup, size)), predict, seconds)

    baselines = [
        _best_vector(setup, predict, subprocess_kinds, (4, 16, 64)),
        _fastest({f"two DummyVecEnvs of {n}": partial(in_two_processes, n) for n in (8, 16, 64)}),
    ]

    def repeat() -> list[Ratio]:
        ours = timed_launch("humanoid", 2, **settings).steps_per_s
        return [
            Ratio(f"Humanoid, two workers / {name}", ours, rate(BASELINE_S), "steps/s")
            for name, rate in baselines
        ]

    return repeat


def small(subject: str) -> Repeat:
    from stable_baselines3.common.vec_env import DummyVecEnv

    scratch = tempfile.TemporaryDirectory()
    settings: dict[str, Any] = {"generator": "random", "cases": SMALL[subject], "subject": subject}
    if subject == "hopper":
        folder = briefly_trained("Hopper-v5", Path(scratch.name))
        settings |= {"subject": "mujoco", "env": "Hopper-v5", "agent": str(folder)}
    else:
        folder = agents.bundled(subject)
    setup, predict = setup_of(**settings), stock.load(folder)
    cases = cases_of(setup)

    def in_numpy(size: int, seconds: float) -> float:
        return stock.vector_rate(stock.CartPolesFromCases(cases, size), predict, seconds)

    sizes = (64, 256, 1024) if subject in ("cartpole", "mountain-car") else (16, 64, 256)
    baselines = [_best_vector(setup, predict, {"DummyVecEnv": DummyVecEnv}, sizes)]
    if subject == "cartpole":
        kinds = {f"CartPoleVectorEnv of {n}": partial(in_numpy, n) for n in (1024, 4096, 16384)}
        baselines.append(_fastest(kinds))

    def repeat(_keep: object = scratch) -> list[Ratio]:
        run = timed_launch(None, 1, **settings)
        length = run.results["steps"].to_numpy().mean()
        rates = {name: rate(BASELINE_S) for name, rate in baselines}
        rates["plain loop"] = stock.plain_rate(stock.FromCases(setup.subject, cases), predict, 2.0)
        return [
            Ratio(f"{subject} / {name}", run.steps_per_s / length, rate / length, "episodes/s")
            for name, rate in rates.items()
        ]

    return repeat


def lag() -> Repeat:
    """What `guided` loses in episodes a second at its default lag, on one worker."""

    def rate(subject: str, cases: int, lag: int, **settings: Any) -> float:
        run = timed_launch(subject, 1, generator="guided", cases=cases, lag=lag, **settings)
        return cases / run.playing_s

    def repeat() -> list[Ratio]:
        return [
            Ratio(f"guided on {subject}, lag 8 / lag {full}", *rates, "episodes/s")
            for subject, cases, full, settings in LAGS
            for rates in [[rate(subject, cases, each, **settings) for each in (8, full)]]
        ]

    return repeat


def cases_of(setup: Setup) -> stock.Cases:
    source = sources.generated(setup.campaign, setup.domain, None, sources.History())
    return [setup.domain.decode(case.values) for case in source.take(setup.campaign.cases)]


def _envs(setup: Setup, size: int) -> list[Callable[[], gym.Env]]:
    cases = cases_of(setup)
    return [partial(stock.WithoutInfo, setup.subject, cases, first) for first in range(size)]


def _best_vector(
    setup: Setup, predict: stock.Predict, kinds: dict[str, Callable], sizes: tuple[int, ...]
) -> tuple[str, Rate]:
    def rate(kind: str, size: int, seconds: float) -> float:
        return stock.vector_rate(kinds[kind](_envs(setup, size)), predict, seconds)

    return _fastest({f"{kind} of {n}": partial(rate, kind, n) for kind in kinds for n in sizes})


def _fastest(baselines: dict[str, Rate]) -> tuple[str, Rate]:
    """The baseline that wins a short trial, and its name."""
    name = max(baselines, key=lambda name: baselines[name](TUNING_S))
    return name, baselines[name]
