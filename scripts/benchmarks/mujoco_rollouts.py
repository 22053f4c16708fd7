"""One worker on MuJoCo robots, against the physics alone and across agent formats."""

import tempfile
import time
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from statistics import mean
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
from support import loaded_setup

from benchmarks import Ratio, Repeat, stock
from benchmarks.agents import briefly_trained, exported
from benchmarks.launching import timed_launch
from benchmarks.rollouts import cases_of
from prt_ray import agents
from prt_ray.rollout.case_env import CaseEnv
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.subjects.mujoco_env.locomotion import Locomotion
from prt_ray.subjects.simulators import without_timers
from prt_ray.subjects.vary import physics

DISTURBED = {"push": [0, 1], "push_step": [50, 100], "friction": [0.7, 1.3], "action_delay": [0, 1]}
ROBOTS: dict[str, dict[str, Any]] = {
    "humanoid": {"subject": "humanoid", "cases": 64},
    "humanoid-disturbed": {
        "subject": "humanoid",
        "vary": DISTURBED,
        "max_steps": 250,
        "cases": 192,
    },
    "walker2d": {"env": "Walker2d-v5", "cases": 512},
    "ant": {"env": "Ant-v5", "cases": 78, "max_steps": 400},
    "half-cheetah": {"env": "HalfCheetah-v5", "min_return": 0, "cases": 256},
    "xml-file": {"env": "Walker2d-v5", "cases": 512},
}
"""The settings of a launch that plays for some ten seconds or more."""
HOPPER_CASES, REPLAYED_CASES, LEAST_REPLAY_S = 1024, 8, 0.3


class BarePhysics:
    """Replays the controls of a setup's first cases, with nothing but MuJoCo's own calls."""

    def __init__(self, loaded: LoadedSetup) -> None:
        self._loaded, self._env = loaded, CaseEnv(loaded)
        cases = [list(case.values()) for case in cases_of(loaded.setup)[:REPLAYED_CASES]]
        self._episodes = cycle([(case, *self._recorded(case)) for case in cases])
        self.steps, self.seconds = 0, 0.0

    def replay(self) -> None:
        until = self.seconds + LEAST_REPLAY_S
        while self.seconds < until:
            self._replay(*next(self._episodes))

    def _recorded(self, case: list[float]) -> tuple[list[np.ndarray], np.ndarray]:
        """Each step's controls, and the final positions."""
        seen = []

        def watch(env: Any, _: bool) -> None:
            seen.append((env.unwrapped.data.ctrl.copy(), env.unwrapped.data.qpos.copy()))

        PlainLoop(self._loaded).play(Request(0, case), watch)
        return [controls for controls, _ in seen[1:]], seen[-1][1]

    def _replay(self, case: list[float], controls: list[np.ndarray], final: np.ndarray) -> None:
        conditions = self._loaded.setup.conditions(case)
        self._env.start(conditions, len(controls))
        robot: Any = self._env.env.unwrapped
        model, data, ctrl = robot.model, robot.data, robot.data.ctrl
        described = self._loaded.campaign.robot
        frames = described.substeps if described else robot.frame_skip
        # The lanes skip this call where nothing reads its result, so the baseline does too.
        reads_forces = not described and Locomotion(robot).reads_contact_forces
        push_step = conditions.varied.get("push_step")
        with without_timers():
            started = time.perf_counter()
            for step, values in enumerate(controls):
                if step == push_step:
                    physics.push(model, data.qvel, conditions.varied)
                ctrl[:] = values
                mujoco.mj_step(model, data, frames)
                if reads_forces:
                    mujoco.mj_rnePostConstraint(model, data)
            self.seconds += time.perf_counter() - started
        self.steps += len(controls)
        assert np.array_equal(data.qpos, final), "the baseline played another trajectory"


def settings_of(name: str, folder: Path) -> dict[str, Any]:
    settings = ROBOTS[name] | {"generator": "random"}
    if "env" in settings:
        settings["agent"] = str(briefly_trained(settings["env"], folder))
    if name == "xml-file":
        stock_model = Path(gym.make(settings["env"]).unwrapped.fullpath).read_text()
        (folder / "mine.xml").write_text(stock_model.replace('gear="100"', 'gear="80"'))
        settings["env_args"] = {"xml_file": str(folder / "mine.xml")}
    return settings


def against_physics(name: str) -> Repeat:
    scratch = tempfile.TemporaryDirectory()
    return launch_against_physics(name, settings_of(name, Path(scratch.name)), scratch)


def launch_against_physics(name: str, settings: dict[str, Any], scratch: object = None) -> Repeat:
    loaded = loaded_setup(**settings)
    bare = BarePhysics(loaded)
    plain_rates = _plain_rates(loaded) if name == "humanoid" else None

    def repeat(_keep: object = scratch) -> list[Ratio]:
        # A shared machine's speed drifts by more than these margins, so they take short turns.
        bare.steps, bare.seconds = 0, 0.0
        plain: list[float] = []

        def baselines() -> None:
            bare.replay()
            if plain_rates and bare.seconds > 4 * len(plain):
                plain.append(next(plain_rates))

        run = timed_launch(workers=1, interlude=baselines, **settings)
        rates = {"physics alone": bare.steps / bare.seconds}
        rates |= {"plain loop": 1 / mean(1 / rate for rate in plain)} if plain else {}
        return [
            Ratio(f"{name}, one worker / {baseline}", run.steps_per_s, rate, "steps/s")
            for baseline, rate in rates.items()
        ]

    return repeat


def _plain_rates(loaded: LoadedSetup) -> Iterator[float]:
    env = stock.FromCases(loaded.subject, cases_of(loaded.setup))
    predict = stock.load(agents.bundled("humanoid"))
    while True:
        yield stock.plain_rate(env, predict, 0.1)


def formats() -> Repeat:
    scratch = tempfile.TemporaryDirectory()
    source = briefly_trained("Hopper-v5", Path(scratch.name, "SB3"))
    copies = {
        kind: exported(source, source.with_name(kind), kind) for kind in ("ONNX", "TorchScript")
    }
    settings = {"env": "Hopper-v5", "generator": "random", "cases": HOPPER_CASES}

    def repeat(_keep: object = scratch) -> list[Ratio]:
        usual, *others = (
            timed_launch(None, 1, agent=str(folder), **settings).steps_per_s
            for folder in (source, *copies.values())
        )
        return [
            Ratio(f"Hopper from {kind} / from an SB3 zip", rate, usual, "steps/s")
            for kind, rate in zip(copies, others, strict=True)
        ]

    return repeat
