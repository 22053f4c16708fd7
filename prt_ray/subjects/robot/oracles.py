"""What counts as a robot's failure.

After each step, each oracle gives a margin on one scale: 1 for a robot that stands in its default
pose, follows its command and uses no torque, and 0 at the oracle's threshold. Below 0 it fails.
"""

import math
from abc import ABC, abstractmethod
from itertools import product
from typing import Any

import mujoco
import numpy as np

from prt_ray.errors import BadInput
from prt_ray.subjects.robot import mjcf
from prt_ray.subjects.robot.actuators import torque_range
from prt_ray.subjects.robot.model import RobotModel
from prt_ray.subjects.robot.state import RobotState
from prt_ray.text import listed

FELL = "fell"
TRACKING_WIDTH = 0.25
"""In (m/s)², as in the tracking reward that most walking policies are trained on."""
_ROUNDING = 1e-9
"""A torque at its limit, or a body on the floor, has a margin of minus this, and so fails."""
_FAR_M = 10.0
_LEAST_CLEARANCE_M = 1e-3
"""A body that starts nearer to the floor is on it."""


class Oracle(ABC):
    """Each environment has its own. It is built from the undisturbed start."""

    fails_when: str
    """Completes "A case fails if …"."""

    def reset(self, state: RobotState) -> None:  # noqa: B027
        """Forget the episode before."""

    @abstractmethod
    def judge(self, state: RobotState) -> tuple[float, str]:
        """The margin after a step, and the reason to give if that is below 0."""


class Score:
    """The oracles' verdict on one episode after another, and each step's reward."""

    def __init__(self, robot: RobotModel, start: RobotState, max_steps: int) -> None:
        self.oracles = _oracles(robot, start, max_steps)

    def reset(self, state: RobotState) -> None:
        self.failure: str | None = None
        self._margin = math.inf
        for oracle in self.oracles:
            oracle.reset(state)

    def step(self, state: RobotState) -> float:
        """Judge the state after a step, and return its reward."""
        self.failure = None
        for oracle in self.oracles:
            margin, reason = oracle.judge(state)
            self._margin = min(self._margin, margin)
            self.failure = self.failure or (reason if margin < 0 else None)
        forwards, sideways, _ = state.tracking_error
        return math.exp(-(forwards * forwards + sideways * sideways) / TRACKING_WIDTH)

    def info(self, state: RobotState) -> dict[str, Any]:
        return {"failure": self.failure, "margin": self._margin, "position": state.position}


def _oracles(robot: RobotModel, start: RobotState, max_steps: int) -> list[Oracle]:
    """Those that the description asks for. If several fail in one step, the first is the reason."""
    settings = robot.settings
    found: list[Oracle] = []
    if settings.max_tilt < 180 and _can_tilt(robot):
        found.append(Tilt(settings.max_tilt, start))
    if settings.min_height is not None:
        found.append(Height(settings.min_height, start))
    if settings.no_floor_contact:
        found.append(FloorContact(robot, settings.no_floor_contact, start))
    if settings.min_joint_clearance is not None:
        found.append(JointLimit(robot))
    if settings.max_saturation is not None:
        found.append(Saturation(robot, max_steps))
    if limit := settings.max_velocity_error:
        found.append(Tracking(robot, max_steps, "velocity", np.s_[:2], limit, "m/s"))
    if limit := settings.max_yaw_rate_error:
        found.append(Tracking(robot, max_steps, "yaw rate", np.s_[2:], limit, "rad/s"))
    return found


def _can_tilt(robot: RobotModel) -> bool:
    """Not so an arm that is bolted down, whose first link turns because it is told to."""
    model = robot.model
    return any(
        model.jnt_type[joint] != mujoco.mjtJoint.mjJNT_SLIDE and joint not in robot.joints.ids
        for joint in np.flatnonzero(model.jnt_bodyid == robot.root)
    )


class Tilt(Oracle):
    def __init__(self, limit: float, start: RobotState) -> None:
        self._limit = limit
        self.fails_when = f"the robot tilts more than {limit:g}° from upright"
        if (tilt := self._tilt(start)) >= limit:
            raise BadInput(
                f"The robot starts at a tilt of {tilt:.0f}°, beyond robot.max_tilt ({limit:g}°). "
                "Choose another keyframe, or raise max_tilt; at 180 only min_height tells a fall."
            )

    def judge(self, state: RobotState) -> tuple[float, str]:
        return 1 - self._tilt(state) / self._limit, FELL

    @staticmethod
    def _tilt(state: RobotState) -> float:
        return math.degrees(math.acos(min(max(state.rotation[2, 2], -1), 1)))


class Height(Oracle):
    def __init__(self, least: float, start: RobotState) -> None:
        self._least, self._room = least, start.position[2] - least
        self.fails_when = f"the robot's root sinks below {least:g} m"
        if self._room <= 0:
            raise BadInput(
                f"The robot's root starts at a height of {start.position[2]:.3g} m, which is not "
                f"above robot.min_height ({least:g} m). Lower min_height."
            )

    def judge(self, state: RobotState) -> tuple[float, str]:
        return (state.position[2] - self._least) / self._room, FELL


class FloorContact(Oracle):
    """Fails when one of the named bodies comes as near to the floor as a contact would hold it.

    It measures distances, since many models let only the feet collide with the floor.
    """

    def __init__(self, robot: RobotModel, names: list[str], start: RobotState) -> None:
        model, setting = robot.model, "robot.no_floor_contact"
        if not robot.floor:
            raise BadInput(f"{setting} needs a floor that the robot collides with. Remove it.")
        self._floor = [(geom, model.geom_type[geom] == _HEIGHT_FIELD) for geom in robot.floor]
        self._standoffs: dict[tuple[int, int], float] = {}
        self._bodies = []
        for name in names:
            body = mjcf.find(model, "body", name, setting)
            geoms = _geoms_of(model, body)
            self._standoffs |= _standoffs(robot, body)
            if (clearance := self._clearance(start, body, geoms)) <= _LEAST_CLEARANCE_M:
                raise BadInput(f"{setting} names '{name}', which starts on the floor. Remove it.")
            self._bodies.append((body, geoms, clearance, f"touched the floor: {name}"))
        self.fails_when = f"the floor is touched by {listed(names)}"

    def judge(self, state: RobotState) -> tuple[float, str]:
        return min(
            (self._clearance(state, body, geoms) / at_start - _ROUNDING, reason)
            for body, geoms, at_start, reason in self._bodies
        )

    def _clearance(self, state: RobotState, body: int, geoms: list[int]) -> float:
        """How far the body is from touching. Without geoms, it counts as its centre of mass."""
        model, data, distances = state.model, state.data, [_FAR_M]
        for floor, is_terrain in self._floor:
            if not geoms:
                distances.append(_height_above(model, data, floor, data.xipos[body]))
            for geom in geoms:
                if is_terrain:
                    distance = _distance_from_terrain(model, data, floor, geom)
                else:
                    distance = mujoco.mj_geomDistance(model, data, floor, geom, _FAR_M, None)
                distances.append(distance - self._standoffs[floor, geom])
        return min(distances)


def has_floor_margin(robot: RobotModel) -> bool:
    """Whether a contact margin holds a body of `no_floor_contact` above the floor."""
    names, setting = robot.settings.no_floor_contact or [], "robot.no_floor_contact"
    bodies = [mjcf.find(robot.model, "body", name, setting) for name in names]
    return any(any(_standoffs(robot, body).values()) for body in bodies)


def _geoms_of(model: Any, body: int) -> list[int]:
    return np.flatnonzero(model.geom_bodyid == body).tolist()


def _standoffs(robot: RobotModel, body: int) -> dict[tuple[int, int], float]:
    """The standoff between each geom of the floor and each of the body."""
    pairs = product(robot.floor, _geoms_of(robot.model, body))
    return {pair: _standoff(robot.model, *pair) for pair in pairs}


def _standoff(model: Any, floor: int, geom: int) -> float:
    """The distance at which a contact begins to push two geoms apart, or 0 if they must meet.

    A gap does not count, since it only adds contacts further out that exert no force.
    """
    pairs = np.column_stack([model.pair_geom1, model.pair_geom2])
    is_listed = np.isin(pairs, [floor, geom]).all(axis=1)
    if not (is_listed.any() or _collide_unlisted(model, floor, geom)):
        return 0.0
    if model.opt.enableflags & mujoco.mjtEnableBit.mjENBL_OVERRIDE:
        margin = model.opt.o_margin
    elif is_listed.any():
        margin = model.pair_margin[is_listed].max()
    else:
        margin = model.geom_margin[floor] + model.geom_margin[geom]
    return max(0.0, float(margin))


def _collide_unlisted(model: Any, one: int, other: int) -> bool:
    """Whether two geoms collide without a <pair>."""
    types, affinities = model.geom_contype, model.geom_conaffinity
    are_compatible = types[one] & affinities[other] or types[other] & affinities[one]
    first, second = sorted(model.geom_bodyid[[one, other]].tolist())
    is_excluded = (first << 16) + second in model.exclude_signature
    return bool(are_compatible) and not is_excluded


_HEIGHT_FIELD, _MESH = int(mujoco.mjtGeom.mjGEOM_HFIELD), int(mujoco.mjtGeom.mjGEOM_MESH)


def _distance_from_terrain(model: Any, data: Any, floor: int, geom: int) -> float:
    """The height of the geom's centre, or its nearest contact. MuJoCo gives nothing better."""
    pairs = data.contact.geom
    touches = (pairs == geom).any(axis=1) & (pairs == floor).any(axis=1)
    height = _height_above(model, data, floor, data.geom_xpos[geom])
    return min([height, *data.contact.dist[touches].tolist()])


def _height_above(model: Any, data: Any, floor: int, point: np.ndarray) -> float:
    """Negative for a point that has sunk in. The ray starts a little above it to find those."""
    rise, down, kind = 0.3, np.array([0.0, 0.0, -1.0]), model.geom_type[floor]
    origin = point - rise * down
    if kind == _HEIGHT_FIELD:
        distance = mujoco.mj_rayHfield(model, data, floor, origin, down)
    elif kind == _MESH:
        distance = mujoco.mj_rayMesh(model, data, floor, origin, down)
    else:
        # A plane collides beyond the part of it that is drawn.
        size = model.geom_size[floor] * (kind != mujoco.mjtGeom.mjGEOM_PLANE)
        place = data.geom_xpos[floor], data.geom_xmat[floor]
        distance = mujoco.mju_rayGeom(*place, size, origin, down, int(kind))
    return distance - rise if distance >= 0 else _FAR_M


class JointLimit(Oracle):
    def __init__(self, robot: RobotModel) -> None:
        model, joints = robot.model, robot.joints
        clearances = joints.values("min_joint_clearance", robot.settings.min_joint_clearance)
        watched = np.flatnonzero(~np.isnan(clearances) & model.jnt_limited[joints.ids].astype(bool))
        if not len(watched):
            raise BadInput(
                "robot.min_joint_clearance applies to no joint that has a range. Give the model's "
                "joints their ranges, or remove it."
            )
        self._names, self._positions = [joints.names[i] for i in watched], joints.positions[watched]
        low, high = model.jnt_range[joints.ids[watched]].T
        self._low, self._high = low + clearances[watched], high - clearances[watched]
        defaults = robot.default_qpos[self._positions]
        self._below, self._above = defaults - self._low, self._high - defaults
        if len(tight := np.flatnonzero(np.minimum(self._below, self._above) <= 0)):
            raise BadInput(
                f"At its default angle, {listed([self._names[i] for i in tight])} is already "
                "within robot.min_joint_clearance of its limit. Lower it, or watch only some "
                'joints with a table such as { ".*knee.*" = 0.02 }.'
            )
        self.fails_when = "a joint comes within min_joint_clearance of its limit"

    def judge(self, state: RobotState) -> tuple[float, str]:
        angles = state.data.qpos[self._positions]
        margins = np.minimum(
            (angles - self._low) / self._below, (self._high - angles) / self._above
        )
        nearest = margins.argmin()
        return margins[nearest], f"joint at its limit: {self._names[nearest]}"


class Saturation(Oracle):
    """A joint's margin is what it leaves unused of its torque, at best, during the time allowed."""

    def __init__(self, robot: RobotModel, max_steps: int) -> None:
        self._robot, joints = robot, robot.joints
        seconds = joints.values("max_saturation", robot.settings.max_saturation)
        is_limited = np.isfinite(_torque_limits(robot, robot.model)).all(axis=1)
        self._watched = np.flatnonzero(~np.isnan(seconds) & is_limited)
        if not len(self._watched):
            raise BadInput(
                "robot.max_saturation applies to no joint whose torque is limited. Give the limits "
                "in robot.torque_limit, or remove it."
            )
        steps = np.floor(seconds[self._watched] / robot.step_s + _ROUNDING) + 1
        _require_time("max_saturation", steps.max(), max_steps)
        self._is_recent = np.arange(steps.max())[:, None] < steps
        self.fails_when = "a torque stays at its limit for longer than max_saturation"

    def reset(self, state: RobotState) -> None:
        # Read for each episode, since motor_strength changes them.
        self._low, self._high = _torque_limits(self._robot, state.model)[self._watched].T
        self._loads = np.zeros(self._is_recent.shape)

    def judge(self, state: RobotState) -> tuple[float, str]:
        joints = self._robot.joints
        torques = state.data.qfrc_actuator[joints.velocities[self._watched]]
        limits = np.where(torques < 0, self._low, self._high)
        self._loads[1:] = self._loads[:-1]
        self._loads[0] = np.divide(torques, limits, np.zeros(len(limits)), where=limits != 0)
        sustained = self._loads.min(axis=0, where=self._is_recent, initial=1)
        worst = sustained.argmax()
        name = joints.names[self._watched[worst]]
        return 1 - sustained[worst] - _ROUNDING, f"torque saturated: {name}"


def _torque_limits(robot: RobotModel, model: Any) -> np.ndarray:
    """The lowest and highest torque at each joint."""
    return np.array([torque_range(model, actuator) for actuator in robot.joints.actuators])


class Tracking(Oracle):
    """The error's mean over a window, since a gait sways. The first window is for getting going."""

    def __init__(
        self, robot: RobotModel, max_steps: int, what: str, part: slice, limit: float, unit: str
    ) -> None:
        seconds = robot.settings.tracking_window
        self._window = max(round(seconds / robot.step_s), 1)
        _require_time("tracking_window", 2 * self._window, max_steps)
        self._part, self._limit, self._reason = part, limit, f"{what} error"
        self.fails_when = (
            f"the mean {what} over {seconds:g} s is more than {limit:g} {unit} off the command"
        )

    def reset(self, state: RobotState) -> None:
        self._errors, self._steps = np.zeros((self._window, 3)), 0

    def judge(self, state: RobotState) -> tuple[float, str]:
        self._errors[self._steps % self._window] = state.tracking_error
        self._steps += 1
        if self._steps < 2 * self._window:
            return 1.0, self._reason
        error = math.hypot(*self._errors[:, self._part].mean(axis=0))
        return 1 - error / self._limit, self._reason


def _require_time(key: str, steps: float, max_steps: int) -> None:
    if steps > max_steps:
        raise BadInput(
            f"With this robot.{key}, its oracle needs {steps:,.0f} steps before it can fail, but "
            f"an episode has {max_steps:,}. Shorten it (it is in seconds), or raise max_steps."
        )
