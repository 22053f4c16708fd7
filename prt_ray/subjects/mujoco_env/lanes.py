"""Lanes that step MuJoCo directly, and score a whole episode in one pass.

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

from prt_ray.subjects.base import Episode
from prt_ray.subjects.lanes import ArrayLanes, LanePlan, SimulationError

# All that the next step depends on, the solver's warm start included.
STATE = int(mujoco.mjtState.mjSTATE_INTEGRATION)


class RobotLanes(ArrayLanes):
    """The lanes take turns in one MjData, which so stays in the CPU's cache."""

    width = 32
    needs_contact_forces = False

    def __init__(self, plan: LanePlan) -> None:
        super().__init__(plan)
        self.robot = self.env.unwrapped
        self.is_v5 = self.env.spec.version == 5
        model, data = self.robot.model, self.robot.data
        # Views, made once: each look-up on an MjData builds a new array.
        self._controls, self._warnings = data.ctrl, data.warning.number
        self._no_warnings = bytes(self._warnings.nbytes)
        observed, scored = self.observed_parts(data), self.scored_parts(data)
        self._views = [part.reshape(-1) for part in observed + scored]
        read = np.zeros((self.width, sum(part.size for part in self._views)))
        self._rows = list(read)
        self._observed, self._scored = np.hsplit(read, [sum(part.size for part in observed)])
        self._all_scored = np.empty((self.width, plan.max_steps + 1, self._scored.shape[1]))
        self._states = list(np.zeros((self.width, mujoco.mj_stateSize(model, STATE))))
        self._is_unstable = np.zeros(self.width, bool)

    @abstractmethod
    def observed_parts(self, data: Any) -> list[np.ndarray]:
        """The parts of `data` that `observe` and `is_healthy` get, end to end, a row a lane."""

    @abstractmethod
    def observe(self, observed: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def is_healthy(self, observed: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def scored_parts(self, data: Any) -> list[np.ndarray]:
        """The parts of `data` that `forward_position` and `cost` get, end to end, a row a step."""

    @abstractmethod
    def forward_position(self, scored: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def cost(self, scored: np.ndarray, actions: np.ndarray) -> np.ndarray: ...

    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        self._is_unstable[lane] = False
        super().start(lane, case, max_steps)
        self._put_aside(lane, self.robot.model, self.robot.data)
        self._all_scored[lane, 0] = self._scored[lane]

    def advance(self, live: np.ndarray, actions: np.ndarray) -> tuple[Any, Any, Any]:
        model, data, frames = self.robot.model, self.robot.data, self.robot.frame_skip
        with without_timers():
            for lane, action in zip(live.tolist(), actions.astype(float), strict=True):
                mujoco.mj_setState(model, data, self._states[lane], STATE)
                self._controls[:] = action
                mujoco.mj_step(model, data, frames)
                if self.needs_contact_forces:
                    mujoco.mj_rnePostConstraint(model, data)
                self._put_aside(lane, model, data)
        rows = slice(None) if len(live) == self.width else live
        self._all_scored[live, self._steps[rows] + 1] = self._scored[rows]
        observed = self._observed[rows]
        # The rewards wait for `episode`, where one pass scores every step.
        return self.observe(observed), 0.0, ~self.is_healthy(observed) | self._is_unstable[rows]

    def episode(self, lane: int) -> Episode:
        if self._is_unstable[lane]:
            raise SimulationError("the simulation went unstable")
        episode, robot = super().episode(lane), self.robot
        mujoco.mj_setState(robot.model, robot.data, self._states[lane], STATE)
        scored = self._all_scored[lane, : episode.steps + 1]
        speed = np.diff(self.forward_position(scored)) / robot.dt
        alive = np.full(episode.steps, robot._healthy_reward)
        if episode.terminated and self.is_v5:  # version 4 pays for the fatal step too
            alive[-1] = 0
        gain = robot._forward_reward_weight * speed + alive
        episode.rewards[:] = gain - self.cost(scored[1:], episode.actions)
        return episode

    def _put_aside(self, lane: int, model: Any, data: Any) -> None:
        mujoco.mj_getState(model, data, self._states[lane], STATE)
        np.concatenate(self._views, out=self._rows[lane])
        if self._warnings.tobytes() != self._no_warnings:
            self._is_unstable[lane], self._warnings[:] = True, 0


class HumanoidLanes(RobotLanes):
    needs_contact_forces = True

    def observed_parts(self, data: Any) -> list[np.ndarray]:
        # Version 5 leaves the world body and the root's forces out.
        body, joint = (1, 6) if self.is_v5 else (0, 0)
        inertial = [data.cinert[body:], data.cvel[body:]]
        forces = [data.qfrc_actuator[joint:], data.cfrc_ext[body:]]
        return [data.qpos[2:], data.qvel, *inertial, *forces]

    def observe(self, observed: np.ndarray) -> np.ndarray:
        return observed

    def is_healthy(self, observed: np.ndarray) -> np.ndarray:
        return _within(observed[:, 0], self.robot._healthy_z_range)

    def scored_parts(self, data: Any) -> list[np.ndarray]:
        return [data.xipos, data.cfrc_ext] if self.is_v5 else [data.xipos]

    def forward_position(self, scored: np.ndarray) -> np.ndarray:
        masses = self.robot.model.body_mass
        centres = scored[:, : 3 * len(masses)].reshape(-1, len(masses), 3)
        return np.einsum("b,kbj->kj", masses, centres)[:, 0] / masses.sum()

    def cost(self, scored: np.ndarray, actions: np.ndarray) -> np.ndarray:
        robot = self.robot
        control = robot._ctrl_cost_weight * np.square(actions, dtype=float).sum(axis=1)
        if not self.is_v5:
            return control
        forces = scored[:, 3 * robot.model.nbody :]
        contact = robot._contact_cost_weight * np.square(forces).sum(axis=1)
        return control + np.minimum(contact, robot._contact_cost_range[1])


class HopperLanes(RobotLanes):
    def observed_parts(self, data: Any) -> list[np.ndarray]:
        return [data.qpos[1:], data.qvel]

    def observe(self, observed: np.ndarray) -> np.ndarray:
        positions = self.robot.model.nq - 1
        velocities = observed[:, positions:].clip(-10, 10)
        return np.concatenate([observed[:, :positions], velocities], axis=1)

    def is_healthy(self, observed: np.ndarray) -> np.ndarray:
        return (
            _within(observed[:, 0], self.robot._healthy_z_range)
            & _within(observed[:, 1], self.robot._healthy_angle_range)
            & _within(observed[:, 1:], self.robot._healthy_state_range).all(axis=1)
        )

    def scored_parts(self, data: Any) -> list[np.ndarray]:
        return [data.qpos[:1]]

    def forward_position(self, scored: np.ndarray) -> np.ndarray:
        return scored[:, 0]

    def cost(self, scored: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.robot._ctrl_cost_weight * np.square(actions).sum(axis=1)


@contextmanager
def without_timers() -> Iterator[None]:
    """MuJoCo's Python bindings time each phase of each step, which takes 7% of Humanoid's."""
    clock = _timer_callback()
    saved, clock.value = clock.value, None
    try:
        yield
    finally:
        clock.value = saved


@cache
def _timer_callback() -> ctypes.c_void_p:
    """The C library's own callback: `set_mjcb_time(None)` only puts the bindings' clock back."""
    try:
        return ctypes.c_void_p.in_dll(ctypes.CDLL(mujoco._functions.__file__), "mjcb_time")
    except (AttributeError, OSError, ValueError):
        return ctypes.c_void_p()


def _within(values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    return (bounds[0] < values) & (values < bounds[1])
