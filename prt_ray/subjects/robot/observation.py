"""From a robot's state to the policy's input: read, add noise, clip, scale, and stack."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from prt_ray.campaign.code import Code
from prt_ray.campaign.robot import EntrySettings, RobotSettings
from prt_ray.errors import BadInput
from prt_ray.subjects.robot import mjcf
from prt_ray.subjects.robot.joints import one_axis_joint
from prt_ray.subjects.robot.model import RobotModel
from prt_ray.subjects.robot.state import RobotState
from prt_ray.text import count

MOST_VALUES = 100_000
_NOT_MEASURED = ("command", "last_action", "clock", "constant")
_WAVES = {
    "sin": (1, math.sin),
    "cos": (1, math.cos),
    "-sin": (-1, math.sin),
    "-cos": (-1, math.cos),
}

Reader = Callable[[RobotState], Any]
"""Unless it is a user's function, it also reads a state whose fields have a row for each lane."""


class Entry:
    """One entry of the observation, with a scale, a clip and a noise for each of its values."""

    def __init__(
        self, given: EntrySettings, setting: str, robot: RobotModel, code: Code, start: RobotState
    ) -> None:
        self.given, self._setting = given, setting
        self.read = _reader(given, setting, robot, code)
        try:
            self.size = len(self.read(start))
        except Exception as error:
            raise BadInput(
                f"{setting} failed at the start with {code.locate(error)}. A function takes the "
                "robot's state, with its model, data, command and last_action, and returns numbers."
            ) from None
        if select := given.select:
            if max(select) >= self.size:
                raise BadInput(
                    f"{setting} has {count(self.size, 'value')}, counted from 0, so it cannot "
                    f"select {max(select)}. Correct its select."
                )
            read_all = self.read
            self.read, self.size = lambda state: read_all(state)[..., select], len(select)
        usual_noise = given.term not in _NOT_MEASURED and all(
            entry.noise is None for entry in robot.settings.observation
        )
        self.noise = self._each("noise", usual_noise if given.noise is None else given.noise)
        clip = given.clip or math.inf
        low, high = clip if isinstance(clip, list) else (-clip, clip)
        self.low, self.high = self._each("clip", low), self._each("clip", high)
        self.ages = given.ages(robot.settings.history_order)
        self.scale = self._each("scale", given.scale)

    def _each(self, key: str, given: Any) -> np.ndarray:
        if isinstance(given, list) and len(given) != self.size:
            raise BadInput(
                f"{self._setting} has {count(self.size, 'value')}, but its {key} has {len(given)}. "
                "Give one for each value, or one number for all."
            )
        return np.full(self.size, given, float)


class Observation:
    """The layout of the policy's input. `Observer` fills it in during an episode."""

    def __init__(
        self, robot: RobotModel, settings: RobotSettings, code: Code, start: RobotState
    ) -> None:
        self.settings = settings
        self.entries = [
            Entry(given, f"Entry {number} of robot.observation ({given.name})", robot, code, start)
            for number, given in enumerate(settings.observation, 1)
        ]
        self.noise, self._low, self._high, self.scale = (
            np.concatenate([getattr(entry, name) for entry in self.entries])
            for name in ("noise", "low", "high", "scale")
        )
        self.is_clipped = bool(np.isfinite(self._high).any())
        self.ages = settings.ages(settings.history_order)
        self.size = len(self.ages) * sum(entry.size * len(entry.ages) for entry in self.entries)
        if not 0 < self.size <= MOST_VALUES:
            raise BadInput(
                f"robot.observation gives {self.size:,} values, and it can have from 1 to "
                f"{MOST_VALUES:,}. Check its entries and history."
            )
        self.depth = max(self.ages) + max(max(entry.ages) for entry in self.entries) + 1
        self.layout = self._layout()
        """Where each input lies among the last `depth` frames, which start with the newest."""

    def _layout(self) -> np.ndarray:
        firsts = np.cumsum([0, *(entry.size for entry in self.entries)])
        return np.concatenate(
            [
                (age + own_age) * len(self.scale) + first + np.arange(entry.size)
                for age in self.ages
                for entry, first in zip(self.entries, firsts, strict=False)
                for own_age in entry.ages
            ]
        )

    def read(self, state: RobotState) -> np.ndarray:
        return np.concatenate([entry.read(state) for entry in self.entries], axis=-1)

    def scaled(self, frame: np.ndarray) -> np.ndarray:
        frame = (frame.clip(self._low, self._high) if self.is_clipped else frame) * self.scale
        limit = self.settings.observation_clip
        return frame.clip(-limit, limit) if limit else frame

    def lengths(self) -> str:
        """Each entry's length, and their sum."""
        parts = [
            f"{entry.given.name} {entry.size}"
            + (f" × {len(entry.ages)}" if len(entry.ages) > 1 else "")
            for entry in self.entries
        ]
        history = len(self.ages)
        total = " + ".join(parts)
        return f"({total}) × history {history}" if history > 1 else total


class Observer:
    """The observations of one episode."""

    def __init__(self, observation: Observation, noise: float, random: np.random.Generator) -> None:
        self._observation, self._random = observation, random
        self._noise = noise * observation.noise if noise else None
        self.frames: np.ndarray | None = None

    def observe(self, state: RobotState) -> np.ndarray:
        observation = self._observation
        self.add_noise(frame := observation.read(state))
        frame = observation.scaled(frame)
        if self.frames is None:
            self.frames = np.zeros((observation.depth, len(frame)), np.float32)
            if observation.settings.history_start == "repeat":
                self.frames[:] = frame
        self.frames[1:] = self.frames[:-1]
        self.frames[0] = frame
        return self.frames.take(observation.layout)

    def add_noise(self, frame: np.ndarray) -> None:
        if self._noise is not None:
            frame += self._noise * (
                self._random.uniform(-1, 1, len(frame))
                if self._observation.settings.noise_shape == "uniform"
                else self._random.standard_normal(len(frame))
            )


def _reader(given: EntrySettings, setting: str, robot: RobotModel, code: Code) -> Reader:
    model = robot.model
    if given.function:
        function = code.resolve(given.function)
        return lambda state: _as_numbers(function(state))
    if given.sensor:
        sensor = mjcf.find(model, "sensor", given.sensor, setting)
        part = slice(model.sensor_adr[sensor], model.sensor_adr[sensor] + model.sensor_dim[sensor])
        return lambda state: state.data.sensordata[..., part]
    joints = robot.joints.ids[: robot.joints.count]
    if given.joints:
        joints = np.array([one_axis_joint(model, name, setting) for name in given.joints])
    positions, velocities = model.jnt_qposadr[joints], model.jnt_dofadr[joints]
    match given.term:
        case "gravity" if given.site is not None:
            site = mjcf.find(model, "site", given.site, setting)
            return lambda state: 0 - state.data.site_xmat[..., site, 6:]
        case "gravity":
            return lambda state: 0 - state.rotation[..., 2, :]
        case "base_linear_velocity":
            return lambda state: (state.linear_velocity[..., None, :] @ state.rotation)[..., 0, :]
        case "base_angular_velocity":
            return lambda state: state.angular_velocity
        case "euler_angles":
            return lambda state: _each_lane(_euler_angles, state, state.rotation)
        case "quaternion":
            return lambda state: state.quaternion
        case "base_position":
            return lambda state: state.position
        case "command":
            return lambda state: state.command
        case "joint_positions":
            defaults = 0 if given.absolute else robot.default_qpos[positions]
            return lambda state: state.data.qpos[..., positions] - defaults
        case "joint_velocities":
            return lambda state: state.data.qvel[..., velocities]
        case "last_action":
            return lambda state: state.last_action
        case "clock":
            return _clock(given)
    constant = _as_numbers(given.values)
    return lambda state: np.tile(constant, (*state.command.shape[:-1], 1))


def _each_lane(function: Callable[..., list[float]], state: RobotState, *fields: Any) -> np.ndarray:
    """Apply `function` to the `fields` of one lane at a time, as plain floats.

    NumPy's own sine and arc tangent may round a row of values differently from a single one.
    """
    values = [np.asarray(field).tolist() for field in fields]
    has_lanes = state.command.ndim > 1
    return np.array(list(map(function, *values)) if has_lanes else function(*values))


def _euler_angles(rotation: list[list[float]]) -> list[float]:
    """Roll, pitch and yaw: turns about the world's x, y and z, in that order."""
    (ahead_x, _, _), (ahead_y, _, _), (ahead_z, left_z, up_z) = rotation
    pitch = math.atan2(-ahead_z, math.hypot(left_z, up_z))
    return [math.atan2(left_z, up_z), pitch, math.atan2(ahead_y, ahead_x)]


def _clock(given: EntrySettings) -> Reader:
    waves = [_WAVES[wave] for wave in given.waves or []]
    stopped = np.full(len(waves), given.stopped or 0, float).tolist()
    base_hertz, max_hertz = given.hertz or 0, given.max_hertz or math.inf
    hertz_per_speed, stop_below = given.hertz_per_speed or 0, given.stop_below or 0

    def values(time: float, command: list[float]) -> list[float]:
        speed = math.hypot(*command)
        if speed < stop_below:
            return stopped
        # An episode has one command, so the phase needs no sum over its steps.
        phase = math.tau * min(base_hertz + hertz_per_speed * speed, max_hertz) * time
        return [sign * function(phase) for sign, function in waves]

    return lambda state: _each_lane(values, state, state.data.time, state.command)


def _as_numbers(values: Any) -> np.ndarray:
    if values is None:  # NumPy would make it NaN
        raise TypeError("it returned None")
    return np.array(values, float).ravel()
