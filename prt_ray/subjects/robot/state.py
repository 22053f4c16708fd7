"""What observations and oracles read of a robot in the middle of an episode."""

import math
import operator
from typing import Any

import mujoco
import numpy as np

from prt_ray.subjects.robot.model import RobotModel

COMMANDS = ("command_x", "command_y", "command_yaw")


class RobotState:
    """The one argument of an observation's function, which must change nothing but `memory`.

    Example:
        def height(state):
            return [state.position[2]]

        def left_foot_force(state):
            return state.data.sensor("left_foot_force").data
    """

    model: Any
    """The MjModel, with the case's masses, friction and so on."""
    data: Any
    """The MjData. Its `time` counts from the episode's start."""
    command: np.ndarray
    """command_x, command_y and command_yaw."""
    last_action: np.ndarray
    """The policy's last output, before any delay or noise; zeros at first."""
    memory: dict[Any, Any]
    """Empty at the start of each episode, for whatever a function needs to remember."""
    position: np.ndarray
    """Of the root, in the world."""
    rotation: np.ndarray
    """The 3 × 3 matrix from the root's frame to the world's."""
    quaternion: np.ndarray
    """The same rotation as w, x, y and z."""
    linear_velocity: np.ndarray
    """Of the root, in the world's frame."""
    angular_velocity: np.ndarray
    """Of the root, in its own frame."""

    def __init__(self, robot: RobotModel, model: Any, data: Any, command: np.ndarray) -> None:
        self.model, self.data, self.command, self.memory = model, data, command, {}
        self.last_action = np.zeros(robot.joints.count)
        self._root, self._joint = robot.root, robot.free_joint
        if self._joint is not None:
            self._pose = data.qpos[model.jnt_qposadr[self._joint] :][:7]
            self._twist = data.qvel[model.jnt_dofadr[self._joint] :][:6]
        self.read_root()

    def read_root(self) -> None:
        """The environment calls this after each step."""
        if self._joint is None:
            twist, data = np.empty(6), self.data
            mujoco.mj_objectVelocity(
                self.model, data, mujoco.mjtObj.mjOBJ_XBODY, self._root, twist, 0
            )
            self.position = data.xpos[self._root].copy()
            self.quaternion = data.xquat[self._root].copy()
            self.rotation = data.xmat[self._root].reshape(3, 3).copy()
            self.linear_velocity, self.angular_velocity = twist[3:], twist[:3] @ self.rotation
        else:
            # From qpos and qvel, since mj_step leaves the bodies' frames one substep behind.
            pose, twist, matrix = self._pose.copy(), self._twist.copy(), np.empty(9)
            self.quaternion = pose[3:].copy()
            write_rotation(pose[3:], matrix)
            self.position, self.rotation = pose[:3], matrix.reshape(3, 3)
            self.linear_velocity, self.angular_velocity = twist[:3], twist[3:]
        fields = self.rotation, self.linear_velocity, self.angular_velocity, self.command
        self.tracking_error = tracking_error(*(field.tolist() for field in fields))


def write_rotation(quaternion: np.ndarray, matrix: np.ndarray) -> None:
    """It also normalises `quaternion`."""
    mujoco.mju_normalize4(quaternion)
    mujoco.mju_quat2Mat(matrix, quaternion)


def tracking_error(
    rotation: list[list[float]], linear: list[float], angular: list[float], command: list[float]
) -> tuple[float, float, float]:
    """The velocity forwards, to the left and about the vertical, less the command."""
    # In plain floats, since NumPy takes several times as long for three numbers.
    (ahead_x, _, _), (ahead_y, _, _), up = rotation
    heading = math.atan2(ahead_y, ahead_x)
    (x, y, _), cos, sin = linear, math.cos(heading), math.sin(heading)
    turning = sum(map(operator.mul, up, angular))
    forwards, left, yaw = command
    return cos * x + sin * y - forwards, cos * y - sin * x - left, turning - yaw
