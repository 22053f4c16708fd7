"""Guessing whatever a draft needs and no export says."""

import math
from collections.abc import Iterator
from typing import Any

import mujoco
import numpy as np

from prt_ray.campaign.code import Code
from prt_ray.campaign.robot import MOST_HISTORY
from prt_ray.subjects.robot import mjcf
from prt_ray.subjects.robot.exports.export import Export, Value, guess
from prt_ray.subjects.robot.exports.skeleton import Skeleton
from prt_ray.subjects.robot.exports.terms import Entry
from prt_ray.subjects.robot.model import USUAL_STEP_S, RobotModel
from prt_ray.subjects.robot.observation import Observation
from prt_ray.subjects.robot.state import RobotState

USUAL_COMMANDS = {"command_x": [-1, 1], "command_y": [-0.5, 0.5], "command_yaw": [-1, 1]}
DRIVING_GAINS, HOLDING_GAINS = {"kp": 100.0, "kd": 2.0}, {"kp": 40.0, "kd": 2.0}
_SUNK_M = 0.02
"""A robot that starts deeper than this in the floor would be thrown out of it."""
_FAR_M = 100.0


def complete(export: Export, skeleton: Skeleton) -> None:
    """Add all but the observation, which `add_observation` guesses from the finished robot."""
    if skeleton.is_bare:
        export.robot["add_actuators"] = Value(True, "the model has none")
    if skeleton.lacks_floor:
        export.robot["add_floor"] = Value(True, "the model has none")
    reason = (
        "the policy's joints in its order. This is the model's, as MuJoCo and Isaac Gym have it"
    )
    export.robot.setdefault("joints", guess(skeleton.driven, reason))
    _add_step(export, skeleton.robot.model.opt.timestep)
    _add_gains(export, skeleton)

    if export.by_joint["default_angles"]:
        export.robot["start_at_default_angles"] = Value(True, "as trainings start")
    elif keyframes := mjcf.names(skeleton.robot.model, "keyframe"):
        export.robot["keyframe"] = guess(keyframes[0], "the start, and the default joint angles")
    for key, usual in USUAL_COMMANDS.items():
        export.commands.setdefault(key, guess(usual, "keep it within the training's range"))


def _add_step(export: Export, models_timestep: float) -> None:
    period = export.step_s or guess(USUAL_STEP_S, "the decimation, if the policy acts at 50 Hz")
    timestep = export.robot.setdefault("timestep", guess(models_timestep, "the model's own"))
    substeps = max(round(period.value / timestep.value), 1)
    if export.step_s and not math.isclose(substeps * timestep.value, period.value, rel_tol=1e-6):
        substeps = math.ceil(period.value / timestep.value)
        reason = f"the nearest to {timestep.value:g} that divides the policy's period"
        export.robot["timestep"] = guess(period.value / substeps, reason)
    export.robot["substeps"] = period._replace(value=substeps)


def _add_gains(export: Export, skeleton: Skeleton) -> None:
    robot = skeleton.robot
    has_servos = robot.model.actuator_biasprm[robot.joints.actuators, 1].all()
    for joint in export.joints:
        scale = guess(
            0.5 if has_servos else 0.25, "the target is the default angle + this × action"
        )
        export.by_joint["action_scale"].setdefault(joint, scale)
    if has_servos and not export.by_joint["kp"]:
        return
    for joint, dof in zip(skeleton.driven, robot.joints.velocities, strict=True):
        if joint in export.joints:
            gains, reason = DRIVING_GAINS, "the torque is kp × (target − angle) − kd × velocity"
        else:
            gains = _holding_gains(export, inertia=1 / robot.model.dof_invweight0[dof])
            reason = "to hold a joint that the policy does not drive"
        for key, gain in gains.items():
            export.by_joint[key].setdefault(joint, guess(gain, reason))


def _holding_gains(export: Export, inertia: float) -> dict[str, float]:
    """Explicit PD goes unstable once kd × timestep is twice the inertia, so it stays at half."""
    if "pd" in export.robot and export.robot["pd"].value == "implicit":
        return HOLDING_GAINS
    calm_kd = inertia / export.robot["timestep"].value / 2
    share = min(calm_kd / HOLDING_GAINS["kd"], 1)
    return {key: float(f"{share * gain:.2g}") for key, gain in HOLDING_GAINS.items()}


def standing_height(robot: RobotModel) -> float | None:
    """The height of the root at which the robot, in its starting pose, just touches a plane."""
    model, data = robot.model, mujoco.MjData(robot.model)
    robot.start(model, data)
    mujoco.mj_kinematics(model, data)
    geoms = mjcf.colliding_geoms(model, robot.root)
    distances = [
        mujoco.mj_geomDistance(model, data, floor, geom, _FAR_M, None)
        for floor in robot.floor
        if model.geom_type[floor] == mujoco.mjtGeom.mjGEOM_PLANE
        for geom in geoms
    ]
    return robot.start_position[2] - min(distances) if distances else None


def add_start_height(export: Export, robot: RobotModel) -> None:
    """`robot` starts at the model's own height."""
    stated = export.robot.pop("start_height", None)
    if robot.free_joint is None:
        return
    standing = standing_height(robot)
    height = stated.value if stated else robot.start_position[2]
    is_unknown = not stated and "start_at_default_angles" in export.robot
    if standing is not None and (is_unknown or height < standing - _SUNK_M):
        stated = guess(math.ceil(standing * 100) / 100, "the feet just clear the floor")
    if stated:
        export.robot["start_height"] = stated


def observation_of(robot: RobotModel, entries: list[Entry], history: int = 1) -> Observation:
    """The observation that `robot` would have with these entries."""
    start = RobotState(robot, robot.model, mujoco.MjData(robot.model), np.zeros(3))
    settings = robot.settings.changed(observation=entries, history=history)
    return Observation(robot, settings, Code({}), start)


def add_observation(export: Export, robot: RobotModel, inputs: int | None) -> None:
    """Take the first usual layout that fills the policy's inputs, with a history if need be."""
    sizes = [(layout, observation_of(robot, layout).size) for layout in _usual_layouts(robot)]
    fitting = [
        (inputs // size, layout)
        for layout, size in sizes
        if inputs and inputs % size == 0 and inputs // size <= MOST_HISTORY
    ]
    history, layout = min(fitting, key=lambda pair: pair[0], default=(1, sizes[0][0]))
    reason = "the entries, their order and their scales. This is only a usual layout"
    export.observation = guess([Value(entry, "") for entry in layout], reason)
    if history > 1:
        export.robot["history"] = guess(history, "this many observations, the oldest first")


def _usual_layouts(robot: RobotModel) -> Iterator[list[Entry]]:
    """MuJoCo Playground reads the model's sensors, and Isaac Lab and legged_gym the root."""
    velocity, _ = _sensor_on_root(robot, mujoco.mjtSensor.mjSENS_VELOCIMETER)
    gyro, site = _sensor_on_root(robot, mujoco.mjtSensor.mjSENS_GYRO)
    base: list[Entry] = [
        {"term": t} for t in ("base_linear_velocity", "base_angular_velocity", "gravity")
    ]
    if velocity and gyro:
        base = [{"sensor": velocity}, {"sensor": gyro}, {"term": "gravity", "site": site}]
    rest = [{"term": t} for t in ("command", "joint_positions", "joint_velocities", "last_action")]
    for waves in ([], ["sin", "cos"], ["cos", "-cos", "sin", "-sin"]):
        clock: list[Entry] = [{"term": "clock", "hertz": 1.5, "waves": waves}] if waves else []
        yield [*base, *rest, *clock]
        yield [*base[1:], *rest, *clock]


def _sensor_on_root(robot: RobotModel, kind: Any) -> tuple[str | None, str | None]:
    """The name of the first such sensor, and of its site."""
    model = robot.model
    for sensor in np.flatnonzero(model.sensor_type == kind):
        if model.body_weldid[model.site_bodyid[site := model.sensor_objid[sensor]]] == robot.root:
            return mjcf.names(model, "sensor")[sensor], mjcf.names(model, "site")[site]
    return None, None
