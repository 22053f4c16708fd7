"""A described robot as a Gymnasium environment."""

import copy
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np

from prt_ray.campaign.code import Code
from prt_ray.subjects.robot.model import RobotModel
from prt_ray.subjects.robot.observation import Observation, Observer
from prt_ray.subjects.robot.oracles import Score
from prt_ray.subjects.robot.state import COMMANDS, RobotState
from prt_ray.subjects.vary import signals


def offset_names(robot: RobotModel) -> list[str]:
    """The dimensions that offset the policy's joints at the start: angles, and then velocities."""
    joints = robot.joints.names[: robot.joints.count]
    taken = {*COMMANDS, *signals.VARIABLES}
    names = []
    for name in [*joints, *(f"{joint}_velocity" for joint in joints)]:
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        names.append(name)
    return names


class RobotEnv(gym.Env):
    """It terminates when an oracle fails, and rewards following the command, from 0 to 1 a step.

    The options of `reset` are a case: any of the offsets, commands, delay and noise.
    It delays and disturbs signals itself, since its observation holds the policy's own last output
    and earlier observations with their noise.
    """

    def __init__(self, robot: RobotModel, code: Code, max_steps: int) -> None:
        self.robot, self._offsets = robot, offset_names(robot)
        self.model = copy.copy(robot.model)
        self.data = mujoco.MjData(self.model)
        self.state = self._start({})
        self.score = Score(robot, self.state, max_steps)
        self.inputs = Observation(robot, robot.settings, code, self.state)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (self.inputs.size,), np.float32)
        self.action_space = gym.spaces.Box(-np.inf, np.inf, (robot.joints.count,), np.float32)
        self.metadata = {"render_modes": [], "render_fps": 1 / robot.step_s}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        case = options or {}
        seed = int(self.np_random.integers(2**31)) if seed is None else seed
        self.state = self._start(case)
        resting = self.robot.resting_action
        self.channel = signals.ActionChannel(self.action_space, case, seed, resting)
        noise = case.get("observation_noise", 0)
        self.observer = Observer(self.inputs, noise, signals.observation_stream(seed))
        self.score.reset(self.state)
        return self.observer.observe(self.state), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        state, score = self.state, self.score
        state.last_action = action = self.robot.clipped(action).reshape(len(state.last_action))
        self.robot.advance(self.model, self.data, self.channel.deliver(action))
        state.read_root()
        reward = score.step(state)
        return self.observer.observe(state), reward, bool(score.failure), False, score.info(state)

    def _start(self, case: dict[str, Any]) -> RobotState:
        robot, joints = self.robot, self.robot.joints
        robot.start(self.model, self.data)
        angles, velocities = np.split(np.array([case.get(n, 0.0) for n in self._offsets]), 2)
        self.data.qpos[joints.positions[: joints.count]] += angles
        self.data.qvel[joints.velocities[: joints.count]] += velocities
        mujoco.mj_forward(self.model, self.data)
        command = np.array([case.get(name, 0.0) for name in COMMANDS], float)
        return RobotState(robot, self.model, self.data, command)
