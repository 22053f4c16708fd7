"""Taking a scene's obstacles out of the way, since they say nothing about the description."""

import copy

import mujoco
import numpy as np

from prt_ray.subjects.robot.model import RobotModel

_FAR_M = 1e4


def find(robot: RobotModel) -> list[int]:
    """The fixed geoms around a robot that starts on a plane. On other ground there are none."""
    model = robot.model
    others = [geom for geom in robot.floor if model.geom_type[geom] != mujoco.mjtGeom.mjGEOM_PLANE]
    if len(others) in (0, len(robot.floor)):
        return []
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    rotations, boxes = data.geom_xmat[others].reshape(-1, 3, 3), model.geom_aabb[others]
    centres = data.geom_xpos[others] + np.matmul(rotations, boxes[:, :3, None])[..., 0]
    reaches = np.matmul(np.abs(rotations), boxes[:, 3:, None])[..., 0]
    offsets = centres - robot.start_position
    is_in_line = (np.abs(offsets) <= reaches)[:, :2].all(axis=1)
    starts_on_one = (is_in_line & (offsets[:, 2] < 0)).any()
    return [] if starts_on_one else others


def names(robot: RobotModel) -> list[str]:
    return [robot.model.geom(geom).name or f"geom {geom}" for geom in find(robot)]


def cleared(robot: RobotModel) -> RobotModel:
    """The same robot, with its obstacles far away, where no contact pair or ray finds them."""
    if not (geoms := find(robot)):
        return robot
    changed = copy.copy(robot)
    changed.model = copy.copy(robot.model)
    changed.model.geom_pos[geoms] -= _FAR_M
    changed.model.geom_sameframe[geoms] = mujoco.mjtSameFrame.mjSAMEFRAME_NONE
    return changed
