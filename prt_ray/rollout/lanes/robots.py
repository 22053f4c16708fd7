"""Lanes that step MuJoCo directly, and score all lanes in one pass.

Each sum keeps the order and the precision that Gymnasium's has, or the bits would differ.
"""

import ctypes
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import mujoco
import numpy as np

from prt_ray.rollout.lanes.arrays import ArrayLanes
from prt_ray.rollout.stage import SimulationError, Stage
from prt_ray.subjects.base import Episode

# All that the next step depends on, the solver's warm start included.
STATE = int(mujoco.mjtState.mjSTATE_INTEGRATION)


class RobotLanes(ArrayLanes):
    """The lanes take turns in one MjData, which so stays in the CPU's cache."""

    width = 32
    needs_contact_forces = False

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self.robot = self.env.unwrapped
        self.is_v5 = self.env.spec.version == 5
        model, data = self.robot.model, self.robot.data
        # Views, made once: each look-up on an MjData builds a new array.
        self._controls, self._warnings = data.ctrl, data.warning.number
        self._views = [part.reshape(-1) for part in self.readings(data)]
        self._read = np.zeros((self.width, sum(part.size for part in self._views)))
        self._rows = list(self._read)
        self._states = list(np.zeros((self.width, mujoco.mj_stateSize(model, STATE))))
        self._x = np.zeros(self.width)
        self._is_unstable = np.zeros(self.width, bool)

    @abstractmethod
    def readings(self, data: Any) -> list[np.ndarray]:
        """The parts of `data` that the other methods need. They get them end to end."""

    @abstractmethod
    def forward_position(self, read: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def observe(self, read: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def is_healthy(self, read: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def cost(self, read: np.ndarray, actions: np.ndarray) -> np.ndarray: ...

    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        self._is_unstable[lane] = False
        super().start(lane, case, max_steps)
        self._put_aside(lane, self.robot.model, self.robot.data)
        self._x[lane] = self.forward_position(self._read[lane : lane + 1])[0]

    def advance(self, live: np.ndarray, actions: np.ndarray) -> tuple[Any, Any, Any]:
        robot = self.robot
        model, data, frames = robot.model, robot.data, robot.frame_skip
        with _without_profiling():
            for lane, action in zip(live.tolist(), actions.astype(float), strict=True):
                mujoco.mj_setState(model, data, self._states[lane], STATE)
                self._controls[:] = action
                mujoco.mj_step(model, data, frames)
                if self.needs_contact_forces:
                    mujoco.mj_rnePostConstraint(model, data)
                self._put_aside(lane, model, data)
        read = self._read if len(live) == self.width else self._read[live]
        x, healthy = self.forward_position(read), self.is_healthy(read)
        speed = (x - self._x[live]) / robot.dt
        self._x[live] = x
        # Version 4 pays the healthy reward on the fatal step too.
        alive = healthy * robot._healthy_reward if self.is_v5 else robot._healthy_reward
        rewards = robot._forward_reward_weight * speed + alive - self.cost(read, actions)
        return self.observe(read), rewards, ~healthy | self._is_unstable[live]

    def episode(self, lane: int) -> Episode:
        if self._is_unstable[lane]:
            raise SimulationError("the simulation went unstable")
        return super().episode(lane)

    def _put_aside(self, lane: int, model: Any, data: Any) -> None:
        mujoco.mj_getState(model, data, self._states[lane], STATE)
        np.concatenate(self._views, out=self._rows[lane])
        if np.count_nonzero(self._warnings):
            self._is_unstable[lane], self._warnings[:] = True, 0


class HumanoidLanes(RobotLanes):
    needs_contact_forces = True

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._observed = self.observations.shape[1]
        self._masses = self.robot.model.body_mass
        self._mass = self._masses.sum()

    def readings(self, data: Any) -> list[np.ndarray]:
        # Version 5 leaves the world body and the root's forces out.
        body, joint = (1, 6) if self.is_v5 else (0, 0)
        inertial = [data.cinert[body:], data.cvel[body:]]
        forces = [data.qfrc_actuator[joint:], data.cfrc_ext[body:]]
        scored = [data.xipos, data.cfrc_ext] if self.is_v5 else [data.xipos]
        return [data.qpos[2:], data.qvel, *inertial, *forces, *scored]

    def forward_position(self, read: np.ndarray) -> np.ndarray:
        bodies = len(self._masses)
        centres = read[:, self._observed : self._observed + 3 * bodies].reshape(-1, bodies, 3)
        return np.einsum("b,kbj->kj", self._masses, centres)[:, 0] / self._mass

    def observe(self, read: np.ndarray) -> np.ndarray:
        return read[:, : self._observed]

    def is_healthy(self, read: np.ndarray) -> np.ndarray:
        return _within(read[:, 0], self.robot._healthy_z_range)

    def cost(self, read: np.ndarray, actions: np.ndarray) -> np.ndarray:
        robot = self.robot
        control = robot._ctrl_cost_weight * np.square(actions, dtype=float).sum(axis=1)
        if not self.is_v5:
            return control
        forces = read[:, -6 * len(self._masses) :]
        contact = robot._contact_cost_weight * np.square(forces).sum(axis=1)
        return control + np.minimum(contact, robot._contact_cost_range[1])


class HopperLanes(RobotLanes):
    def readings(self, data: Any) -> list[np.ndarray]:
        return [data.qpos, data.qvel]

    def forward_position(self, read: np.ndarray) -> np.ndarray:
        return read[:, 0]

    def observe(self, read: np.ndarray) -> np.ndarray:
        positions = self.robot.model.nq
        return np.concatenate([read[:, 1:positions], read[:, positions:].clip(-10, 10)], axis=1)

    def is_healthy(self, read: np.ndarray) -> np.ndarray:
        return (
            _within(read[:, 1], self.robot._healthy_z_range)
            & _within(read[:, 2], self.robot._healthy_angle_range)
            & _within(read[:, 2:], self.robot._healthy_state_range).all(axis=1)
        )

    def cost(self, read: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.robot._ctrl_cost_weight * np.square(actions).sum(axis=1)


@contextmanager
def _without_profiling() -> Iterator[None]:
    """MuJoCo's Python bindings time each stage of each step, which takes 7% of Humanoid's."""
    clock = _profiler_clock()
    saved, clock.value = clock.value, None
    try:
        yield
    finally:
        clock.value = saved


@cache
def _profiler_clock() -> ctypes.c_void_p:
    """The C library's own callback: `set_mjcb_time(None)` only puts the bindings' clock back."""
    try:
        return ctypes.c_void_p.in_dll(ctypes.CDLL(mujoco._functions.__file__), "mjcb_time")
    except (AttributeError, OSError, ValueError):
        return ctypes.c_void_p()


def _within(values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    return (bounds[0] < values) & (values < bounds[1])
