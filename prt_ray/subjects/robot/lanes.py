"""A robot's lanes: they take turns in one simulation, and are observed all at once."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import mujoco
import numpy as np

from prt_ray.subjects.base import Episode
from prt_ray.subjects.lanes import ArrayLanes, LanePlan
from prt_ray.subjects.robot.env import RobotEnv
from prt_ray.subjects.robot.observation import Observer
from prt_ray.subjects.robot.oracles import Score
from prt_ray.subjects.robot.state import tracking_error, write_rotation
from prt_ray.subjects.turns import Turns
from prt_ray.subjects.vary.signals import ActionChannel

MOST_LANES, MOST_VALUES = 64, 2**26
"""The second counts the observations that all lanes keep of their episodes."""
DERIVED = ("sensordata", "site_xmat", "qfrc_actuator")
"""What observations and oracles read of an MjData, beside its state."""


class RobotLanes(ArrayLanes):
    """For a robot with a free root, no observation function and no `no_floor_contact`."""

    def __init__(self, plan: LanePlan) -> None:
        env: Any = plan.make_env()
        fitting = MOST_VALUES // (env.inputs.size * plan.max_steps) + 1
        self.width = min(MOST_LANES, 2 * plan.width, fitting)
        super().__init__(plan, env)
        self._robot, parts = env.robot, [getattr(env.data, name).reshape(-1) for name in DERIVED]
        derived = np.zeros((self.width, sum(map(len, parts))))
        step = partial(mujoco.mj_step, env.model, env.data, self._robot.substeps_a_control)
        self._turns = Turns(env.model, env.data, [step], parts, derived)
        self._controls = self._turns.columns("CTRL")
        self._all = self._all_states(env, derived)
        self._states = [_row(self._all, lane) for lane in range(self.width)]
        self._scores = [Score(env.robot, env.state, plan.max_steps) for _ in range(self.width)]
        self._frames = np.zeros((self.width, env.inputs.depth, len(env.inputs.scale)), np.float32)
        self._channels: dict[int, ActionChannel] = {}
        self._observers: dict[int, Observer] = {}

    def _all_states(self, env: RobotEnv, derived: np.ndarray) -> SimpleNamespace:
        """The fields of a RobotState, each with a row for every lane."""
        turns, width, joint = self._turns, self.width, self._robot.free_joint
        qpos, qvel = turns.columns("QPOS"), turns.columns("QVEL")
        data = SimpleNamespace(time=turns.columns("TIME")[:, 0], qpos=qpos, qvel=qvel)
        parts = np.split(
            derived, np.cumsum([getattr(env.data, n).size for n in DERIVED[:-1]]), axis=1
        )
        for name, part in zip(DERIVED, parts, strict=True):
            setattr(data, name, part.reshape(width, *getattr(env.data, name).shape))
        pose = qpos[:, env.model.jnt_qposadr[joint] :]
        twist = qvel[:, env.model.jnt_dofadr[joint] :]
        return SimpleNamespace(
            data=data,
            command=np.zeros((width, 3)),
            last_action=np.zeros((width, self._robot.joints.count)),
            position=pose[:, :3],
            quaternion=pose[:, 3:7],
            rotation=np.zeros((width, 3, 3)),
            linear_velocity=twist[:, :3],
            angular_velocity=twist[:, 3:6],
        )

    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        env = self.env
        self._turns.begin(lane, self._plan.conditions(case))
        super().start(lane, case, max_steps)
        self._turns.leave(lane)
        self._scores[lane].reset(env.state)
        self._all.command[lane], self._frames[lane] = env.state.command, env.observer.frames
        self._channels[lane], self._observers[lane] = env.channel, env.observer

    def advance(self, live: np.ndarray, actions: np.ndarray) -> tuple[Any, Any, Any]:
        lanes, arrived = live.tolist(), self._robot.clipped(actions)
        self._all.last_action[live] = arrived
        for row, lane in enumerate(lanes):
            if (channel := self._channels[lane]).has_effect:
                arrived[row] = channel.deliver(arrived[row])
        self._turns.push(live, self._steps)
        self._simulate(live, self._robot.targets(arrived))
        rewards, has_failed = self._score(lanes)
        return self._observe(live), rewards, has_failed | self._turns.is_unstable[live]

    def episode(self, lane: int) -> Episode:
        self._turns.conclude(lane)
        return replace(super().episode(lane), info=self._scores[lane].info(self._states[lane]))

    def _simulate(self, live: np.ndarray, targets: np.ndarray) -> None:
        robot, qpos, qvel = self._robot, self._all.data.qpos, self._all.data.qvel
        for _ in range(robot.substeps // robot.substeps_a_control):
            controls = robot.controls(targets, qpos[live], qvel[live])
            self._controls[live[:, None], robot.actuators] = controls
            self._turns.take(live)

    def _score(self, lanes: list[int]) -> tuple[np.ndarray, np.ndarray]:
        every = self._all
        quaternions, matrices = every.quaternion.copy(), every.rotation.reshape(-1, 9)
        for lane in lanes:
            write_rotation(quaternions[lane], matrices[lane])
        fields = every.rotation, every.linear_velocity, every.angular_velocity, every.command
        rewards, has_failed = [], []
        for lane, *own in zip(lanes, *(field[lanes].tolist() for field in fields), strict=True):
            state, score = self._states[lane], self._scores[lane]
            state.tracking_error = tracking_error(*own)
            rewards.append(score.step(state))
            has_failed.append(bool(score.failure))
        return np.array(rewards), np.array(has_failed)

    def _observe(self, live: np.ndarray) -> np.ndarray:
        inputs = self.env.inputs
        frames = inputs.read(self._all)
        for lane in live.tolist():
            self._observers[lane].add_noise(frames[lane])
        self._frames[:, 1:] = self._frames[:, :-1]
        self._frames[:, 0] = inputs.scaled(frames)
        return self._frames.reshape(self.width, -1)[live].take(inputs.layout, axis=1)


def _row(table: SimpleNamespace, lane: int) -> Any:
    """Views of one lane's part of each field."""
    return SimpleNamespace(
        **{
            name: field[lane, ...] if isinstance(field, np.ndarray) else _row(field, lane)
            for name, field in vars(table).items()
        }
    )
