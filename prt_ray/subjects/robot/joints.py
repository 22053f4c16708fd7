"""The joints that a policy drives, and the settings that give a number for each."""

from typing import Any

import mujoco
import numpy as np

from prt_ray.errors import BadInput, did_you_mean
from prt_ray.subjects.robot import mjcf
from prt_ray.subjects.robot.mjcf import ONE_AXIS
from prt_ray.subjects.robot.patterns import matching, quickly
from prt_ray.text import count, listed

_ANY = ".*"
_ON_A_JOINT = (int(mujoco.mjtTrn.mjTRN_JOINT), int(mujoco.mjtTrn.mjTRN_JOINTINPARENT))


def driven_joints(model: Any) -> dict[int, list[int]]:
    """The actuators of each hinge and slide joint that has any, in the order of the actuators."""
    found: dict[int, list[int]] = {}
    for actuator, (joint, _) in enumerate(model.actuator_trnid.tolist()):
        if model.actuator_trntype[actuator] in _ON_A_JOINT and model.jnt_type[joint] in ONE_AXIS:
            found.setdefault(joint, []).append(actuator)
    return found


def model_order(model: Any, root: int) -> list[int]:
    """The driven joints of the robot, as they stand in qpos."""
    tree = model.body_rootid[model.jnt_bodyid]
    return sorted(j for j in driven_joints(model) if tree[j] == model.body_rootid[root])


def one_axis_joint(model: Any, name: str, setting: str) -> int:
    joint = mjcf.find(model, "joint", name, setting)
    if model.jnt_type[joint] not in ONE_AXIS:
        raise BadInput(
            f"{setting} names '{name}', which is a free or ball joint. List only hinge and slide "
            "joints."
        )
    return joint


class Joints:
    """The robot's driven joints: first the policy's `count`, in its order, and then the others."""

    def __init__(self, model: Any, root: int, given: list[str] | None) -> None:
        driven, names = driven_joints(model), mjcf.names(model, "joint")
        usual = model_order(model, root)
        if not usual:
            raise BadInput(
                "No actuator of the model drives a hinge or slide joint directly. Give each of the "
                'policy\'s joints a <motor joint="NAME"/> or a <position joint="NAME"/>.'
            )
        chosen: dict[int, int] = {}
        for name in given or [names[joint] for joint in usual]:
            joint, actuator = _joint_and_actuator(model, driven, name)
            if joint in chosen:
                raise BadInput(f"robot.joints lists '{names[joint]}' twice. List each joint once.")
            if joint not in usual:
                raise BadInput(
                    f"robot.joints names '{name}', which is no part of the robot that the model's "
                    "first actuator drives. Remove it, or put your robot's actuators first."
                )
            chosen[joint] = actuator
        self.count = len(chosen)
        chosen |= {joint: driven[joint][0] for joint in usual if joint not in chosen}
        self.ids, self.actuators = np.array(list(chosen)), np.array(list(chosen.values()))
        self.names = [names[joint] for joint in chosen]
        self.positions, self.velocities = model.jnt_qposadr[self.ids], model.jnt_dofadr[self.ids]

    def values(self, key: str, given: Any, is_required: bool = False) -> np.ndarray:
        """The setting `key` for each joint, with NaN where it gives none.

        A number or a list is for the policy's joints. A table may name the others too.
        """
        values = np.full(len(self.ids), np.nan)
        if isinstance(given, dict):
            values[:] = self._from_table(key, given)
        elif isinstance(given, list) and len(given) != self.count:
            raise BadInput(
                f"robot.{key} has {count(len(given), 'value')}, but the policy drives "
                f"{count(self.count, 'joint')}: {listed(self.names[: self.count])}. Give one value "
                "for each, or one number for all. If it drives others, list them in robot.joints."
            )
        elif given is not None:
            values[: self.count] = given
        missing = [self.names[i] for i in np.flatnonzero(np.isnan(values[: self.count]))]
        if is_required and missing:
            raise BadInput(
                f"robot.{key} gives no value for {listed(missing)}. Add them, or add "
                f'"{_ANY}" for all that are not named.'
            )
        return values

    def of_others(self, key: str, given: Any) -> np.ndarray:
        """As `values`, for a setting of the joints that the policy does not drive."""
        values, others = np.full(len(self.ids), np.nan), self.names[self.count :]
        if given is None:
            return values
        if isinstance(given, list):
            raise BadInput(f"robot.{key} takes one number, or a table by the joints' names.")
        table = given if isinstance(given, dict) else {_ANY: given}
        values[self.count :] = self._from_table(key, table)[self.count :]
        for pattern in table:
            if set(self._matching(key, pattern)).isdisjoint(others):
                raise BadInput(
                    f"robot.{key} is for joints outside robot.joints, but the policy drives all "
                    f"that '{pattern}' matches. Remove it."
                )
        return values

    def among_policys(self, key: str, patterns: list[str]) -> np.ndarray:
        """Whether each joint is named by the setting `key`, which may name only the policy's."""
        with quickly(f"robot.{key}"):
            named = {name for pattern in patterns for name in self._matching(key, pattern)}
        if others := [name for name in self.names[self.count :] if name in named]:
            raise BadInput(
                f"robot.{key} names {listed(others)}, which the policy does not drive. Remove "
                "them, or add them to robot.joints."
            )
        return np.array([name in named for name in self.names])

    def _from_table(self, key: str, table: dict[str, float]) -> list[float]:
        with quickly(f"robot.{key}"):
            matches = {each: self._matching(key, each) for each in table if each != _ANY}
        values = []
        for name in self.names:
            patterns = [name] if name in table else [p for p in matches if name in matches[p]]
            if len({table[pattern] for pattern in patterns}) > 1:
                raise BadInput(
                    f"In robot.{key}, the joint '{name}' matches each of {listed(patterns)}. "
                    "Narrow them, or give that joint a value under its own name."
                )
            values.append(table[patterns[0]] if patterns else table.get(_ANY, np.nan))
        return values

    def _matching(self, key: str, pattern: str) -> list[str]:
        if pattern in self.names:
            return [pattern]
        if not (found := matching(pattern, self.names)):
            raise BadInput(
                f"In robot.{key}, '{pattern}' matches no driven joint. A key is a joint's name, or "
                f'a regular expression for the whole name, such as ".*knee.*". '
                + did_you_mean(pattern, self.names)
            )
        return found


def _joint_and_actuator(model: Any, driven: dict[int, list[int]], name: str) -> tuple[int, int]:
    """`name` is a joint's, or else its actuator's."""
    actuator_names = mjcf.names(model, "actuator")
    named = [
        (j, a) for j, actuators in driven.items() for a in actuators if actuator_names[a] == name
    ]
    if named and name not in mjcf.names(model, "joint"):
        return named[0]
    joint = one_axis_joint(model, name, "robot.joints")
    if joint not in driven:
        raise BadInput(
            f"robot.joints names '{name}', which no actuator drives directly. Remove it, or add an "
            "actuator. To observe a passive joint, give the observation's entry its own joints."
        )
    if len(driven[joint]) == 1:
        return joint, driven[joint][0]
    if named and named[0][0] == joint:
        return named[0]
    raise BadInput(
        f"The joint '{name}' has several actuators: "
        f"{listed([actuator_names[actuator] for actuator in driven[joint]])}. In robot.joints, "
        "write the one that the policy drives in place of the joint."
    )
