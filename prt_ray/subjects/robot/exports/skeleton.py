"""A model's joints, under the names and in the orders that exports use for them."""

import difflib
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from prt_ray.campaign.robot import RobotSettings
from prt_ray.errors import BadInput
from prt_ray.subjects.robot import mjcf
from prt_ray.subjects.robot.exports.document import Node
from prt_ray.subjects.robot.model import RobotModel
from prt_ray.subjects.robot.patterns import matching
from prt_ray.text import count, listed

_UNITREE_LEGS = ("FR", "FL", "RR", "RL")
_UNITREE_JOINT = re.compile(r"(FR|FL|RR|RL)_(hip|thigh|calf|wheel|foot)(_joint)?")
_SAME_JOINT = 0.85
_MOST_MOTORS = 1000
_OTHER_MODEL = "Give the model of the robot that the policy was trained on."


class Skeleton:
    def __init__(self, path: Path) -> None:
        as_written = mjcf.read(path)
        self.path, self.is_bare = path, not as_written.nu
        table = {"model": path.name, "add_actuators": True, "add_floor": True}
        self.robot = RobotModel(
            RobotSettings.parse(table | {"observation": ["command"]}), path.parent
        )
        model = self.robot.model
        self.can_drop = mjcf.can_drop(model, self.robot.root)
        self.lacks_floor = self.can_drop and model.ngeom > as_written.ngeom
        self.driven = self.robot.joints.names
        """The joints that have an actuator, in the model's order."""
        trees = model.body_rootid[model.jnt_bodyid]
        self._ids = {
            name: joint
            for joint, name in enumerate(mjcf.names(model, "joint"))
            if model.jnt_type[joint] in mjcf.ONE_AXIS
            and trees[joint] == model.body_rootid[self.robot.root]
        }
        self.joints = list(self._ids)
        """The passive ones too."""
        self._alike: dict[str, list[str]] = {}
        for name in self.joints:
            self._alike.setdefault(_plain(name), []).append(name)

    def find(self, name: str) -> str | None:
        """The model's name for a joint. A URDF's names often differ in `_joint` or in case."""
        if name in self._ids:
            return name
        alike = self._alike.get(_plain(name), [])
        return alike[0] if len(alike) == 1 else None

    def named(self, names: Node) -> list[str]:
        """The model's name for each of these joints."""
        found = []
        for name in names.texts():
            if not (own := self.find(name)):
                raise self._lacks(names, name)
            if own in found:
                raise names.error(f"names the joint '{own}' twice")
            found.append(own)
        return found

    def matched(self, pattern: str, among: Iterable[str]) -> list[str]:
        """Those of the joints that a trainer's regular expression matches."""
        spellings = {name: (name, f"{name}_joint", name.removesuffix("_joint")) for name in among}
        exact = matching(pattern, spellings)
        return exact or [name for name, each in spellings.items() if matching(pattern, each)]

    def selected(self, patterns: Node, order: list[str], preserves_order: bool) -> list[str]:
        """The joints of `order` that `patterns` match, in that order or else in the patterns'."""
        found: list[str] = []
        for pattern in patterns.texts():
            if not (matches := self.matched(pattern, order)):
                raise self._lacks(patterns, pattern)
            found += matches
        return list(dict.fromkeys(found)) if preserves_order else [n for n in order if n in found]

    def sensor(self, name: str) -> str | None:
        """The model's name for a sensor, which mjlab gives with its entity as robot/NAME."""
        own = name.rpartition("/")[2]
        return own if own in mjcf.names(self.robot.model, "sensor") else None

    def motors(self) -> list[str]:
        """The driven joints as the hardware numbers them, which its maker's actuators follow."""
        # Other makers' models of Unitree's quadrupeds begin with another leg.
        if all(map(_UNITREE_JOINT.fullmatch, self.driven)):
            return sorted(self.driven, key=_unitree_place)
        return [self.driven[index] for index in np.argsort(self.robot.joints.actuators)]

    def level_by_level(self, joints: list[str]) -> list[str]:
        """PhysX's order: breadth first, with the branches of a body in the order of their names."""
        paths = {name: self._path_to(name, joints) for name in joints}
        return sorted(joints, key=lambda name: (len(paths[name]), paths[name]))

    def limb_by_limb(self, joints: list[str]) -> list[str]:
        """Depth first, with the branches of a body in the order of their names."""
        return sorted(joints, key=lambda name: self._path_to(name, joints))

    def _path_to(self, joint: str, among: list[str]) -> list[str]:
        """Those of the joints that lead from the root to `joint`, with itself last."""
        model = self.robot.model
        by_dof = {model.jnt_dofadr[self._ids[name]]: name for name in among}
        path, dof = [], model.jnt_dofadr[self._ids[joint]]
        while dof >= 0:
            path += [by_dof[dof]] if dof in by_dof else []
            dof = model.dof_parentid[dof]
        return path[::-1]

    def _lacks(self, place: Node, name: str) -> BadInput:
        # Most names share a side and a suffix, so only a very near one is another spelling.
        near = difflib.get_close_matches(_plain(name[:80]), self._alike, 1, _SAME_JOINT)
        hint = f"Its nearest is '{self._alike[near[0]][0]}'. " if near else ""
        return BadInput(
            f"In {place.file}, '{place.place}' names the joint '{name[:80]}', which the model "
            f"{self.path.name} lacks. {hint}{_OTHER_MODEL}"
        )

    def misfit(self, place: Node, problem: str) -> BadInput:
        return BadInput(
            f"In {place.file}, '{place.place}' {problem}. The model {self.path.name} drives "
            f"{count(len(self.driven), 'joint')}: {listed(self.driven, 4)}. {_OTHER_MODEL}"
        )


def motor_numbers(mapping: Node) -> list[int]:
    """The hardware's number for each joint of an export."""
    motors = [motor.whole(_MOST_MOTORS) for motor in mapping]
    if not motors or len(set(motors)) < len(motors):
        raise mapping.error("must list each motor once")
    return motors


def _plain(name: str) -> str:
    return name.rpartition("/")[2].lower().removesuffix("_joint")


def _unitree_place(name: str) -> tuple[bool, int]:
    """The wheels come after all the legs."""
    leg, part, *_ = name.split("_")
    return part in ("wheel", "foot"), _UNITREE_LEGS.index(leg)
