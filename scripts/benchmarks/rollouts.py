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
BASELINE_S, TUNING_S = 4.0, 2.0


def humanoid() -> Repeat:
    settings = {"generator": "random", "cases": HUMANOID_CASES}
    setup = setup_of("humanoid", **settings)
    cases, predict = _cases(setup), stock.load(agents.bundled("humanoid"))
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
    from stable_baselines3.common.vec_env import SubprocVecEnv

    settings = {"generator": "random", "cases": 2 * HUMANOID_CASES}
    setup, predict = setup_of("humanoid", **settings), stock.load(agents.bundled("humanoid"))
    kinds = {
        "SubprocVecEnv": partial(SubprocVecEnv, start_method="fork"),
        "AsyncVectorEnv": partial(gym.vector.AsyncVectorEnv, copy=False, context="fork"),
    }
    name, rate = _best_vector(setup, predict, kinds, (2, 4, 8, 16, 32, 64))

    def repeat() -> list[Ratio]:
        ours = timed_launch("humanoid", 2, **settings).steps_per_s
        return [Ratio(f"Humanoid, two workers / {name}", ours, rate(2 * BASELINE_S), "steps/s")]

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
    name, rate = _best_vector(setup, predict, {"DummyVecEnv": DummyVecEnv}, (16, 64, 256))

    def repeat(_keep: object = scratch) -> list[Ratio]:
        run = timed_launch(None, 1, **settings)
        length = run.results["steps"].to_numpy().mean()
        plain = stock.plain_rate(stock.FromCases(setup.subject, _cases(setup)), predict, 2.0)
        return [
            Ratio(f"{subject} / {baseline}", run.steps_per_s / length, steps / length, "episodes/s")
            for baseline, steps in ((name, rate(2 * BASELINE_S)), ("plain loop", plain))
        ]

    return repeat


def _cases(setup: Setup) -> stock.Cases:
    source = sources.generated(setup.campaign, setup.domain, None, sources.History())
    return [setup.domain.decode(case.values) for case in source.take(setup.campaign.cases)]


def _actions(_: object, episode: Any) -> Any:
    return episode.actions.astype(float)


def _best_vector(
    setup: Setup, predict: stock.Predict, kinds: dict[str, Callable], sizes: tuple[int, ...]
) -> tuple[str, Callable[[float], float]]:
    """The fastest kind and size in a short trial, and a function that measures it."""
    cases = _cases(setup)

    def rate(kind: str, size: int, seconds: float) -> float:
        envs = kinds[kind](
            [partial(stock.WithoutInfo, setup.subject, cases, i) for i in range(size)]
        )
        try:
            return stock.vector_rate(envs, predict, seconds)
        finally:
            envs.close()

    kind, size = max(((k, s) for k in kinds for s in sizes), key=lambda it: rate(*it, TUNING_S))
    return f"{kind} of {size}", partial(rate, kind, size)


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
