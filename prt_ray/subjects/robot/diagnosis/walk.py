"""A short, undisturbed walk at one command, and how well the robot followed it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import mujoco
import numpy as np

from prt_ray.domain import Domain
from prt_ray.subjects.built_in import Play
from prt_ray.subjects.robot import mjcf
from prt_ray.subjects.robot.diagnosis import obstacles
from prt_ray.subjects.robot.model import RobotModel
from prt_ray.subjects.robot.oracles import FELL, TRACKING_WIDTH
from prt_ray.subjects.robot.state import COMMANDS
from prt_ray.subjects.vary.conditions import Conditions

Command = tuple[float, ...]
"""A value for each of COMMANDS."""

WALK_S, GETTING_GOING_S, STRIDE_S = 4.0, 1.0, 0.4
USUAL_COMMAND = (0.5, -0.3, 0.5)
"""Within what most policies are trained on. The signs differ, so that swapped axes show."""
LEAST_COMMAND, FIRM_COMMAND = 0.15, 0.3
"""A gait drifts by nearly the first. Many policies take less than the second to mean standing."""
FOLLOWED_SHARES = (0.5, 1.6)
"""A robot follows a command if its mean velocity lies between these multiples of it."""
LEAST_SCORE = 0.6
IGNORED_SHARE = 0.25
"""A robot ignores a part of its command if it reaches less than this share of it, either way."""
COLLAPSED_SHARE = 1 / 3
"""Of its stature in the default pose."""
_DIRECTIONS = (
    ("m/s forwards", "m/s backwards"),
    ("m/s to the left", "m/s to the right"),
    ("rad/s anticlockwise", "rad/s clockwise"),
)


class Walk(NamedTuple):
    """It is all numbers, so that it can travel as an outcome's summary."""

    fell_s: float
    """When the robot fell or collapsed. It is infinite if it stayed up."""
    score: float
    """The mean of exp(−e² / 0.25) for the velocity's error e, with 0 for each step after a fall."""
    forwards: float
    left: float
    turning: float

    @property
    def has_fallen(self) -> bool:
        return math.isfinite(self.fell_s)

    @property
    def velocity(self) -> Command:
        """The mean once it has got going, along the axes of the command."""
        return self.forwards, self.left, self.turning

    def misses(self, command: Command) -> bool:
        return any(map(_is_missed, command, self.velocity))

    def follows(self, command: Command) -> bool:
        return not (self.has_fallen or self.misses(command)) and self.score >= LEAST_SCORE

    def ignored_axis(self, command: Command) -> int | None:
        """The one axis that the robot ignores, if it goes forwards as told and follows the rest.

        Right ports do that too: two wheels cannot go sideways, and some policies never learn to.
        """
        missed = list(map(_is_missed, command, self.velocity))
        if self.has_fallen or missed[0] or sum(missed) != 1 or abs(command[0]) < FIRM_COMMAND:
            return None
        axis = missed.index(True)
        best_score = math.exp(-(command[axis] ** 2) / TRACKING_WIDTH)
        is_ignored = abs(self.velocity[axis] / command[axis]) < IGNORED_SHARE
        return axis if is_ignored and self.score >= LEAST_SCORE * best_score else None

    def in_words(self, command: Command) -> str:
        """What the robot did, to follow its name in a sentence."""
        if self.has_fallen:
            return f"falls after {self.fell_s:.2f} s"
        if self.misses(command):
            return f"goes {in_words(self.velocity, command)}"
        return f"keeps to that too unsteadily, and goes {in_words(self.velocity)}"


def _is_missed(asked: float, got: float) -> bool:
    """Whether one part of a command is not followed. A gentle one must only not be reversed."""
    low, high = FOLLOWED_SHARES
    if abs(asked) >= FIRM_COMMAND:
        return not low <= got / asked <= high
    return abs(asked) >= LEAST_COMMAND and got / asked < -low


def in_words(velocity: Command, command: Command | None = None) -> str:
    """Such as "0.5 m/s forwards, 0.3 m/s to the right", for the axes that `command` uses."""
    parts = zip(
        [round(value, 2) for value in velocity], command or velocity, _DIRECTIONS, strict=True
    )
    return ", ".join(f"{abs(value):g} {ways[value < 0]}" for value, asked, ways in parts if asked)


def asks_to_move(command: Command, least: float = LEAST_COMMAND) -> bool:
    return max(map(abs, command)) >= least


def walk(play: Play, robot: RobotModel, nominal: Conditions, command: Command) -> Walk:
    """Play WALK_S seconds without obstacles, whatever the horizon. Only a fall ends it early."""
    steps = math.ceil(WALK_S / robot.step_s)
    velocities: list[np.ndarray] = []
    stature, has_fallen = Stature(robot), False

    def is_over(env: gym.Env) -> bool:
        nonlocal has_fallen
        inner: Any = env.unwrapped
        velocities.append(np.add(inner.state.tracking_error, command))
        has_fallen = inner.score.failure == FELL or stature.has_collapsed(inner.data)
        return has_fallen or len(velocities) == steps

    play(undisturbed(nominal, command), is_over, described_as=obstacles.cleared(robot))
    errors = _smoothed(np.array(velocities), round(STRIDE_S / robot.step_s) or 1) - command
    score = float(np.exp(-(errors**2).sum(axis=1) / TRACKING_WIDTH).sum()) / steps
    if has_fallen:
        return Walk(len(velocities) * robot.step_s, score, 0, 0, 0)
    going = velocities[int(GETTING_GOING_S / robot.step_s) :]
    return Walk(math.inf, score, *np.mean(going, axis=0).tolist())


def _smoothed(velocities: np.ndarray, window: int) -> np.ndarray:
    """Each row's mean with those before it, since even a good gait sways."""
    means = [np.convolve(axis, np.full(window, 1 / window)) for axis in velocities.T]
    return np.transpose(means)[: len(velocities)]


def undisturbed(nominal: Conditions, command: Command) -> Conditions:
    # A wrapper may have no default for an argument that varies.
    kept = {key: value for key, value in nominal.varied.items() if key.startswith("wrappers.")}
    return Conditions(dict(zip(COMMANDS, command, strict=True)), kept, nominal.seed)


def nearest_command(wanted: Command, nominal: Conditions, domain: Domain) -> Command:
    """The command within the campaign's ranges that comes nearest to `wanted`.

    Where an axis goes far enough only the other way, it takes that way.
    """
    return tuple(_nearest_values(wanted, nominal, domain))


def _nearest_values(wanted: Command, nominal: Conditions, domain: Domain) -> Iterator[float]:
    for key, value in zip(COMMANDS, wanted, strict=True):
        dimension = domain.dimensions.get(key)
        ends = dimension.extremes if dimension else [nominal.own.get(key, 0.0)]
        this_way, other_way = np.clip([value, -value], min(ends), max(ends)).tolist()
        is_too_little = value != 0 and abs(this_way) < min(FIRM_COMMAND, abs(other_way))
        yield other_way if is_too_little else this_way


class Stature:
    """The height of a robot's centre of mass above its lowest colliding geom.

    So it depends neither on where the root's frame lies, nor on the height of floor or start.
    """

    def __init__(self, robot: RobotModel) -> None:
        model = self._model = robot.model
        self._root = robot.root
        self._geoms = mjcf.colliding_geoms(model, robot.root)
        self._boxes, self._radii = model.geom_aabb[self._geoms], model.geom_rbound[self._geoms]
        self.standing = 0.0
        if can_travel(robot) and len(self._geoms):
            data = mujoco.MjData(model)
            data.qpos[:] = robot.default_qpos
            mujoco.mj_kinematics(model, data)
            mujoco.mj_comPos(model, data)
            self.standing = self.of(data)

    def of(self, data: Any) -> float:
        up = data.geom_xmat[self._geoms, 6:]
        reach = (np.abs(up) * self._boxes[:, 3:] - up * self._boxes[:, :3]).sum(axis=1)
        lowest = (data.geom_xpos[self._geoms, 2] - np.minimum(reach, self._radii)).min()
        return float(data.subtree_com[self._root, 2] - lowest)

    def has_collapsed(self, data: Any) -> bool:
        return self.standing > 0 and self.of(data) < COLLAPSED_SHARE * self.standing


def can_travel(robot: RobotModel) -> bool:
    """Whether the root moves through the world by joints that no actuator drives."""
    model, kinds = robot.model, (mujoco.mjtJoint.mjJNT_FREE, mujoco.mjtJoint.mjJNT_SLIDE)
    return any(
        model.jnt_type[joint] in map(int, kinds) and joint not in robot.joints.ids
        for joint in np.flatnonzero(model.jnt_bodyid == robot.root)
    )
