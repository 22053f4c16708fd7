"""Changing a compiled model's actuators into those that the policy was trained with."""

from typing import Any

import mujoco
import numpy as np

from prt_ray.errors import BadInput

_FILTERS = (int(mujoco.mjtDyn.mjDYN_FILTER), int(mujoco.mjtDyn.mjDYN_FILTEREXACT))
_EXPLICIT = (int(mujoco.mjtIntegrator.mjINT_EULER), int(mujoco.mjtIntegrator.mjINT_RK4))
_NO_LIMIT = (-np.inf, np.inf)
_ROUNDING = 1e-9


def make_motor(model: Any, actuator: int, joint: str) -> bool:
    """Make the actuator's control a torque. Returns whether it was a servo before."""
    bias, dynamics = model.actuator_biastype[actuator], model.actuator_dyntype[actuator]
    if not (
        model.actuator_gaintype[actuator] == mujoco.mjtGain.mjGAIN_FIXED
        and bias <= int(mujoco.mjtBias.mjBIAS_AFFINE)
        and (not dynamics or dynamics in _FILTERS)
        and model.actuator_plugin[actuator] < 0
        and model.actuator_gear[actuator, 0]
    ):
        raise BadInput(
            f"robot.kp gives torques, which the actuator of '{joint}' cannot take. Make it a "
            "<motor>, or remove kp and kd so that the targets are its controls."
        )
    was_servo = bool(bias and model.actuator_biasprm[actuator, :3].any())
    if was_servo:
        model.actuator_gainprm[actuator, 0], model.actuator_biasprm[actuator] = 1, 0
        model.actuator_ctrllimited[actuator] = False
    return was_servo


def make_servo(model: Any, actuator: int, gain: float, rest: float, kp: float, kd: float) -> None:
    """Make a motor apply the torque gain × control + kp × (rest − angle) − kd × velocity."""
    gear, limits = model.actuator_gear[actuator, 0], np.array(torque_range(model, actuator))
    # A motor's range of controls limited its torque. A servo's would limit its target.
    if model.actuator_ctrllimited[actuator]:
        model.actuator_forcelimited[actuator] = True
        model.actuator_forcerange[actuator] = np.sort(limits / gear)
    model.actuator_ctrllimited[actuator] = model.actuator_actlimited[actuator] = False

    model.actuator_biastype[actuator] = mujoco.mjtBias.mjBIAS_AFFINE
    model.actuator_gainprm[actuator, 0] = gain / gear
    model.actuator_biasprm[actuator, :3] = kp * rest / gear, -kp / gear**2, -kd / gear**2


def integrate_implicitly(model: Any) -> None:
    if model.opt.integrator in _EXPLICIT:
        model.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST


def limit_torque(model: Any, actuator: int, limit: float) -> bool:
    """Make `limit` the joint's only limit. Returns whether the actuator had a lower one."""
    joint = model.actuator_trnid[actuator, 0]
    model.jnt_actfrclimited[joint], model.jnt_actfrcrange[joint] = True, (-limit, limit)
    low, high = torque_range(model, actuator)
    was_lower = bool(min(-low, high) < limit * (1 - _ROUNDING))
    if was_lower:
        model.actuator_forcelimited[actuator] = False
        model.actuator_ctrllimited[actuator] &= not _is_motor(model, actuator)
    return was_lower


def torque_range(model: Any, actuator: int) -> tuple[float, float]:
    """The lowest and highest torque at the actuator's joint, under all of MuJoCo's limits."""
    joint = model.actuator_trnid[actuator, 0]
    gear, gain = model.actuator_gear[actuator, 0], model.actuator_gainprm[actuator, 0]
    ranges = [_NO_LIMIT]
    if model.jnt_actfrclimited[joint]:
        ranges.append(model.jnt_actfrcrange[joint])
    if model.actuator_forcelimited[actuator]:
        ranges.append(model.actuator_forcerange[actuator] * gear)
    if model.actuator_ctrllimited[actuator] and _is_motor(model, actuator):
        ranges.append(model.actuator_ctrlrange[actuator] * gain * gear)
    return max(map(min, ranges)), min(map(max, ranges))


def set_armature(model: Any, dofs: np.ndarray, armature: np.ndarray) -> None:
    model.dof_armature[dofs] = armature
    # The softness of contacts and limits follows from the inertia. The camera's frame does not.
    centre, extent = model.stat.center.copy(), model.stat.extent
    mujoco.mj_setConst(model, mujoco.MjData(model))
    model.stat.center, model.stat.extent = centre, extent


def _is_motor(model: Any, actuator: int) -> bool:
    return not model.actuator_biasprm[actuator, :3].any()
