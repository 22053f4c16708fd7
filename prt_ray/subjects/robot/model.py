"""A robot's model as its description sets it up: its step, its start and its actuators."""

from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from prt_ray.campaign.robot import RobotSettings
from prt_ray.errors import BadInput
from prt_ray.subjects.robot import mjcf
from prt_ray.subjects.robot.joints import Joints
from prt_ray.subjects.simulators import root_body
from prt_ray.text import listed

_FILTERS = (int(mujoco.mjtDyn.mjDYN_FILTER), int(mujoco.mjtDyn.mjDYN_FILTEREXACT))


class RobotModel:
    """What all episodes have in common. Each environment simulates its own copy of `model`."""

    def __init__(self, settings: RobotSettings, folder: Path) -> None:
        self.settings = settings
        self.model = model = mjcf.load(folder / settings.model)
        model.opt.timestep = settings.timestep or model.opt.timestep
        self.substeps = settings.substeps or 1
        self.step_s = model.opt.timestep * self.substeps
        self.root = root_body(model) or 0
        self.joints = joints = Joints(model, self.root, settings.joints)
        first = model.body_jntadr[self.root]
        self.free_joint = first if model.jnt_type[first] == mujoco.mjtJoint.mjJNT_FREE else None
        self.floor = mjcf.floor_geoms(model, self.root)
        self._require_floor()

        self._keyframe = self._find_keyframe()
        self.default_qpos = (
            model.qpos0 if self._keyframe is None else model.key_qpos[self._keyframe]
        ).copy()
        angles = joints.values("default_angles", settings.default_angles)
        is_given = ~np.isnan(angles)
        self.default_qpos[joints.positions[is_given]] = angles[is_given]
        self._defaults = self.default_qpos[joints.positions]
        self._scale = joints.values("action_scale", settings.action_scale, True)[: joints.count]

        self.replaced_servos: list[str] = []
        self.has_gains = settings.kp is not None
        self.substeps_a_control = 1 if self.has_gains else self.substeps
        self.is_controlled = is_given | (np.arange(len(angles)) < joints.count)
        """For each of `joints`: whether the policy drives it, or it is held at its default."""
        if self.has_gains:
            self._set_gains()
        elif settings.kd is not None:
            raise BadInput("robot.kd needs robot.kp. Add it, or remove kd.")
        self.actuators = joints.actuators[self.is_controlled]
        self._positions = joints.positions[self.is_controlled]
        self._velocities = joints.velocities[self.is_controlled]
        self._limit_torques()
        self._was_servo = joints.actuators[np.isin(joints.names, self.replaced_servos)]
        self.start(model, data := mujoco.MjData(model))
        mujoco.mj_kinematics(model, data)
        self.start_position = data.xpos[self.root].copy()

    def start(self, model: Any, data: Any) -> None:
        """Put `data` in the nominal start. Call mj_forward after any further change."""
        if self._keyframe is None:
            mujoco.mj_resetData(model, data)
        else:
            mujoco.mj_resetDataKeyframe(model, data, self._keyframe)
        data.time = 0
        data.ctrl[self._was_servo] = 0  # these were angles, not torques
        if self.settings.start_at_default_angles:
            data.qpos[self.joints.positions] = self._defaults
        if self.settings.start_height is not None:
            data.qpos[model.jnt_qposadr[self.free_joint] + 2] = self.settings.start_height

    def advance(self, model: Any, data: Any, action: np.ndarray) -> None:
        """Simulate one step of the policy."""
        targets, qpos, qvel, ctrl = self.targets(action), data.qpos, data.qvel, data.ctrl
        for _ in range(self.substeps // self.substeps_a_control):
            ctrl[self.actuators] = self.controls(targets, qpos, qvel)
            mujoco.mj_step(model, data, self.substeps_a_control)

    def clipped(self, action: Any) -> np.ndarray:
        """A copy, in doubles. This and the next two methods also take a row for each lane."""
        action, limit = np.array(action, float), self.settings.action_clip
        return action.clip(-limit, limit) if limit else action

    def targets(self, action: np.ndarray) -> np.ndarray:
        targets = np.empty((*action.shape[:-1], len(self.actuators)))
        targets[:] = self._defaults[self.is_controlled]
        targets[..., : self.joints.count] += self._scale * action
        return targets

    def controls(self, targets: np.ndarray, qpos: np.ndarray, qvel: np.ndarray) -> np.ndarray:
        """For `actuators`."""
        if not self.has_gains:
            return targets
        errors, speeds = targets - qpos.take(self._positions, -1), qvel.take(self._velocities, -1)
        return (self._kp * errors - self._kd * speeds) / self._torque_per_control

    def _require_floor(self) -> None:
        if self.free_joint is None:
            if self.settings.start_height is not None:
                raise BadInput("robot.start_height needs a root with a free joint. Remove it.")
        elif not self.floor and self.model.opt.gravity.any():
            # It would drop upright for ever, and so pass every case.
            raise BadInput(
                f"The model {self.settings.model} has no floor that the robot collides with. Give "
                'the scene that includes it, often scene.xml, or add <geom type="plane" '
                'size="0 0 1"/> to its <worldbody>, with a contype and conaffinity that meet the '
                "feet's."
            )

    def _find_keyframe(self) -> int | None:
        given, count = self.settings.keyframe, self.model.nkey
        if given is None or (isinstance(given, int) and 0 <= given < count):
            return given
        return mjcf.find(self.model, "keyframe", str(given), "robot.keyframe")

    def _set_gains(self) -> None:
        model, joints, settings = self.model, self.joints, self.settings
        kp = joints.values("kp", settings.kp, True)
        kd = joints.values("kd", settings.kd, settings.kd is not None)
        self.is_controlled = ~np.isnan(kp)
        if (
            settings.kd is not None
            and (lacking := np.flatnonzero(self.is_controlled & np.isnan(kd))).size
        ):
            raise BadInput(
                f"robot.kp holds {listed([joints.names[index] for index in lacking])} too, but kd "
                "gives them no value. Make kd a table that names them."
            )
        self._kp, self._kd = kp[self.is_controlled], np.nan_to_num(kd[self.is_controlled])
        for index in np.flatnonzero(self.is_controlled):
            self._make_motor(joints.actuators[index], joints.names[index])
        actuators = joints.actuators[self.is_controlled]
        # Read before [vary] scales the gains, so that motor_strength scales the torque.
        self._torque_per_control = (
            model.actuator_gear[actuators, 0] * model.actuator_gainprm[actuators, 0]
        )

    def _make_motor(self, actuator: int, joint: str) -> None:
        """A servo's control is an angle or a velocity, but kp and kd give a torque."""
        model = self.model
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
        if bias and model.actuator_biasprm[actuator, :3].any():
            model.actuator_gainprm[actuator, 0], model.actuator_biasprm[actuator] = 1, 0
            model.actuator_ctrllimited[actuator] = False
            self.replaced_servos.append(joint)

    def _limit_torques(self) -> None:
        limits = self.joints.values("torque_limit", self.settings.torque_limit)
        is_given = ~np.isnan(limits)
        self.model.jnt_actfrclimited[self.joints.ids[is_given]] = True
        self.model.jnt_actfrcrange[self.joints.ids[is_given]] = np.outer(limits[is_given], [-1, 1])
