"""Published robots. They are no part of the project: PRT_RAY_REFERENCE says where they are."""

import copy
import math
import time
import warnings
from itertools import cycle
from typing import Any

import mujoco
import numpy as np
from support import ROOT, loaded_setup, published_robot

from benchmarks import Ratio, Repeat
from benchmarks.launching import timed_launch
from benchmarks.mujoco_rollouts import LEAST_REPLAY_S, REPLAYED_CASES, launch_against_physics
from benchmarks.rollouts import cases_of
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.subjects.simulators import without_timers

CASES = 320


def settings_of(name: str) -> dict[str, Any]:
    model, policy = published_robot(name)
    if not policy.exists():
        raise FileNotFoundError(f"{policy} is missing. Set PRT_RAY_REFERENCE.")
    return {
        "source": str(ROOT / "configs" / "robots" / f"{name}.toml"),
        "agent": str(policy),
        "robot": {"model": str(model)},
        "generator": "random",
        "cases": CASES,
    }


def g1() -> Repeat:
    return launch_against_physics("G1 from ONNX", settings_of("g1"))


def h1() -> Repeat:
    settings = settings_of("h1")
    plain = PlainH1(loaded_setup(**settings), settings["robot"]["model"], settings["agent"])

    def repeat() -> list[Ratio]:
        plain.steps, plain.seconds = 0, 0.0
        ours = timed_launch(workers=1, interlude=plain.play, **settings).steps_per_s
        name = "H1 from TorchScript, one worker / plain loop"
        return [Ratio(name, ours, plain.steps / plain.seconds, "steps/s")]

    return repeat


class PlainH1:
    """The first cases of configs/robots/h1.toml, in a loop of MuJoCo, NumPy and torch alone."""

    def __init__(self, loaded: LoadedSetup, model: str, policy: str) -> None:
        import torch

        torch.set_num_threads(1)
        with warnings.catch_warnings(action="ignore"):
            self._policy = torch.jit.load(policy)
        self._model = mujoco.MjModel.from_xml_path(model)
        self._model.opt.timestep = 0.002
        self._data, self._friction = (
            mujoco.MjData(self._model),
            copy.copy(self._model.geom_friction),
        )
        loop, cases = PlainLoop(loaded), cases_of(loaded.setup)[:REPLAYED_CASES]
        requests = [Request(0, list(case.values()), _final_positions) for case in cases]
        self._episodes = cycle(
            zip(cases, [loop.play(each).summary for each in requests], strict=True)
        )
        self.steps, self.seconds = 0, 0.0

    def play(self) -> None:
        import torch

        until = self.seconds + LEAST_REPLAY_S
        with without_timers(), torch.inference_mode(), torch.jit.optimized_execution(False):
            while self.seconds < until:
                (case, final), started = next(self._episodes), time.perf_counter()
                self._policy.reset_memory()
                self._episode(case, lambda x: self._policy(torch.from_numpy(x)).numpy()[0])
                self.seconds += time.perf_counter() - started
                assert np.array_equal(self._data.qpos, final), "it played another trajectory"

    def _episode(self, case: dict[str, Any], policy: Any) -> None:
        model, data = self._model, self._data
        model.geom_friction[:, 0] = self._friction[:, 0] * case["friction"]
        mujoco.mj_resetData(model, data)
        default = np.array([0, 0, -0.1, 0.3, -0.2] * 2)
        kp, kd = np.array([150.0, 150, 150, 200, 40] * 2), np.array([2.0, 2, 2, 4, 2] * 2)
        qpos, qvel, ctrl = data.qpos, data.qvel, data.ctrl
        angles, speeds, seen = qpos[7:], qvel[6:], np.zeros((1, 41), np.float32)
        seen[0, 6:9] = 2 * case["command_x"], 2 * case["command_y"], 0.25 * case["command_yaw"]
        queue = [np.zeros(10)] * case["action_delay"]
        for step in range(200):
            (w, x, y, z), phase = qpos[3:7].tolist(), math.tau * 1.25 * data.time
            if (upright := 2 * (w * w + z * z) - 1) < 0.5:
                break
            seen[0, :3], seen[0, 9:19], seen[0, 19:29] = (
                0.25 * qvel[3:6],
                angles - default,
                0.05 * speeds,
            )
            seen[0, 3:6] = 2 * (w * y - x * z), -2 * (y * z + w * x), -upright
            seen[0, 39:] = math.sin(phase), math.cos(phase)
            seen[0, 29:39] = action = policy(seen)
            queue.append(action.astype(float))
            targets = default + 0.25 * queue.pop(0)
            if step == case["push_step"]:
                qvel[0] += case["push"] * math.cos(case["push_direction"])
                qvel[1] += case["push"] * math.sin(case["push_direction"])
            for _ in range(10):
                ctrl[:] = kp * (targets - angles) - kd * speeds
                mujoco.mj_step(model, data)
            self.steps += 1


def _final_positions(_: Any, episode: Any) -> np.ndarray:
    return episode.env.unwrapped.data.qpos.copy()
