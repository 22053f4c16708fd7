"""Drafting a robot's campaign from its model, its policy and what the trainer exported."""

import os
import tomllib
from pathlib import Path
from typing import Any

import jinja2

from prt_ray import limits
from prt_ray.campaign.robot import MOST_ENTRIES, RobotSettings
from prt_ray.errors import BadInput
from prt_ray.subjects.robot import exports, guesses, mjcf, toml_text
from prt_ray.subjects.robot.exports.export import Export, Value
from prt_ray.subjects.robot.exports.policy import Policy
from prt_ray.subjects.robot.exports.skeleton import Skeleton
from prt_ray.subjects.robot.model import RobotModel
from prt_ray.subjects.vary.physics import horizontal_axes
from prt_ray.text import count, listed

_TEMPLATE = Path(__file__).parents[2] / "templates" / "robot.toml.jinja"
_MOST_WARNINGS = 20
_SECTIONS = {
    "start": (
        *("add_actuators", "add_floor", "keyframe", "start_at_default_angles", "start_height"),
        *("timestep", "substeps"),
    ),
    "joints": ("joints", "velocity_joints"),
    "actions": (
        *("default_angles", "action_scale", "action_offset", "action_clip", "action_clip.low"),
        *("action_clip.high", "target_clip.low", "target_clip.high", "held_angles"),
    ),
    "actuators": ("pd", "kp", "kd", "torque_limit", "armature"),
    "stacking": (
        *("observation_clip", "noise_shape"),
        *("history", "history_ages", "history_order", "history_start"),
    ),
}
"""The settings of [robot] in each part of the draft."""


def draft(model: Path, agent: str, folder: Path, chosen: str | None = None) -> tuple[str, str]:
    """The text of a campaign file that will lie in `folder`, and what its user should do next.

    `chosen` is the export to read, in place of those that lie beside the policy.
    """
    limits.read_file(model, limits.CODE_BYTES, "model")
    skeleton, policy = Skeleton(model), Policy(agent)
    export = exports.read(policy, skeleton, chosen)
    if export.observation and len(export.observation.value) > MOST_ENTRIES:
        raise BadInput(f"{export.files[0]} has over {MOST_ENTRIES:,} terms. Check its observation.")
    sizes = policy.sizes({key: given.value for key, given in export.agent_args.items()})
    export.warnings += filter(None, [policy.refusal])
    guesses.complete(export, skeleton)
    _drop_idle_values(export, skeleton)
    try:
        robot = _build(export, skeleton)
        guesses.add_start_height(export, robot)
        if not export.observation:
            guesses.add_observation(export, robot, sizes[0] if sizes else None)
        entries = _with_lengths(export, robot, sizes)
    except BadInput as error:
        if not export.files:
            raise
        raise BadInput(
            f"{export.files[0]} gives settings that cannot be used with {model.name}. {error}"
        ) from None

    facts = {
        "agent": _from(folder, agent),
        "model": _from(folder, str(model)),
        "files": [_from(folder, str(path)) for path in export.files],
        "sizes": sizes,
        "warnings": list(dict.fromkeys(export.warnings))[-_MOST_WARNINGS:],
        "agent_args": toml_text.lines(export.agent_args),
        "observation": export.observation,
        "entries": entries,
        "commands": toml_text.lines(export.commands) if _sees_command(entries) else [],
        "export": export,
        **{name: _lines(export, keys, skeleton) for name, keys in _SECTIONS.items()},
        **_model_facts(export, skeleton, robot),
    }
    templates = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True)
    templates.filters |= toml_text.FILTERS
    text = templates.from_string(_TEMPLATE.read_text("utf-8")).render(facts)
    return text, _advice(export, facts["warnings"])


def _drop_idle_values(export: Export, skeleton: Skeleton) -> None:
    """Leave out the values for passive joints, and those that only repeat a default."""
    settings = export.by_joint
    for values in settings.values():
        for joint in values.keys() - skeleton.driven:
            del values[joint]
    wheels = export.robot.get("velocity_joints", Value([], "")).value
    for joint, offset in list(settings["action_offset"].items()):
        usual = Value(0, "") if joint in wheels else settings["default_angles"].get(joint)
        if usual and usual.value == offset.value:
            del settings["action_offset"][joint]
    for joint, angle in list(settings["held_angles"].items()):
        usual = settings["default_angles"].get(joint)
        if joint in export.joints or (usual and usual.value == angle.value):
            del settings["held_angles"][joint]
    if settings["action_clip.low"] or settings["action_clip.high"]:
        export.robot.pop("action_clip", None)


def _lines(export: Export, keys: tuple[str, ...], skeleton: Skeleton) -> list[str]:
    found = []
    for key in keys:
        if key in export.robot:
            found += toml_text.lines({key: export.robot[key]})
        elif values := export.by_joint.get(key):
            # Only the policy's joints have actions, so ".*" may stand for those alone.
            is_of_actions = key.startswith(("action", "target"))
            every = export.joints if is_of_actions else skeleton.driven
            found += toml_text.by_joint(key, values, export.joints, every)
    return found


def _build(export: Export, skeleton: Skeleton) -> RobotModel:
    """The robot that the draft's own text describes, but at the model's height."""
    keys = tuple(key for part in _SECTIONS.values() for key in part if key != "start_height")
    table = tomllib.loads("\n".join(_lines(export, keys, skeleton)))
    table |= {"model": skeleton.path.name, "observation": ["command"]}
    return RobotModel(RobotSettings.parse(table), skeleton.path.parent)


def _with_lengths(export: Export, robot: RobotModel, sizes: tuple[int, int] | None) -> list[Value]:
    """The entries, with each one's length in its comment. A misfit becomes a warning."""
    assert export.observation
    entries: list[Value] = export.observation.value
    known = [entry.value for entry in entries if "unknown" not in entry.value]
    unknown = [entry.value["unknown"] for entry in entries if "unknown" in entry.value]
    lengths, total = [], 0
    if known or not unknown:
        history = export.robot.get("history", Value(1, "")).value
        observation = guesses.observation_of(robot, known, history)
        lengths, total = [entry.size for entry in observation.entries], observation.size

    if unknown:
        left = sizes[0] - total if sizes else 0
        rest = f", and must fill {left:,} of its inputs" if left > 0 else ""
        export.warnings.append(
            f"The policy observes terms that are not built in{rest}: {listed(unknown)}. The draft "
            "cannot be launched until each has a function."
        )
    elif sizes and sizes[0] != total:
        export.warnings.append(
            f"The policy has {sizes[0]:,} inputs and the draft gives {total:,}, so correct its "
            "observation."
        )
    if sizes and sizes[1] != robot.joints.count:
        export.warnings.append(
            f"The policy has {sizes[1]} actions and the draft drives {robot.joints.count} joints, "
            "so correct its joints."
        )

    def with_length(entry: Value) -> Value:
        length = [] if "unknown" in entry.value else [count(lengths.pop(0), "value")]
        return entry._replace(source="; ".join(filter(None, [entry.source, *length])))

    return list(map(with_length, entries))


def _sees_command(entries: list[Value]) -> bool:
    return any(entry.value.get("term") == "command" for entry in entries)


def _model_facts(export: Export, skeleton: Skeleton, robot: RobotModel) -> dict[str, Any]:
    model, height = robot.model, robot.start_position[2]
    if "start_height" in export.robot:
        height = export.robot["start_height"].value
    # A training may drop the robot from well above the height at which it stands.
    height = min(height, guesses.standing_height(robot) or height)
    sensors = zip(mjcf.names(model, "sensor"), model.sensor_dim, strict=True)
    return {
        "keyframes": mjcf.names(model, "keyframe"),
        "level_by_level": skeleton.level_by_level(export.joints),
        "sensors": [f"{name} ({size})" for name, size in sensors],
        "sites": mjcf.names(model, "site"),
        "root": mjcf.names(model, "body")[robot.root],
        "can_be_pushed": bool(horizontal_axes(model)),
        "min_height": round(float(height) / 2, 2) if skeleton.can_drop else 0,
    }


def _advice(export: Export, warnings: list[str]) -> str:
    first = exports.NONE_READ
    if export.files:
        names = listed([str(path) for path in export.files])
        first = f"Its values come from {names}. What had to be guessed is marked CHECK."
    return " ".join([first, *warnings, "Then run:"])


def _from(folder: Path, path: str) -> str:
    """A path as a campaign file in `folder` must give it."""
    if os.path.isabs(path):
        return path
    # The folder's real place counts, since ".." follows links.
    return Path(os.path.relpath(path, folder.resolve())).as_posix()
