"""Steps a second through a whole launch, against stock loops on the same cases."""

import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from itertools import cycle
from pathlib import Path
from statistics import mean
from typing import Any

import gymnasium as gym
from support import setup_of

from benchmarks import Ratio, Repeat, stock
from benchmarks.launching import timed_launch
from prt_ray import agents
from prt_ray.generators import sources
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.self_check import self_check
from prt_ray.setup import Setup

SMALL = {"cartpole": 6000, "lunar-lander": 768, "mountain-car": 4000, "hopper": 1000}
"""The cases of a launch, enough for some ten seconds."""
HUMANOID_CASES = 64
REPLAYED_CASES = 16
BASELINE_S, TUNING_S = 5.0, 1.0

Rate = Callable[[float], float]
"""Runs a baseline for so many seconds, and returns its steps a second."""


def humanoid() -> Repeat:
    settings = {"generator": "random", "cases": HUMANOID_CASES}
    setup = setup_of("humanoid", **settings)
    cases, predict = _cases(setup)[:REPLAYED_CASES], stock.load(agents.bundled("humanoid"))
    requests = [Request(i, list(case.values()), _actions) for i, case in enumerate(cases)]
    played = self_check(LoadedSetup(setup))[0].play(requests)
    trajectories = [played[i].summary for i in range(len(cases))]

    def repeat() -> list[Ratio]:
        # A shared machine's speed drifts by more than these margins, so the three take short turns.
        replayed, looped = (stock.FromCases(setup.subject, cases) for _ in range(2))
        episodes = cycle(trajectories)
        physics_s: list[float] = []
        plain_s: list[float] = []

        def baselines() -> None:
            actions = next(episodes)
            physics_s.append(stock.physics_seconds(replayed, actions) / len(actions))
            if len(physics_s) % 4 == 1:
                plain_s.append(1 / stock.plain_rate(looped, predict, 0.1))

        run = timed_launch("humanoid", 1, baselines, **settings)
        physics, plain = 1 / mean(physics_s), 1 / mean(plain_s)
        return [
            Ratio("Humanoid, one worker / plain loop", run.steps_per_s, plain, "steps/s"),
            Ratio("Humanoid, one worker / physics alone", run.steps_per_s, physics, "steps/s"),
            Ratio("Humanoid, start-up / playing", run.start_up_s, run.playing_s, "s"),
        ]

    return repeat


def two_workers() -> Repeat:
    from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

    settings = {"generator": "random", "cases": 2 * HUMANOID_CASES}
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
        folder = _briefly_trained_hopper(Path(scratch.name))
        settings |= {"subject": "mujoco", "env": "Hopper-v5", "agent": str(folder)}
    else:
        folder = agents.bundled(subject)
    setup, predict = setup_of(**settings), stock.load(folder)
    cases = _cases(setup)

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


def _cases(setup: Setup) -> stock.Cases:
    source = sources.generated(setup.campaign, setup.domain, None, sources.History())
    return [setup.domain.decode(case.values) for case in source.take(setup.campaign.cases)]


def _actions(_: object, episode: Any) -> Any:
    return episode.actions.astype(float)


def _envs(setup: Setup, size: int) -> list[Callable[[], gym.Env]]:
    cases = _cases(setup)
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


def _briefly_trained_hopper(folder: Path) -> Path:
    """No Hopper agent is bundled, and speed does not need a good one."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    with warnings.catch_warnings(action="ignore"):
        env = VecNormalize(make_vec_env("Hopper-v5", 8, seed=0))
        model = PPO("MlpPolicy", env, n_steps=256, batch_size=256, seed=0, device="cpu")
        model.learn(8192).save(folder / "model.zip")
    env.save(folder / "vecnormalize.pkl")
    return folder
