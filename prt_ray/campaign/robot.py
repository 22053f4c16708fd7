"""A campaign's [robot]: how a policy drives a MuJoCo model. docs/robots.md explains each setting.

Only the form is checked here. Whatever needs the model is checked in subjects/robot/.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from prt_ray.campaign.table import Settings
from prt_ray.errors import did_you_mean

TERMS: dict[str, tuple[str, ...]] = {
    "gravity": ("site",),
    "base_linear_velocity": (),
    "base_angular_velocity": (),
    "euler_angles": (),
    "quaternion": (),
    "base_position": (),
    "command": (),
    "joint_positions": ("joints", "absolute"),
    "joint_velocities": ("joints",),
    "last_action": (),
    "clock": ("hertz", "waves", "hertz_per_speed", "max_hertz", "stop_below", "stopped"),
    "constant": ("values",),
}
"""The built-in terms of an observation, each with the keys that only it takes."""
MOST_HISTORY = MOST_ENTRIES = 1000

_OTHER_NAMES = {
    "projected_gravity": "gravity",
    "base_lin_vel": "base_linear_velocity",
    "base_ang_vel": "base_angular_velocity",
    "velocity_commands": "command",
    "generated_commands": "command",
    "actions": "last_action",
    "phase": "clock",
    "gait_phase": "clock",
    **dict.fromkeys(("base_euler", "base_euler_xyz", "rpy"), "euler_angles"),
    **dict.fromkeys(("joint_pos", "joint_pos_rel", "dof_pos", "joint_angles"), "joint_positions"),
    **dict.fromkeys(("joint_vel", "joint_vel_rel", "dof_vel"), "joint_velocities"),
}
"""What training frameworks call the terms."""
_OTHER_KEYS = {
    **dict.fromkeys(("decimation", "control_decimation", "frame_skip"), "substeps"),
    **dict.fromkeys(("dt", "sim_dt", "simulation_dt"), "timestep"),
    **dict.fromkeys(("xml", "xml_path", "xml_file"), "model"),
    **dict.fromkeys(("effort_limit", "torque_limits"), "torque_limit"),
    "stiffness": "kp",
    "damping": "kd",
    "clip_actions": "action_clip",
    "clip_observations": "observation_clip",
    "frame_stack": "history",
    **dict.fromkeys(("wheels", "wheel_indices"), "velocity_joints"),
}
"""What they call the settings."""


def _numbers(least: float = -math.inf, by_name: bool = False) -> Callable[[Any], Any]:
    def check(given: Any) -> Any:
        values = given if isinstance(given, list) else [given]
        if by_name and isinstance(given, dict):
            values = list(given.values())
            if any(isinstance(value, dict) for value in values):
                raise ValueError("a name that holds a dot needs quotes")
        if not values or not all(type(v) in (int, float) and abs(v) < 1e300 for v in values):
            forms = "a list of numbers" + (", or a table of them by joint" if by_name else "")
            raise ValueError(f"it must be a number, or {forms}")
        if min(values) < least:
            raise ValueError(f"it must be {least:g} or more")
        return given

    return check


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, str) else given


def _name_or_number(given: Any) -> Any:
    if given is not None and type(given) not in (str, int):
        raise ValueError("it must be a name or a number")
    return given


def _width_or_pair(given: Any) -> Any:
    is_pair = isinstance(given, list) and len(given) == 2 and given[0] < given[1]
    if not (is_pair or (not isinstance(given, list) and given > 0)):
        raise ValueError("it must be a number above 0, or a pair [low, high]")
    return given


Numbers = Annotated[Any, AfterValidator(_numbers())]
Widths = Annotated[Any, AfterValidator(_numbers(least=0))]
ByJoint = Annotated[Any, AfterValidator(_numbers(by_name=True))]
"""One number, a list in the policy's order, or a table by names and regular expressions."""
SizesByJoint = Annotated[Any, AfterValidator(_numbers(least=0, by_name=True))]
Names = Annotated[list[str], BeforeValidator(_as_list), Field(min_length=1)]
Positive = Annotated[float, Field(gt=0)]
History = Annotated[int, Field(ge=1, le=MOST_HISTORY)]
Age = Annotated[int, Field(ge=0, lt=MOST_HISTORY)]
Ages = Annotated[list[Age], Field(min_length=1, max_length=MOST_HISTORY)]
Clip = Annotated[Numbers, AfterValidator(_width_or_pair)]
Wave = Literal["sin", "cos", "-sin", "-cos"]


class Bounds(Settings):
    """Limits for each of the policy's joints. One that is left out does not apply."""

    low: ByJoint | None = None
    high: ByJoint | None = None


def _width_or_bounds(given: Any) -> Bounds | float:
    if isinstance(given, dict | Bounds):
        return Bounds.model_validate(given)
    if type(given) not in (int, float) or not 0 < given < 1e300:
        raise ValueError("it must be a number above 0, or a table such as { low = -1, high = 2 }")
    return float(given)


JointClip = Annotated[Bounds | float, BeforeValidator(_width_or_bounds)]


class Stacked(Settings):
    """What can have a history: an entry, or the whole observation."""

    history: History = 1
    history_ages: Ages | None = None

    def ages(self, order: str) -> list[int]:
        """How many steps old each of the stacked values is, in the policy's order."""
        step = -1 if order == "oldest_first" else 1
        return self.history_ages or list(range(self.history))[::step]

    @model_validator(mode="after")
    def _has_one_history(self) -> Self:
        if self.history_ages and self.history > 1:
            raise ValueError("history_ages takes the place of history. Remove one of them")
        return self


class EntrySettings(Stacked):
    """One entry of the observation: a built-in term, a sensor of the model, or a function."""

    term: str | None = None
    sensor: str | None = None
    function: str | None = None

    site: str | None = None
    joints: Names | None = None
    absolute: bool | None = None
    hertz: Positive | None = None
    waves: Annotated[list[Wave], Field(min_length=1)] | None = None
    hertz_per_speed: Positive | None = None
    max_hertz: Positive | None = None
    stop_below: Positive | None = None
    stopped: Numbers | None = None
    values: Numbers | None = None

    select: Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=1)] | None = None
    noise: Widths | None = None
    clip: Clip | None = None
    scale: Numbers = 1.0

    @property
    def name(self) -> str:
        return self.term or self.function or f"sensor {self.sensor}"

    @model_validator(mode="before")
    @classmethod
    def _is_known(cls, table: Any) -> Any:
        """`init` drafts { unknown = "NAME" } for a term of the training that is not built in."""
        if isinstance(table, dict) and "unknown" in table:
            raise ValueError(
                f"the training's term '{table['unknown']}' is not built in. In place of 'unknown', "
                'give a function that computes it, as function = "terms.py:name", or a sensor, or '
                'fixed values, as term = "constant", values = [0, 0]'
            )
        return table

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if sum(bool(source) for source in (self.term, self.sensor, self.function)) != 1:
            raise ValueError("it needs exactly one of term, sensor and function")
        if self.term and self.term not in TERMS:
            hint = did_you_mean(_OTHER_NAMES.get(self.term, self.term), TERMS)
            raise ValueError(
                f'there is no such term. {hint} A sensor is {{ sensor = "NAME" }}, and a term of '
                'your own is { function = "file.py:name" }'
            )
        own = TERMS.get(self.term or "", ())
        for term, keys in TERMS.items():
            if stray := [key for key in keys if key not in own and getattr(self, key) is not None]:
                raise ValueError(f"'{stray[0]}' is for the term {term}. Remove it")
        if self.term == "clock" and not (self.hertz and self.waves):
            raise ValueError('a clock needs both hertz and waves, such as waves = ["sin", "cos"]')
        if self.stopped is not None and not self.stop_below:
            raise ValueError("stopped needs stop_below, the command under which the clock stops")
        if isinstance(self.stopped, list) and len(self.stopped) != len(self.waves or ()):
            raise ValueError("stopped needs one value for each of the waves")
        if self.max_hertz and not self.hertz_per_speed:
            raise ValueError("max_hertz needs hertz_per_speed. Add that, or remove max_hertz")
        if self.term == "constant" and self.values is None:
            raise ValueError("a constant needs values, such as values = [0, 0]")
        if self.function and ":" not in self.function:
            raise ValueError('a function is named as "file.py:name" or "module:name"')
        return self


Entry = Annotated[
    EntrySettings,
    BeforeValidator(lambda given: {"term": given} if isinstance(given, str) else given),
]


class RobotSettings(Stacked):
    model: Annotated[str, Field(min_length=1)]
    add_actuators: bool = False
    add_floor: bool = False
    keyframe: Annotated[Any, AfterValidator(_name_or_number)] = None
    start_height: float | None = None
    start_at_default_angles: bool = False
    timestep: Annotated[float, Field(gt=0, le=1)] | None = None
    substeps: Annotated[int, Field(ge=1, le=10_000)] | None = None

    joints: Names | None = None
    default_angles: ByJoint | None = None
    held_angles: ByJoint | None = None
    action_scale: ByJoint = 1.0
    action_offset: ByJoint | None = None
    action_clip: JointClip | None = None
    target_clip: JointClip | None = None
    velocity_joints: Names | None = None
    kp: SizesByJoint | None = None
    kd: SizesByJoint | None = None
    pd: Literal["explicit", "implicit"] = "explicit"
    torque_limit: SizesByJoint | None = None
    armature: SizesByJoint | None = None

    observation: Annotated[list[Entry], Field(min_length=1, max_length=MOST_ENTRIES)]
    observation_clip: Positive | None = None
    noise_shape: Literal["gaussian", "uniform"] = "gaussian"
    history_order: Literal["oldest_first", "newest_first"] = "oldest_first"
    history_start: Literal["repeat", "zeros"] = "repeat"

    max_tilt: Annotated[float, Field(gt=0, le=180)] = 60.0
    min_height: float | None = None
    max_velocity_error: Positive | None = None
    max_yaw_rate_error: Positive | None = None
    tracking_window: Annotated[float, Field(gt=0, le=3600)] = 1.0
    min_joint_clearance: SizesByJoint | None = None
    max_saturation: SizesByJoint | None = None
    no_floor_contact: Names | None = None

    @model_validator(mode="before")
    @classmethod
    def _own_names(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key in _OTHER_KEYS:
                raise ValueError(f"Unknown setting '{key}'. Did you mean '{_OTHER_KEYS[key]}'?")
            if str(key).startswith("command"):
                raise ValueError(f"Unknown setting '{key}'. Commands go in [vary], as command_x.")
        return table
