"""The deploy.yaml of unitree_rl_lab and unitree_rl_mjlab.

It names no joints: `joint_ids_map` gives the motor of each. Its gains are in the motors' order, and
everything else is in the order of the map.
"""

from dataclasses import replace

from prt_ray.subjects.robot.exports import document, metadata, terms
from prt_ray.subjects.robot.exports.document import Node
from prt_ray.subjects.robot.exports.export import Export, Value, guess
from prt_ray.subjects.robot.exports.policy import Policy
from prt_ray.subjects.robot.exports.skeleton import Skeleton, motor_numbers

_TERMS = terms.BY_FUNCTION | {
    "velocity_commands": {"term": "command"},
    "keyboard_velocity_commands": {"term": "command"},
    "actions": {"term": "last_action"},
}
_OPTIONS = ("use_gym_history", "scale_first")


def read(file: Node, skeleton: Skeleton, policy: Policy) -> Export:
    export = Export([file.file])
    motors = motor_numbers(file["joint_ids_map"])
    order = _joints(file["joint_ids_map"], motors, skeleton, policy)
    joints = order.value
    export.step_s = Value(file["step_dt"].positive(), file["step_dt"].source)
    export.robot["pd"] = guess("implicit", "the file does not say, and most trainings use this")

    defaults = file["default_joint_pos"]
    export.give("default_angles", joints, defaults.numbers(len(joints)), defaults.source)
    # Some writers leave all gains at 0 where the training's PD was explicit.
    if any(file["stiffness"].numbers()):
        export.give("kp", joints, _by_motor(file["stiffness"], motors), file["stiffness"].source)
        export.give("kd", joints, _by_motor(file["damping"], motors), file["damping"].source)

    if not file["actions"].items():
        raise file["actions"].error("is empty")
    for name, term in file["actions"].items():
        _action(export, name, term, joints)
    export.robot["joints"] = order._replace(value=export.joints)
    _observation(export, file["observations"], joints, policy)
    export.give_commands(file.get("commands").get("base_velocity").get("ranges"))
    return export


def _joints(place: Node, motors: list[int], skeleton: Skeleton, policy: Policy) -> Value:
    """The joints in the map's order. Other exports of the same training may have their names."""
    names = _motor_names(place)
    if len(names.texts()) > max(motors):
        mapped = replace(names, value=[names.value[motor] for motor in motors])
        return Value(skeleton.named(mapped), f"{place.source}, and {names.source}")
    names = metadata.as_node(policy).get("joint_names")
    if len(names.texts()) == len(motors):
        return Value(skeleton.named(names), names.source)
    own = skeleton.motors()
    if len(motors) == len(own) <= max(motors):
        joints = [own[sorted(motors).index(motor)] for motor in motors]
        return guess(joints, f"{place.source}, if the model has only the motors that it lists")
    if max(motors) >= len(own):
        raise skeleton.misfit(place, f"needs {max(motors) + 1} motors")
    joints = [own[motor] for motor in motors]
    if skeleton.is_bare or len(own) > len(motors):
        return guess(joints, f"{place.source}, if the model's motors are in the hardware's order")
    return Value(joints, f"{place.source}, with the model's motors in the hardware's order")


def _motor_names(place: Node) -> Node:
    path = place.file.with_name("env.yaml")
    if not (path.is_file() and "joint_sdk_names" in document.read_text(path)):
        return Node(None, path)
    return document.load(path).get("scene").get("robot").get("joint_sdk_names")


def _by_motor(gains: Node, motors: list[int]) -> list[float]:
    numbers = gains.numbers()
    if len(numbers) > max(motors):
        return [numbers[motor] for motor in motors]
    # A file that was written by hand may leave out the motors that its robot lacks.
    numbers = gains.numbers(len(motors))
    return [numbers[sorted(motors).index(motor)] for motor in motors]


def _chosen(ids: Node, joints: list[str]) -> list[str]:
    """The joints at these places. Null stands for all, and so does a slice of nulls."""
    return [joints[index.whole(len(joints))] for index in ids] if any(ids) else joints


def _action(export: Export, name: str, term: Node, joints: list[str]) -> None:
    if "pos" not in name.lower() and "vel" not in name.lower():
        raise term.error("is neither a JointPositionAction nor a JointVelocityAction")
    driven = _chosen(term.get("joint_ids"), joints)
    export.add_driven(driven, term, takes_velocity="vel" in name.lower())
    for key, usual in (("scale", 1), ("offset", 0)):
        given = term.get(key)
        values = given.numbers(len(driven)) if given else [usual] * len(driven)
        export.give(f"action_{key}", driven, values, given.source)
    if clip := term.get("clip"):
        pairs = [pair.numbers(2, may_be_infinite=True) for pair in clip]
        if len(pairs) != len(driven) or not all(isinstance(pair, list) for pair in clip.value):
            raise clip.error(f"needs a pair [low, high] for each of {len(driven)} joints")
        export.give("target_clip.low", driven, [low for low, _ in pairs], clip.source)
        export.give("target_clip.high", driven, [high for _, high in pairs], clip.source)


def _observation(export: Export, group: Node, joints: list[str], policy: Policy) -> None:
    tables = [(name, term) for name, term in group.items() if name not in _OPTIONS]
    is_group = [any(inner.get("scale", "params") for _, inner in t.items()) for _, t in tables]
    if any(is_group):
        if len(tables) > 1:
            raise group.error("has several groups, and a draft can feed a network only one")
        _observation(export, tables[0][1], joints, policy)
        return

    entries = [_entry(name, term, joints, export.joints, policy) for name, term in tables]
    if group.get("scale_first").flag():
        entries = [_clipped_last(entry, group) for entry in entries]
    if (whole := group.get("use_gym_history")).flag():
        lengths = {entry.value.pop("history", 1) for entry in entries}
        if len(lengths) != 1:
            raise whole.error("needs the same history_length for all terms")
        export.robot["history"] = Value(lengths.pop(), whole.source)
    export.observation = terms.in_order(entries, group)


def _entry(name: str, term: Node, joints: list[str], driven: list[str], policy: Policy) -> Value:
    params = term.get("params")
    keys = terms.processing(term.get("clip"), term.get("scale"), term.get("history_length"))
    if name == "gait_phase":
        entry = terms.clock(params["period"].positive(), stops=metadata.is_in(policy)) | keys
        return guess(entry, f"{name}, which stops at a command under 0.1 only in mjlab's tasks")
    if name not in _TERMS:
        found = terms.unknown(name, term.source)
        return found._replace(value=found.value | keys)
    observed = _chosen(params.get("asset_cfg").get("joint_ids"), joints)
    entry = terms.on_joints(_TERMS[name], observed, driven) | keys
    if name == "joint_pos":
        return guess(entry, f"{name}, which Unitree's runtime takes for absolute angles")
    return Value(entry, name)


def _clipped_last(entry: Value, group: Node) -> Value:
    """The same entry, if its clip was meant for the scaled values."""
    clip, scale = entry.value.get("clip"), entry.value.get("scale", 1)
    if clip is None:
        return entry
    if isinstance(scale, list) or scale <= 0:
        raise group["scale_first"].error("needs one scale above 0 for each term that has a clip")
    clip = [end / scale for end in clip] if isinstance(clip, list) else clip / scale
    return entry._replace(value=entry.value | {"clip": clip})
