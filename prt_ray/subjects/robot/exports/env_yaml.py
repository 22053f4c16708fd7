"""The params/env.yaml that Isaac Lab and mjlab write for every training.

It gives joints by regular expressions, and not the order in which the simulator resolved them.
"""

import math
import re
from collections.abc import Iterator

from prt_ray.subjects.robot.exports import document, env_observation
from prt_ray.subjects.robot.exports.document import Node
from prt_ray.subjects.robot.exports.export import Export, Value, guess
from prt_ray.subjects.robot.exports.policy import Policy
from prt_ray.subjects.robot.exports.skeleton import Skeleton
from prt_ray.subjects.robot.patterns import quickly
from prt_ray.text import listed

_PLAIN_ACTUATORS = {"ImplicitActuator", "IdealPDActuator", ""}
_SAME_GRAVITY = 0.05
"""In m/s². It covers 9.8 for 9.81."""
_LIMITS = {
    "implicit": ("effort_limit_sim", "effort_limit"),
    "explicit": ("effort_limit", "effort_limit_sim"),
}
"""The keys of the torque's limit, the one that counts first."""
_JOINT_ACTION = re.compile(r"(?!Relative|EMA|Binary)\w*Joint(Position|Velocity)Action")
"""The classes whose target is offset + scale × action."""


def read(file: Node, skeleton: Skeleton, policy: Policy) -> Export:
    export = Export([file.file])
    scene, sim = file.get("scene"), file["sim"]
    robot = (
        scene.get("robot") or scene.get("entities").get("robot") or file.get("robot", "robot_cfg")
    )
    if not robot:
        raise scene.get("robot").error("is missing")
    timestep, decimation = sim.get("mujoco").get("timestep") or sim["dt"], file["decimation"]
    export.robot["timestep"] = Value(timestep.positive(), timestep.source)
    export.step_s = Value(timestep.positive() * decimation.positive(), decimation.source)
    agent = _agent(export, file)
    export.warnings += _physics_warnings(sim, robot, skeleton)
    for _, command in file.get("commands").items():
        # A curriculum widens `ranges` up to `limit_ranges`.
        export.give_commands(command.get("limit_ranges", "ranges"))

    with quickly(str(file.file)):
        joints = _actuators(export, robot, skeleton)
        start = robot["init_state"]
        pose = start.get("joint_pos")
        angles = dict.fromkeys(joints, 0.0) | _by_joint(pose, joints, skeleton)
        export.give("default_angles", angles, angles.values(), pose.source)
        export.warnings += _unmatched(pose, skeleton)
        if position := start.get("pos"):
            export.robot["start_height"] = Value(position.numbers(3)[2], position.source)
        order = _order(sim, joints, skeleton)
        if file.get("actions") and file.get("observations"):
            knows_all_actions = _actions(export, file["actions"], order, skeleton)
            if knows_all_actions:  # An unknown one may have set the other joints' targets.
                _held_joints(export, file, angles)
            env_observation.read(export, file, agent, order.value, skeleton)
        else:
            _direct_task(export, file, order)
    return export


def _agent(export: Export, file: Node) -> Node:
    """Read RSL-RL's own file. It clips the actions before the environment gets them."""
    stem = file.file.stem
    prefix = stem.removesuffix("env") if stem.endswith("env") else ""
    path = file.file.with_name(f"{prefix}agent.yaml")
    agent = document.load(path) if path.is_file() else Node(None, path)
    if clip := agent.get("clip_actions"):
        export.files.append(path)
        export.robot["action_clip"] = Value(clip.positive(), clip.source)
    return agent


def _physics_warnings(sim: Node, robot: Node, skeleton: Skeleton) -> Iterator[str]:
    own = skeleton.robot.model.opt.gravity.tolist()
    gravity = sim.get("mujoco").get("gravity") or sim.get("gravity")
    if gravity and math.dist(gravity.numbers(3), own) > _SAME_GRAVITY:
        yield (
            f"The training's gravity was {gravity.numbers(3)} ({gravity.source}), and the model's "
            f'is {own}. Set it in the model, with <option gravity="X Y Z"/>.'
        )
    if (weightless := robot.get("spawn").get("rigid_props").get("disable_gravity")).flag():
        yield f"The robot was trained without gravity ({weightless.source}), unlike the draft's."
    if sim.get("mujoco"):
        yield (
            "The draft takes its contacts and solver options from the model, and not from the "
            "training (the robot's collisions, and sim.mujoco)."
        )


def _held_joints(export: Export, file: Node, defaults: dict[str, float]) -> None:
    """Both trainers start every target at 0. Only an action or an event changes that."""
    export.hold_at_zero(defaults)
    held = list(export.by_joint["held_angles"])
    for _, event in file.get("events").items():
        if (resets := event.get("params").get("reset_joint_targets")).flag():
            export.give("held_angles", held, [defaults[joint] for joint in held], resets.source)


def _by_joint(given: Node, joints: list[str], skeleton: Skeleton) -> dict[str, float]:
    """One number for all, or a table of them by pattern. Null gives none."""
    if not isinstance(given.value, dict | None):
        return dict.fromkeys(joints, given.number(may_be_infinite=True))
    return {
        joint: value.number(may_be_infinite=True)
        for pattern, value in given.items()
        for joint in skeleton.matched(pattern, joints)
    }


def _unmatched(table: Node, skeleton: Skeleton) -> Iterator[str]:
    """Warn of a table's patterns that match no joint, since the model may have other names."""
    patterns = [pattern for pattern, _ in table.items()] if isinstance(table.value, dict) else []
    if lost := [each[:80] for each in patterns if not skeleton.matched(each, skeleton.joints)]:
        yield (
            f"No joint of the model matches {listed(lost, 4)} ({table.source}), so the draft lacks "
            "those values. Add any whose joint has another name."
        )


def _actuators(export: Export, robot: Node, skeleton: Skeleton) -> list[str]:
    """Read the groups of actuators, and return the joints that had one."""
    table = robot.get("articulation").get("actuators") or robot["actuators"]
    groups = list(table) if isinstance(table.value, list) else [g for _, g in table.items()]
    present = skeleton.driven
    if motors := robot.get("joint_sdk_names"):
        present = [own for name in motors if name and (own := skeleton.find(name.text()))]
    members = [_group(export, group, present, skeleton) for group in groups]
    if not (covered := set().union(*members)):
        raise skeleton.misfit(table, "matches no joint")
    idle = [group for group, joints in zip(groups, members, strict=True) if not joints]
    if absent := [pattern for group in idle for pattern in _patterns(group).texts()]:
        export.warnings.append(
            f"The training had joints that the model lacks or cannot drive: {listed(absent)}."
        )
    if classes := sorted(set(map(_class_name, groups)) - _PLAIN_ACTUATORS):
        export.warnings.append(
            f"The training's actuators ({listed(classes)}) are drafted as plain PD, without any "
            "delay, torque-speed curve or network of theirs."
        )
    for lag in (group.get("delay_max_lag") for group in groups):
        if lag and lag.number():
            export.warnings.append(f"The draft lacks an actuator's delay ({lag.source}).")
    kinds = set(map(_pd, groups))
    export.robot["pd"] = Value(min(kinds), table.source)
    if len(kinds) > 1:
        export.robot["pd"] = guess("implicit", f"{table.source}, which has both kinds")
    return [name for name in skeleton.joints if name in covered]


def _group(export: Export, group: Node, present: list[str], skeleton: Skeleton) -> list[str]:
    """Read one group's gains, limits and armature, and return its joints."""
    patterns = _patterns(group).texts()
    joints = [name for pattern in patterns for name in skeleton.matched(pattern, present)]
    for key, given in (
        ("kp", group.get("stiffness")),
        ("kd", group.get("damping")),
        ("torque_limit", group.get(*_LIMITS[_pd(group)])),
        ("armature", group.get("armature")),
    ):
        values = _by_joint(given, joints, skeleton)
        export.give(key, values, values.values(), given.source)
        export.warnings += _unmatched(given, skeleton) if joints else ()
    return joints


def _patterns(group: Node) -> Node:
    return group.get("joint_names_expr", "target_names_expr")


def _pd(group: Node) -> str:
    kind = _class_name(group)
    return "implicit" if "Implicit" in kind or not kind else "explicit"


def _class_name(table: Node) -> str:
    """Empty in mjlab's files, which name no classes."""
    given = table.get("class_type")
    return env_observation.short_name(given) if given else ""


def _order(sim: Node, joints: list[str], skeleton: Skeleton) -> Value:
    """The order in which the training's simulator is likely to have had the joints."""
    if sim.get("mujoco"):
        return Value(joints, "the model's order, which mjlab keeps")
    if sim.get("newton_cfg") or "newton" in _class_name(sim.get("physics")).lower():
        return guess(skeleton.limb_by_limb(joints), "the file has no order; this is Newton's")
    reason = "the file has no order; this is PhysX's. robot.joint_names in Isaac Lab gives it"
    return guess(skeleton.level_by_level(joints), reason)


def _actions(export: Export, actions: Node, order: Value, skeleton: Skeleton) -> bool:
    """Read the actions, and return whether all of them were of a known kind."""
    names_each_joint = knows_all = True
    for name, term in actions.items():
        patterns = term.get("joint_names", "actuator_names")
        unnamed = "JointVelocityAction" if "vel" in name else "JointPositionAction"
        kind = _JOINT_ACTION.fullmatch(_class_name(term) or unnamed)
        if not (kind and patterns and term.get("scale")):
            export.warnings.append(f"The draft lacks the action {term.source}, of an unknown kind.")
            knows_all = False
            continue
        if (given := term.get("class_type")) and not _is_stock(given, kind[1]):
            export.warnings.append(
                f"The action {_class_name(term)} is the task's own class ({given.source}). It is "
                f"drafted as a plain Joint{kind[1]}Action, without any filter or delay of its own."
            )
        preserves_order = term.get("preserve_order").flag()
        joints = skeleton.selected(patterns, order.value, preserves_order)
        names_each_joint &= preserves_order and len(joints) == len(patterns.texts())
        export.add_driven(joints, term, takes_velocity=kind[1] == "Velocity")
        _action(export, term, joints, skeleton)
    if "joints" not in export.robot:
        raise actions.error("has no joint position or velocity action, which [robot] needs")
    if not names_each_joint:
        export.robot["joints"] = order._replace(value=export.joints)
    return knows_all


def _is_stock(action_class: Node, kind: str) -> bool:
    is_plain = env_observation.short_name(action_class) == f"Joint{kind}Action"
    return is_plain and env_observation.is_trainers(action_class)


def _action(export: Export, term: Node, joints: list[str], skeleton: Skeleton) -> None:
    for key in ("scale", "offset", "clip"):
        export.warnings += _unmatched(term.get(key), skeleton)
    scales = dict.fromkeys(joints, 1.0) | _by_joint(term["scale"], joints, skeleton)
    export.give("action_scale", scales, scales.values(), term["scale"].source)
    if not term.get("use_default_offset").flag(default=True):
        offsets = dict.fromkeys(joints, 0.0) | _by_joint(term.get("offset"), joints, skeleton)
        export.give("action_offset", offsets, offsets.values(), term.get("offset").source)
    for pattern, pair in term.get("clip").items():
        clipped = skeleton.matched(pattern, joints)
        for side, end in zip(("low", "high"), pair.numbers(2, may_be_infinite=True), strict=True):
            export.give(f"target_clip.{side}", clipped, [end] * len(clipped), term["clip"].source)


def _direct_task(export: Export, file: Node, order: Value) -> None:
    """Such a task computes its observation and its targets in code."""
    export.robot["joints"] = order
    if isinstance((scale := file.get("action_scale")).value, str):
        export.give("action_scale", order.value, scale.numbers(len(order.value)), scale.source)
    export.warnings.append(
        f"{file.file.name} lists no observations. The task's code has them, and any clip or filter "
        "of its actions."
    )
