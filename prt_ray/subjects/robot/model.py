"""A robot's model as its description sets it up: its step, its start and its actuators."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from prt_ray.campaign.robot import Bounds, RobotSettings
from prt_ray.errors import BadInput
from prt_ray.subjects.robot import actuators, mjcf
from prt_ray.subjects.robot.joints import Joints
from prt_ray.subjects.simulators import root_body
from prt_ray.text import listed

USUAL_STEP_S = 0.02
"""Most policies act at 50 Hz."""

Limits = tuple[np.ndarray, np.ndarray]


class RobotModel:
    """What all episodes have in common. Each environment simulates its own copy of `model`."""

    def __init__(self, settings: RobotSettings, folder: Path) -> None:
        self.settings = settings
        path = folder / settings.model
        self.model = model = mjcf.load(path, settings.add_actuators, settings.add_floor)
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

        self.replaced_servos: list[str] = []
        self.has_gains = settings.kp is not None
        self._applies_torques = self.has_gains and settings.pd == "explicit"
        self.substeps_a_control = 1 if self._applies_torques else self.substeps
        held_angles = joints.of_others("held_angles", settings.held_angles)
        is_given |= ~np.isnan(held_angles)
        self.is_controlled = is_given | (np.arange(len(angles)) < joints.count)
        """For each of `joints`: whether the policy drives it, or it is held."""
        if self.has_gains:
            self._read_gains()
        elif settings.kd is not None:
            raise BadInput("robot.kd needs robot.kp. Add it, or remove kd.")
        self.actuators = joints.actuators[self.is_controlled]
        self._positions = joints.positions[self.is_controlled]
        self._velocities = joints.velocities[self.is_controlled]
        self._controlled_defaults = self._defaults[self.is_controlled]
        self.held = [n for i, n in enumerate(joints.names) if self.is_controlled[i]][joints.count :]
        """The joints that are held at a fixed target."""
        self._read_actions(held_angles)
        self._set_actuators()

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
        if self.has_gains and not self._applies_torques:
            data.ctrl[self.actuators] = self._resting_targets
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
        """The action within its limits, as a copy in doubles.

        This and the next two methods also take a row for each lane.
        """
        action = np.array(action, float)
        return action.clip(*self.action_limits) if self.action_limits else action

    def targets(self, action: np.ndarray) -> np.ndarray:
        """The angle or velocity that each of `actuators` is to reach."""
        driven = self._offsets + self._scale * action
        if self._target_limits:
            driven = driven.clip(*self._target_limits)
        targets = np.empty((*action.shape[:-1], len(self.actuators)))
        targets[:] = self._resting_targets
        targets[..., : self.joints.count] = driven
        return targets

    def controls(self, targets: np.ndarray, qpos: np.ndarray, qvel: np.ndarray) -> np.ndarray:
        """The control of each of `actuators`."""
        if not self._applies_torques:
            return targets
        angles, speeds = qpos.take(self._positions, -1), qvel.take(self._velocities, -1)
        if self.settings.velocity_joints:
            speeds = speeds - np.where(self._takes_velocity, targets, 0)
            targets = np.where(self._takes_velocity, self._controlled_defaults, targets)
        return (self._kp * (targets - angles) - self._kd * speeds) / self._torque_per_control

    def notes(self) -> Iterator[str]:
        """Name the joints on which the policy's actions have no effect."""
        if not self.has_gains:
            return
        gains = np.where(self._takes_velocity, self._kd, self._kp)[: self.joints.count]
        if idle := [
            self.joints.names[i] for i in np.flatnonzero((gains == 0) & (self._scale != 0))
        ]:
            yield (
                f"The policy's actions have no effect on {listed(idle, 4)}. An angle as the target "
                "needs a kp above 0. A wheel takes a velocity, which needs a kd above 0 and the "
                "joint's name in robot.velocity_joints."
            )

    def _require_floor(self) -> None:
        if self.free_joint is None and self.settings.start_height is not None:
            raise BadInput("robot.start_height needs a root with a free joint. Remove it.")
        if mjcf.can_drop(self.model, self.root) and not self.floor:
            # It would drop upright for ever, and so pass every case.
            raise BadInput(
                f"The model {self.settings.model} has no floor that the robot collides with. Give "
                "the scene that includes it, often scene.xml, or set robot.add_floor = true. The "
                "feet need a contype or conaffinity that meets the floor's."
            )

    def _find_keyframe(self) -> int | None:
        given, count = self.settings.keyframe, self.model.nkey
        if given is None or (isinstance(given, int) and 0 <= given < count):
            return given
        return mjcf.find(self.model, "keyframe", str(given), "robot.keyframe")

    def _read_gains(self) -> None:
        joints, settings = self.joints, self.settings
        kp = joints.values("kp", settings.kp, True)
        kd = joints.values("kd", settings.kd, settings.kd is not None)
        self.is_controlled = ~np.isnan(kp)
        lacking = [joints.names[i] for i in np.flatnonzero(self.is_controlled & np.isnan(kd))]
        if settings.kd is not None and lacking:
            raise BadInput(
                f"robot.kp holds {listed(lacking)} too, but kd gives them no value. Make kd a "
                "table that names them."
            )
        self._kp, self._kd = kp[self.is_controlled], np.nan_to_num(kd[self.is_controlled])

    def _read_actions(self, held_angles: np.ndarray) -> None:
        """Work out how an action becomes a target."""
        joints, settings, count = self.joints, self.settings, self.joints.count
        wheels = joints.among_policys("velocity_joints", settings.velocity_joints or [])
        self._takes_velocity = wheels[self.is_controlled]
        is_given = ~np.isnan(held_angles)
        if limp := [joints.names[i] for i in np.flatnonzero(is_given & ~self.is_controlled)]:
            raise BadInput(
                f"robot.held_angles cannot hold {listed(limp, 4)}, which have no gains. Name them "
                "in tables of kp and kd, or make held_angles a table without them."
            )
        angles = np.where(is_given, held_angles, self._defaults)
        self._resting_targets = np.where(wheels, 0, angles)[self.is_controlled]
        resting = self._resting_targets[:count]
        offsets = joints.values("action_offset", settings.action_offset)[:count]
        self._offsets = np.where(np.isnan(offsets), resting, offsets)
        self._scale = joints.values("action_scale", settings.action_scale, True)[:count]
        self.resting_action = (resting - self._offsets) / np.where(self._scale, self._scale, np.inf)
        """The action that asks for the default angles."""
        self.action_limits = self._limits("action_clip", settings.action_clip)
        self._target_limits = self._limits("target_clip", settings.target_clip)

    def _limits(self, key: str, given: Bounds | float | None) -> Limits | None:
        if given is None:
            return None
        bounds = given if isinstance(given, Bounds) else Bounds(low=-given, high=given)
        low = self.joints.values(f"{key}.low", bounds.low)[: self.joints.count]
        high = self.joints.values(f"{key}.high", bounds.high)[: self.joints.count]
        if crossed := [self.joints.names[i] for i in np.flatnonzero(low > high)]:
            raise BadInput(
                f"robot.{key} has a low above its high for {listed(crossed)}. Swap them."
            )
        return np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)

    def _set_actuators(self) -> None:
        model, joints, settings = self.model, self.joints, self.settings
        if self.has_gains:
            for index in np.flatnonzero(self.is_controlled):
                if actuators.make_motor(model, joints.actuators[index], joints.names[index]):
                    self.replaced_servos.append(joints.names[index])
        self._was_servo = joints.actuators[np.isin(joints.names, self.replaced_servos)]
        # Read before [vary] scales the gains, so that motor_strength scales the torque.
        self._torque_per_control = (
            model.actuator_gear[self.actuators, 0] * model.actuator_gainprm[self.actuators, 0]
        )

        self.raised_limits: list[str] = []
        """The joints whose `torque_limit` lies above the limit of their actuator in the file."""
        limits = joints.values("torque_limit", settings.torque_limit)
        for index in np.flatnonzero(~np.isnan(limits)):
            if actuators.limit_torque(model, joints.actuators[index], limits[index]):
                self.raised_limits.append(joints.names[index])

        if settings.pd == "implicit":
            actuators.integrate_implicitly(model)
            if self.has_gains:
                self._make_servos()
        if settings.armature is not None:
            armature = joints.values("armature", settings.armature)
            is_given = ~np.isnan(armature)
            actuators.set_armature(model, joints.velocities[is_given], armature[is_given])

    def _make_servos(self) -> None:
        gains = np.where(self._takes_velocity, self._kd, self._kp)
        rests = np.where(self._takes_velocity, self._controlled_defaults, 0)
        for servo in zip(self.actuators, gains, rests, self._kp, self._kd, strict=True):
            actuators.make_servo(self.model, *servo)
