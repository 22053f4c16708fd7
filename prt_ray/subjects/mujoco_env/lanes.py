"""Lanes that step MuJoCo directly, under any [vary], and score a whole episode in one pass."""

import copy
from typing import Any

import mujoco
import numpy as np

from prt_ray.subjects.base import Episode
from prt_ray.subjects.lanes import ArrayLanes, LanePlan, SimulationError
from prt_ray.subjects.mujoco_env.locomotion import Locomotion
from prt_ray.subjects.simulators import without_timers
from prt_ray.subjects.vary import physics, signals

# All that the next step depends on, the solver's warm start included.
STATE = int(mujoco.mjtState.mjSTATE_INTEGRATION)
FEWEST_LANES, MOST_LANES, VALUES_IN_FLIGHT = 32, 128, 4096
"""A small robot needs more lanes to share each step's Python between."""
SPEED_UP = 3
"""About how much faster these lanes are than the plain loop, which the plan's width assumes."""


class MujocoLanes(ArrayLanes):
    """The lanes take turns in one MjData, which so stays in the CPU's cache.

    A lane is a row of MuJoCo's state, and a model of its own only if its case changes the model.
    """

    def __init__(self, plan: LanePlan) -> None:
        env: Any = plan.make_env()
        self._robot = env.unwrapped
        self._task = Locomotion(self._robot)
        model, data = self._robot.model, self._robot.data
        if model.opt.enableflags & mujoco.mjtEnableBit.mjENBL_SLEEP:
            raise NotImplementedError("which bodies sleep is no part of MuJoCo's state")
        size = self._robot.observation_space.shape[0]
        wanted = min(VALUES_IN_FLIGHT // size, SPEED_UP * plan.width)
        self.width = int(np.clip(wanted, FEWEST_LANES, MOST_LANES))
        super().__init__(plan, env)

        self._stock_model, self._models = model, [model] * self.width
        self._changes: dict[int, physics.ModelChanges] = {}
        self._pushes: dict[int, tuple[int, dict[str, Any]]] = {}
        self._action_channels: dict[int, signals.ActionChannel] = {}
        self._observation_channels: dict[int, signals.ObservationChannel] = {}

        self._state_table = np.zeros((self.width, mujoco.mj_stateSize(model, STATE)))
        self._motion = self._state_table[
            :, _place(model, "QPOS").start : _place(model, "QVEL").stop
        ]
        self._velocities = self._state_table[:, _place(model, "QVEL")]
        self._controls = self._state_table[:, _place(model, "CTRL")]
        motion = model.nq + model.nv
        self._rows = np.zeros((self.width, motion + sum(part.size for part in self._task.parts)))
        # Views, made once: each look-up on an array or an MjData builds a new one.
        self._states, self._parts = list(self._state_table), list(self._rows[:, motion:])
        self._warnings = data.warning.number
        self._no_warnings = bytes(self._warnings.nbytes)
        scored = self._rows[:, self._task.scored].shape[1]
        self._all_scored = np.empty((self.width, plan.max_steps + 1, scored))
        self._is_unstable = np.zeros(self.width, bool)

    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        robot, conditions = self._robot, self._plan.conditions(case)
        varied, seed = conditions.varied, conditions.seed
        if physics.changes_model(varied):
            if lane not in self._changes:
                self._models[lane] = copy.copy(self._stock_model)
                self._changes[lane] = physics.ModelChanges(self._models[lane])
            self._changes[lane].apply(conditions)
        robot.model = self._models[lane]
        super().start(lane, case, max_steps)
        self._is_unstable[lane] = False
        self._put_aside(lane)
        self._rows[lane, : self._motion.shape[1]] = self._motion[lane]
        self._all_scored[lane, 0] = self._rows[lane, self._task.scored]

        for disturbances in (self._pushes, self._action_channels, self._observation_channels):
            disturbances.pop(lane, None)
        if varied.get("push"):
            self._pushes[lane] = varied["push_step"], varied
        if varied.get("action_delay") or varied.get("action_noise"):
            self._action_channels[lane] = signals.ActionChannel(robot.action_space, varied, seed)
        if varied.get("observation_noise"):
            channel = signals.ObservationChannel(robot.observation_space, varied, seed)
            self._observation_channels[lane] = channel
            self.observations[lane] = channel.deliver(self.observations[lane])

    def step(self, live: np.ndarray, actions: np.ndarray) -> list[int]:
        if self._action_channels:
            actions = actions.copy()
            for row, lane in enumerate(live.tolist()):
                if channel := self._action_channels.get(lane):
                    actions[row] = channel.deliver(actions[row])
        if self._pushes:
            for lane, step in zip(live.tolist(), self._steps[live].tolist(), strict=True):
                if (push := self._pushes.get(lane)) and push[0] == step:
                    physics.push(self._models[lane], self._velocities[lane], push[1])
        ended = super().step(live, actions)
        for lane in live.tolist() if self._observation_channels else ():
            if noise := self._observation_channels.get(lane):
                self.observations[lane] = noise.deliver(self.observations[lane])
        return ended

    def advance(self, live: np.ndarray, actions: np.ndarray) -> tuple[Any, Any, Any]:
        task, data, frames = self._task, self._robot.data, self._robot.frame_skip
        models, states, reads_forces = self._models, self._states, task.reads_contact_forces
        own = slice(None) if len(live) == self.width else live
        self._controls[own] = actions
        with without_timers():
            for lane in live.tolist():
                mujoco.mj_setState(model := models[lane], data, states[lane], STATE)
                mujoco.mj_step(model, data, frames)
                if reads_forces:
                    mujoco.mj_rnePostConstraint(model, data)
                self._put_aside(lane)
        self._rows[own, : self._motion.shape[1]] = self._motion[own]
        rows = self._rows[own]
        self._all_scored[live, self._steps[own] + 1] = rows[:, task.scored]
        is_healthy = task.is_healthy(rows)
        # Health stands in for the reward until `episode`, where one pass scores every step.
        has_ended = (~is_healthy & task.can_terminate) | self._is_unstable[own]
        return task.observe(rows), is_healthy, has_ended

    def episode(self, lane: int) -> Episode:
        if self._is_unstable[lane]:
            raise SimulationError("the simulation went unstable")
        episode, model = super().episode(lane), self._models[lane]
        self._robot.model = model
        mujoco.mj_setState(model, self._robot.data, self._states[lane], STATE)
        scored = self._all_scored[lane, : episode.steps + 1]
        episode.rewards[:] = self._task.rewards(model, scored, episode.actions, episode.rewards)
        return episode

    def _put_aside(self, lane: int) -> None:
        mujoco.mj_getState(self._stock_model, self._robot.data, self._states[lane], STATE)
        if parts := self._task.parts:
            np.concatenate(parts, out=self._parts[lane])
        if self._warnings.tobytes() != self._no_warnings:
            self._is_unstable[lane], self._warnings[:] = True, 0


def _place(model: Any, name: str) -> slice:
    """Where one of MuJoCo's quantities lies in a state."""
    bit = int(getattr(mujoco.mjtState, f"mjSTATE_{name}"))
    start = mujoco.mj_stateSize(model, STATE & (bit - 1))
    return slice(start, start + mujoco.mj_stateSize(model, bit))
