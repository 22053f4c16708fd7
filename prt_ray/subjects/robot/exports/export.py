"""What an export says about a training, in the settings of a campaign."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from prt_ray.subjects.robot.exports.document import Node

_RANGES = {"command_x": "lin_vel_x", "command_y": "lin_vel_y", "command_yaw": "ang_vel_z"}
_PHYSICS = ("timestep", "pd", "start_height")
_PHYSICS_BY_JOINT = (
    *("default_angles", "held_angles", "action_scale"),
    *("kp", "kd", "torque_limit", "armature"),
)
"""What does not depend on any order of joints or terms, so that any export can give it."""


class Value(NamedTuple):
    value: Any
    source: str
    """The place in a file that states it. For a guess, what the guess rests on."""
    is_guess: bool = False


def guess(value: Any, reason: str) -> Value:
    return Value(value, reason, is_guess=True)


@dataclass
class Export:
    """It holds only what its files say or suggest. `guesses` adds the rest."""

    files: list[Path] = field(default_factory=list)
    robot: dict[str, Value] = field(default_factory=dict)
    by_joint: dict[str, dict[str, Value]] = field(default_factory=lambda: defaultdict(dict))
    """The settings of [robot] that have a value for each joint, by the model's joint names."""
    observation: Value | None = None
    """Its value is a list with a Value for each entry."""
    own_functions: list[str | None] = field(default_factory=list)
    """For each entry, the function that computed it, if that was the task's own."""
    step_s: Value | None = None
    """The policy's period."""
    commands: dict[str, Value] = field(default_factory=dict)
    agent_args: dict[str, Value] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    """Sentences about what the training had and the draft lacks."""

    @property
    def joints(self) -> list[str]:
        return self.robot["joints"].value

    @property
    def stacks_whole(self) -> bool:
        """Whether its history is one of whole observations."""
        return "history" in self.robot or "history_ages" in self.robot

    def give(self, key: str, joints: Iterable[str], values: Iterable[float], source: str) -> None:
        """State a setting for each of `joints`. An infinite limit is no limit."""
        for joint, value in zip(joints, values, strict=True):
            if math.isfinite(value):
                self.by_joint[key][joint] = Value(value, source)

    def hold_at_zero(self, joints: Iterable[str]) -> None:
        """Guess the targets of those of `joints` that the policy does not drive."""
        reason = "the trainer leaves the target of a joint without an action at 0, unless the task "
        reason += "sets it. Remove these to hold the default angles"
        for joint in joints:
            if joint not in self.joints:
                self.by_joint["held_angles"][joint] = guess(0, reason)

    def add_driven(self, joints: list[str], term: Node, takes_velocity: bool) -> None:
        """Add the joints of the action's next term."""
        driven = [*self.robot.get("joints", Value([], "")).value, *joints]
        if len(set(driven)) < len(driven):
            raise term.error("gives a joint a second target, and [robot] takes one for each")
        self.robot["joints"] = Value(driven, term.source)
        if takes_velocity:
            earlier = self.robot.get("velocity_joints", Value([], "")).value
            self.robot["velocity_joints"] = Value([*earlier, *joints], term.source)

    def give_commands(self, ranges: Node) -> None:
        for key, name in _RANGES.items():
            if given := ranges.get(name):
                low, high = sorted(number + 0.0 for number in given.numbers(2))
                self.commands[key] = Value(low if low == high else [low, high], given.source)

    def fill_from(self, other: "Export") -> None:
        """Take from another export of the same training what this one lacks or guesses."""
        self.files += other.files
        self.warnings += other.warnings
        _fill(self.robot, other.robot, _PHYSICS)
        # A graph that takes the raw state has the action's clip inside it.
        if not self.agent_args:
            _fill(self.robot, other.robot, ["action_clip"])
        _fill(self.commands, other.commands, _RANGES)
        for key in _PHYSICS_BY_JOINT:
            _fill(self.by_joint[key], other.by_joint[key], other.by_joint[key])
        if _is_better(other.step_s, self.step_s):
            self.step_s = other.step_s
        if self.is_clearer_in(other):
            self.observation = other.observation
            _fill(self.robot, other.robot, ["noise_shape"])

    def is_clearer_in(self, other: "Export") -> bool:
        """Whether `other` has the same observation with fewer doubts."""
        ours, theirs = self.observation, other.observation
        if not (ours and theirs and self.joints == other.joints):
            return False
        is_alike = len(ours.value) == len(theirs.value)
        is_alike &= not (self.stacks_whole or self.agent_args)
        return is_alike and _doubts(theirs) < _doubts(ours)


def _doubts(observation: Value) -> tuple[int, int]:
    """How many terms are unknown, and how many parts are guesses."""
    entries = observation.value
    unknown = sum("unknown" in entry.value for entry in entries)
    return unknown, sum(part.is_guess for part in [observation, *entries])


def _fill(ours: dict[str, Value], theirs: dict[str, Value], keys: Iterable[str]) -> None:
    for key in keys:
        if _is_better(theirs.get(key), ours.get(key)):
            ours[key] = theirs[key]


def _is_better(new: Value | None, old: Value | None) -> bool:
    return new is not None and (old is None or (old.is_guess and not new.is_guess))
