"""The single changes that undo the usual mistakes in a description."""

import copy
import re
from collections.abc import Iterator
from itertools import combinations, product
from pathlib import Path
from typing import Any, NamedTuple

import mujoco
import numpy as np

from prt_ray.campaign.robot import EntrySettings, RobotSettings, Stacked
from prt_ray.errors import BadInput
from prt_ray.subjects.robot import mjcf
from prt_ray.subjects.robot.diagnosis.description import has_history, is_stacked
from prt_ray.subjects.robot.model import USUAL_STEP_S, RobotModel
from prt_ray.subjects.robot.toml_text import toml

MOST_CHANGES = 250
"""Only a very long observation has more, and then the last of its orders are left out."""
FACTORS = (0.5, 2, 0.25, 4)
USUAL_ACTION_SCALES = (0.25, 0.5, 1.0)
USUAL_ARMATURE = 0.01
USUAL_SCALES: dict[str, list[Any]] = {
    "base_linear_velocity": [2.0, 1.0],
    "base_angular_velocity": [0.25, 1.0],
    "command": [[2.0, 2.0, 0.25], 1.0],
    "joint_velocities": [0.05, 0.1, 1.0],
}
"""The first of each is legged_gym's, and the last is none."""
MOST_KEYFRAMES = 8

_GAINS = ("kp", "kd")
_BY_JOINT = ("default_angles", "action_scale", "action_offset", *_GAINS, "torque_limit", "armature")
_AXES = ("x", "y", "yaw")
_OF_THE_OBSERVATION = {"observation", "history", "history_ages", "history_order", "history_start"}
_SENSOR_TERMS = {
    int(mujoco.mjtSensor.mjSENS_VELOCIMETER): "base_linear_velocity",
    int(mujoco.mjtSensor.mjSENS_GYRO): "base_angular_velocity",
    int(mujoco.mjtSensor.mjSENS_FRAMEZAXIS): "gravity",
    int(mujoco.mjtSensor.mjSENS_FRAMEQUAT): "quaternion",
}

Table = dict[str, Any]
Proposals = Iterator[tuple[str, Table]]
"""What each change does, in words, and the settings of [robot] that make it."""


class Change(NamedTuple):
    kind: str
    meaning: str
    settings: Table

    @property
    def assignments(self) -> list[str]:
        """The settings as `--set` takes them, where None removes one."""
        return [
            f"robot.{key}={None if value is None else toml(value)}"
            for key, value in self.settings.items()
        ]

    def applied(self, robot: RobotModel, folder: Path) -> RobotModel:
        """Raises BadInput if the model cannot take it."""
        settings = robot.settings.changed(**self.settings)
        if not self.settings.keys() <= _OF_THE_OBSERVATION:
            return RobotModel(settings, folder)
        changed = copy.copy(robot)  # A model with meshes takes long to compile.
        changed.settings = settings
        return changed


def single_changes(robot: RobotModel) -> list[Change]:
    """All that are worth trying, each once, and always in the same order."""
    kinds = {
        "joint order": _joint_orders,
        "order of gains and angles": _value_orders,
        "action scale": _action_scales,
        "history layout": _history_layouts,
        "default angles": _default_angles,
        "held joints": _held_angles,
        "signs and axes": _signs,
        "observation scales": _observation_scales,
        "control rate": _control_rates,
        "PD kind, armature and physics step": _actuators,
        "order of entries": _entry_orders,
    }
    given, found = robot.settings.to_json(), []
    seen = [given]
    for kind, propose in kinds.items():
        for meaning, settings in propose(robot):
            try:
                changed = RobotSettings.parse(given | settings).to_json()
            except BadInput:  # It lies beyond a setting's limit.
                continue
            if changed in seen:
                continue
            seen.append(changed)
            different = {key: settings[key] for key in settings if changed[key] != given[key]}
            found.append(Change(kind, meaning, different))
            if len(found) == MOST_CHANGES:
                return found
    return found


def _orders(robot: RobotModel) -> dict[str, list[int]]:
    """The orders in which trainers list joints, each as positions in the present order."""
    model, joints = robot.model, robot.joints
    ids, bodies = joints.ids[: joints.count].tolist(), mjcf.names(model, "body")
    chains = [_chain(model, model.jnt_bodyid[joint]) for joint in ids]
    by_limb = {
        "the model's order": _sorted_by(ids),
        "the actuators' order": _sorted_by(joints.actuators[: joints.count].tolist()),
        "the limbs' alphabetical order": _sorted_by([[bodies[b] for b in c] for c in chains]),
    }
    depths = [sum(model.body_jntnum[chain]) for chain in chains]
    orders = dict(by_limb)
    for name, order in by_limb.items():
        orders[f"{name}, level by level"] = sorted(order, key=depths.__getitem__)
    if twins := _twins(joints.names[: joints.count]):
        orders["the same order with left and right swapped"] = twins
    return {name: order for name, order in orders.items() if order != sorted(order)}


def _sorted_by(keys: list[Any]) -> list[int]:
    return sorted(range(len(keys)), key=keys.__getitem__)


def _chain(model: Any, body: int) -> list[int]:
    """The bodies from the world's child down to `body`."""
    return [*_chain(model, model.body_parentid[body]), body] if body else []


def _twins(names: list[str]) -> list[int] | None:
    """Where each joint's twin on the other side stands. None if the names do not tell."""
    sides = {"left": "right", "l": "r", "fl": "fr", "rl": "rr", "hl": "hr", "lf": "rf", "lh": "rh"}
    sides |= {right: left for left, right in sides.items()}
    plain = [name.lower() for name in names]
    mirrored = [re.sub("[a-z]+", lambda word: sides.get(word[0], word[0]), name) for name in plain]
    return [plain.index(name) for name in mirrored] if sorted(mirrored) == sorted(plain) else None


def _joint_orders(robot: RobotModel) -> Proposals:
    """A list may have been written for the joints as they stand, or copied from the training."""
    settings = robot.settings
    names = settings.joints or robot.joints.names[: robot.joints.count]
    lists = [key for key, value in settings if _is_list_by_joint(key, value)]
    for name, order in _orders(robot).items():
        joints = {"joints": [names[index] for index in order]}
        for moved in ([], [key for key in lists if key in _GAINS], lists):
            values = {key: _reordered(robot, key, order) for key in moved}
            yield f"the joints in {name}", joints | values


def _is_list_by_joint(key: str, value: Any) -> bool:
    return key in _BY_JOINT and isinstance(value, list)


def _value_orders(robot: RobotModel) -> Proposals:
    """Values that were written in one order have been read in another, either way round."""
    for keys, (name, order) in product((_GAINS, ("default_angles",)), _orders(robot).items()):
        given = [key for key in keys if isinstance(getattr(robot.settings, key), list | dict)]
        for how, moves in (("read as if listed in", _sorted_by(order)), ("put in", order)):
            values = {key: _reordered(robot, key, moves) for key in given}
            yield f"{' and '.join(given)} {how} {name}", values


def _reordered(robot: RobotModel, key: str, order: list[int]) -> Any:
    given, joints = getattr(robot.settings, key), robot.joints
    if isinstance(given, list):
        return [given[index] for index in order]
    values = joints.values(key, given)
    if key == "default_angles":
        values = robot.default_qpos[joints.positions]
    moved = zip(joints.names, values.tolist(), values[order].tolist(), strict=False)
    # An exact name beats a pattern, so the table can stay as it is around them.
    return given | {name: after for name, before, after in moved if after != before}


def _action_scales(robot: RobotModel) -> Proposals:
    given = robot.settings.action_scale
    for factor in FACTORS:
        yield f"the action scale times {factor:g}", {"action_scale": _times(given, factor)}
    if not isinstance(given, list | dict):
        for scale in USUAL_ACTION_SCALES:
            yield f"an action scale of {scale:g}", {"action_scale": scale}


def _times(given: Any, factor: Any) -> Any:
    if isinstance(given, dict):
        return {name: value * factor for name, value in given.items()}
    return np.multiply(given, factor).tolist()


def _history_layouts(robot: RobotModel) -> Proposals:
    settings = robot.settings
    if not has_history(settings):
        return
    yield "the history reversed", _reversed_history(settings)
    for name, layout in _other_layout(settings):
        yield name, layout
        yield f"{name}, reversed", layout | _reversed_history(settings.changed(**layout))
    start = "zeros" if settings.history_start == "repeat" else "repeat"
    yield "the history's other start", {"history_start": start}


def _other_layout(settings: RobotSettings) -> Proposals:
    """The same ages, for each entry in place of whole observations or the other way round."""
    whole, own = _stacking(settings), _stacking(settings.observation[0])
    if all(_stacking(entry) == own for entry in settings.observation):
        entries = [_written(entry, **whole) for entry in settings.observation]
        name = "each entry" if is_stacked(settings) else "whole observations"
        yield f"a history of {name}", own | {"observation": entries}


def _stacking(stacked: Stacked) -> Table:
    return {"history": stacked.history, "history_ages": stacked.history_ages}


def _reversed_history(settings: RobotSettings) -> Table:
    def reversed_ages(stacked: Stacked) -> Table:
        return {"history_ages": stacked.history_ages and stacked.history_ages[::-1]}

    changes = reversed_ages(settings)
    if any(stacked.history > 1 for stacked in (settings, *settings.observation)):
        is_oldest_first = settings.history_order == "oldest_first"
        changes["history_order"] = "newest_first" if is_oldest_first else "oldest_first"
    entries = [_written(entry, **reversed_ages(entry)) for entry in settings.observation]
    return changes | {"observation": entries}


def _default_angles(robot: RobotModel) -> Proposals:
    for index, entry in enumerate(robot.settings.observation):
        if entry.term == "joint_positions":
            how = "relative to the default angles" if entry.absolute else "absolute"
            changed = _with(robot.settings, index, absolute=None if entry.absolute else True)
            yield f"joint positions that are {how}", changed
    for keyframe in mjcf.names(robot.model, "keyframe")[:MOST_KEYFRAMES]:
        yield f"the keyframe {keyframe}", {"keyframe": keyframe}
    if robot.settings.default_angles is not None:
        yield "a start at the default angles", {"start_at_default_angles": True}


def _held_angles(robot: RobotModel) -> Proposals:
    if robot.held:
        holds_all = len(robot.held) == len(robot.joints.names) - robot.joints.count
        zeros = 0 if holds_all else dict.fromkeys(robot.held, 0)
        yield "the other joints held at 0", {"held_angles": zeros}
        yield "the other joints held at their default angles", {"held_angles": None}


def _signs(robot: RobotModel) -> Proposals:
    settings = robot.settings
    for index, entry in enumerate(settings.observation):
        term, name = _term(robot, entry), entry.name
        if term in ("gravity", "base_angular_velocity", "base_linear_velocity"):
            yield f"{name} negated", _with(settings, index, scale=_times(entry.scale, -1))
        if term == "command":
            axes = entry.select or [0, 1, 2]
            # The fewest first, since a campaign that leaves an axis at 0 cannot tell its sign.
            for signs in sorted(product((-1, 1), repeat=len(axes)), key=sum, reverse=True)[1:]:
                negated = [_AXES[axis] for axis, sign in zip(axes, signs, strict=True) if sign < 0]
                changed = _with(settings, index, scale=_times(entry.scale, signs))
                yield f"the command's {' and '.join(negated)} negated", changed
            for one, other in combinations(range(len(axes)), 2):
                changed = _with(settings, index, select=_swapped(axes, one, other))
                yield f"the command's {_AXES[axes[one]]} and {_AXES[axes[other]]} swapped", changed
        if term == "quaternion":
            order = None if entry.select else [1, 2, 3, 0]
            yield "the quaternion's w at its other end", _with(settings, index, select=order)
        if entry.waves:
            swapped = {"sin": "cos", "cos": "sin", "-sin": "-cos", "-cos": "-sin"}
            changed = _with(settings, index, waves=[swapped[wave] for wave in entry.waves])
            yield "the clock's sine and cosine swapped", changed


def _observation_scales(robot: RobotModel) -> Proposals:
    settings = robot.settings
    usual = {
        index: USUAL_SCALES[term]
        for index, entry in enumerate(settings.observation)
        if (term := _term(robot, entry)) in USUAL_SCALES and not entry.select
    }
    for index, scales in usual.items():
        entry = settings.observation[index]
        for scale in scales:
            if not np.all(np.equal(entry.scale, scale)):
                yield f"{entry.name} scaled by {scale}", _with(settings, index, scale=scale)
    for name, which in (("legged_gym's scales", 0), ("no scales", -1)):
        entries = [
            _written(entry, scale=usual[index][which]) if index in usual else _written(entry)
            for index, entry in enumerate(settings.observation)
        ]
        yield f"{name} on velocities and commands", {"observation": entries}


def _term(robot: RobotModel, entry: EntrySettings) -> str | None:
    """The term that an entry is, or that its sensor measures."""
    if not entry.sensor:
        return entry.term
    sensor = mjcf.names(robot.model, "sensor").index(entry.sensor)
    return _SENSOR_TERMS.get(robot.model.sensor_type[sensor])


def _control_rates(robot: RobotModel) -> Proposals:
    timestep = robot.model.opt.timestep
    for step_s in (USUAL_STEP_S, robot.step_s / 2, robot.step_s * 2):
        if np.isclose(step_s, robot.step_s):
            continue
        substeps = int(np.ceil(round(step_s / timestep, 6)))
        settings: Table = {"substeps": substeps}
        if not np.isclose(substeps * timestep, step_s):
            settings["timestep"] = float(f"{step_s / substeps:.6g}")
        yield f"{1 / step_s:.3g} actions a second", settings


def _actuators(robot: RobotModel) -> Proposals:
    settings, model = robot.settings, robot.model
    kind = "implicit" if settings.pd == "explicit" else "explicit"
    yield f"{kind} PD", {"pd": kind}
    if not model.dof_armature[robot.joints.velocities].all():
        yield "armature on every joint", {"armature": USUAL_ARMATURE}
    yield "half the physics step", finer_steps(robot, 2)


def finer_steps(robot: RobotModel, parts: int) -> Table:
    """Each physics step split into `parts`, at the same control rate."""
    return {"timestep": robot.model.opt.timestep / parts, "substeps": robot.substeps * parts}


def _entry_orders(robot: RobotModel) -> Proposals:
    """Two entries swapped, or one moved, starting with the shortest distance."""
    given = robot.settings.observation
    entries, names = [_written(entry) for entry in given], [entry.name for entry in given]
    for first, last in sorted(combinations(range(len(given)), 2), key=lambda p: p[1] - p[0]):
        before, part, after = entries[:first], entries[first : last + 1], entries[last + 1 :]
        orders = {
            f"{names[first]} and {names[last]} swapped": _swapped(part, 0, -1),
            f"{names[first]} after {names[last]}": [*part[1:], part[0]],
            f"{names[last]} before {names[first]}": [part[-1], *part[:-1]],
        }
        for meaning, order in orders.items():
            yield meaning, {"observation": [*before, *order, *after]}


def _swapped(items: list[Any], one: int, other: int) -> list[Any]:
    swapped = list(items)
    swapped[one], swapped[other] = items[other], items[one]
    return swapped


def _with(settings: RobotSettings, index: int, **keys: Any) -> Table:
    """The observation, with other `keys` in the entry at `index`."""
    entries = [_written(entry) for entry in settings.observation]
    entries[index] = _written(settings.observation[index], **keys)
    return {"observation": entries}


def _written(entry: EntrySettings, **keys: Any) -> Any:
    """An entry as a user would write it, with no key that has its default."""
    table = entry.changed(**keys).model_dump(mode="json", exclude_defaults=True)
    return entry.term if table.keys() == {"term"} else table
