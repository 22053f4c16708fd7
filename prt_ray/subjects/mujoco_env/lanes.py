"""Lanes that step MuJoCo directly, under any [vary], and score a whole episode in one pass."""

from functools import partial
from typing import Any

import mujoco
import numpy as np

from prt_ray.subjects.base import Episode
from prt_ray.subjects.lanes import ArrayLanes, LanePlan
from prt_ray.subjects.mujoco_env.locomotion import Locomotion
from prt_ray.subjects.turns import Calls, Turns
from prt_ray.subjects.vary import signals

FEWEST_LANES, MOST_LANES, VALUES_IN_FLIGHT = 32, 128, 4096
"""A small robot needs more lanes to share each step's Python between."""
SPEED_UP = 3
"""About how much faster these lanes are than the plain loop, which the plan's width assumes."""


class MujocoLanes(ArrayLanes):
    """The lanes take turns in one environment's simulation, and never call its `step`."""

    def __init__(self, plan: LanePlan) -> None:
        env: Any = plan.make_env()
        self._robot = env.unwrapped
        self._task = Locomotion(self._robot)
        model, data = self._robot.model, self._robot.data
        size = self._robot.observation_space.shape[0]
        wanted = min(VALUES_IN_FLIGHT // size, SPEED_UP * plan.width)
        self.width = int(np.clip(wanted, FEWEST_LANES, MOST_LANES))
        super().__init__(plan, env)

        self._action_channels: dict[int, signals.ActionChannel] = {}
        self._observation_channels: dict[int, signals.ObservationChannel] = {}

        motion, parts = model.nq + model.nv, self._task.parts
        self._rows = np.zeros((self.width, motion + sum(part.size for part in parts)))
        step: Calls = [partial(mujoco.mj_step, model, data, self._robot.frame_skip)]
        if self._task.reads_contact_forces:
            step.append(partial(mujoco.mj_rnePostConstraint, model, data))
        self._turns = Turns(model, data, step, parts, self._rows[:, motion:])
        self._motion = self._turns.columns("QPOS", "QVEL")
        self._controls = self._turns.columns("CTRL")
        scored = self._rows[:, self._task.scored].shape[1]
        self._all_scored = np.empty((self.width, plan.max_steps + 1, scored))

    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        robot, conditions = self._robot, self._plan.conditions(case)
        varied, seed = conditions.varied, conditions.seed
        self._turns.begin(lane, conditions)
        super().start(lane, case, max_steps)
        self._turns.leave(lane)
        self._rows[lane, : self._motion.shape[1]] = self._motion[lane]
        self._all_scored[lane, 0] = self._rows[lane, self._task.scored]

        for channels in (self._action_channels, self._observation_channels):
            channels.pop(lane, None)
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
        self._turns.push(live, self._steps)
        ended = super().step(live, actions)
        for lane in live.tolist() if self._observation_channels else ():
            if noise := self._observation_channels.get(lane):
                self.observations[lane] = noise.deliver(self.observations[lane])
        return ended

    def advance(self, live: np.ndarray, actions: np.ndarray) -> tuple[Any, Any, Any]:
        task, turns = self._task, self._turns
        own = slice(None) if len(live) == self.width else live
        self._controls[own] = actions
        turns.take(live)
        self._rows[own, : self._motion.shape[1]] = self._motion[own]
        rows = self._rows[own]
        self._all_scored[live, self._steps[own] + 1] = rows[:, task.scored]
        is_healthy = task.is_healthy(rows)
        # Health stands in for the reward until `episode`, where one pass scores every step.
        has_ended = (~is_healthy & task.can_terminate) | turns.is_unstable[own]
        return task.observe(rows), is_healthy, has_ended

    def episode(self, lane: int) -> Episode:
        self._turns.conclude(lane)
        episode, model = super().episode(lane), self._robot.model
        scored = self._all_scored[lane, : episode.steps + 1]
        episode.rewards[:] = self._task.rewards(model, scored, episode.actions, episode.rewards)
        return episode
