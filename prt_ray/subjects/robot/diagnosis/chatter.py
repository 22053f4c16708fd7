"""Gains that are too stiff for the physics step, so that a joint shakes by itself."""

import copy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from prt_ray.errors import BadInput
from prt_ray.subjects.robot.diagnosis.changes import Change, finer_steps
from prt_ray.subjects.robot.model import RobotModel
from prt_ray.text import listed

NUDGE = 1.0
"""The speed that each joint starts with, in rad/s or m/s."""
SETTLING_STEPS, WATCHED_STEPS = 60, 20
LEAST_REVERSALS = 0.4
"""The share of steps in which a chattering joint's acceleration changes its sign."""
LEAST_JOLT = 0.1 * NUDGE
"""By how much a chattering joint's speed changes in one step."""
RUNAWAY = 1000 * NUDGE


def chatter_notes(robot: RobotModel, folder: Path) -> Iterator[str]:
    """A note comes only with a cure, since that shows the step to be the cause."""
    if not (joints := chattering(robot)):
        return
    if cure := next((cure for cure in _cures(robot) if _is_cure(cure, robot, folder)), None):
        yield (
            f"The gains are too stiff for a timestep of {robot.model.opt.timestep:g} s, so these "
            f"joints chatter whatever the policy does: {listed(joints, 4)}. That wastes their "
            f"torque, and can fail cases. It stops with {' and '.join(cure.assignments)}."
        )


def chattering(robot: RobotModel) -> list[str]:
    """The joints that do not settle after a nudge, with the robot afloat in its default pose."""
    model, joints = copy.copy(robot.model), robot.joints
    model.opt.gravity = 0
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
    data = mujoco.MjData(model)
    robot.start(model, data)
    data.qpos[joints.positions] = robot.default_qpos[joints.positions]
    data.qvel[joints.velocities] = NUDGE
    stepper, speeds = copy.copy(robot), []
    stepper.substeps = stepper.substeps_a_control = 1
    for _ in range(SETTLING_STEPS + WATCHED_STEPS):
        stepper.advance(model, data, robot.resting_action)
        speeds.append(data.qvel[joints.velocities])
        if (has_run_away := np.abs(speeds[-1]) > RUNAWAY).any():  # MuJoCo would soon reset it.
            return [joints.names[index] for index in np.flatnonzero(has_run_away)]
    jolts = np.diff(speeds[SETTLING_STEPS:], axis=0)
    sizes, reversals = np.abs(jolts).mean(axis=0), (jolts[1:] * jolts[:-1] < 0).mean(axis=0)
    buzzes = (sizes > LEAST_JOLT) & (reversals >= LEAST_REVERSALS)
    chatters = buzzes | (sizes > NUDGE)  # At its torque limit, it may swing more slowly.
    return [joints.names[index] for index in np.argsort(-sizes, kind="stable") if chatters[index]]


def _cures(robot: RobotModel) -> Iterator[Change]:
    cures: list[dict[str, Any]] = [{"pd": "implicit"}] if robot.settings.pd == "explicit" else []
    cures += [finer_steps(robot, parts) for parts in (2, 4, 8, 16, 32)]
    return (Change("chatter", "a cure", settings) for settings in cures)


def _is_cure(change: Change, robot: RobotModel, folder: Path) -> bool:
    try:
        return not chattering(change.applied(robot, folder))
    except BadInput:
        return False
