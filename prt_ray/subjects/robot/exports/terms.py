"""From the terms of Isaac Lab, and of the trainers that follow it, to an observation's entries."""

import math
from typing import Any

from prt_ray.campaign.robot import MOST_HISTORY
from prt_ray.subjects.robot.exports.document import Node
from prt_ray.subjects.robot.exports.export import Value, guess

Entry = dict[str, Any]

BY_FUNCTION: dict[str, Entry] = {
    "base_lin_vel": {"term": "base_linear_velocity"},
    "base_ang_vel": {"term": "base_angular_velocity"},
    "projected_gravity": {"term": "gravity"},
    "base_pos_z": {"term": "base_position", "select": [2]},
    "generated_commands": {"term": "command"},
    "joint_pos": {"term": "joint_positions", "absolute": True},
    "joint_pos_rel": {"term": "joint_positions"},
    "joint_vel": {"term": "joint_velocities"},
    "joint_vel_rel": {"term": "joint_velocities"},
    "last_action": {"term": "last_action"},
}
_MOST_SORTED_BY_CHANCE = 5
STANDING_SPEED = 0.1
"""The command under which the clock of Unitree's mjlab tasks stops."""


def unknown(name: str, source: str) -> Value:
    """An entry that `launch` refuses until the user has replaced it."""
    return guess({"unknown": name}, f"not built in, so give a function for it ({source})")


def in_order(entries: list[Value], table: Node) -> Value:
    """The observation of a table of terms, whose order is the only record of theirs."""
    labels = [label for label, term in table.items() if isinstance(term.value, dict)]
    if len(labels) > _MOST_SORTED_BY_CHANCE and labels == sorted(labels):
        raise table.error(
            "has its terms in alphabetical order, so a program has sorted the file's keys and the "
            "training's order is lost"
        )
    return Value(entries, table.source)


def clock(period: float, stops: bool) -> Entry:
    entry = {"term": "clock", "hertz": 1 / period, "waves": ["sin", "cos"]}
    return entry | ({"stop_below": STANDING_SPEED} if stops else {})


def processing(clip: Node, scale: Node, history: Node) -> Entry:
    """An entry's keys for these three, without those that change nothing."""
    keys: Entry = {}
    low, high = clip.numbers(2, may_be_infinite=True) if clip else (-math.inf, math.inf)
    if math.isfinite(low) or math.isfinite(high):
        largest = 1e30  # Settings are finite.
        keys["clip"] = high if low == -high else [max(low, -largest), min(high, largest)]
    keys |= scaling(scale.numbers())
    if history and (length := history.whole(MOST_HISTORY + 1)) > 1:
        keys["history"] = length
    return keys


def scaling(scales: list[float]) -> Entry:
    if len(set(scales)) > 1:
        return {"scale": scales}
    return {"scale": scales[0]} if scales and scales[0] != 1 else {}


def on_joints(entry: Entry, observed: list[str], driven: list[str]) -> Entry:
    """`entry` with its own list of joints, if it reads joints and they are not the policy's."""
    reads_joints = entry.get("term", "").startswith("joint_")
    return entry | {"joints": observed} if reads_joints and observed != driven else entry
