"""rl_sar's config.yaml, which overrides the base.yaml of a folder above it.

`joint_mapping` gives the motor of each of the policy's joints. All lists are in the policy's order.
"""

import os
from pathlib import Path

from prt_ray.campaign.robot import MOST_HISTORY
from prt_ray.subjects.robot.exports import document, terms
from prt_ray.subjects.robot.exports.document import Node
from prt_ray.subjects.robot.exports.export import Export, Value, guess
from prt_ray.subjects.robot.exports.policy import Policy
from prt_ray.subjects.robot.exports.skeleton import Skeleton, motor_numbers

_TERMS = {
    "lin_vel": ("base_linear_velocity", "lin_vel_scale"),
    # Older files name the frame of their simulator's gyro, which they turn into the body's.
    **dict.fromkeys(
        ("ang_vel", "ang_vel_body", "ang_vel_world"), ("base_angular_velocity", "ang_vel_scale")
    ),
    "gravity_vec": ("gravity", None),
    "commands": ("command", "commands_scale"),
    "dof_pos": ("joint_positions", "dof_pos_scale"),
    "dof_vel": ("joint_velocities", "dof_vel_scale"),
    "actions": ("last_action", None),
}
"""Each term's own name here, and the key of its scale."""


def read(file: Node, skeleton: Skeleton, policy: Policy) -> Export:
    export, config, base = Export([file.file]), _settings(file), Node(None, file.file)
    if path := find_base(file.file):
        base = _settings(document.load(path))
        export.files.append(path)
    if (
        (name := config.get("model_name"))
        and policy.path.is_file()
        and name.text() != policy.path.name
    ):
        export.warnings.append(f"{name.source} names another policy, {name.text()}.")

    export.robot["joints"] = _joints(
        config, config.get("joint_names") or base.get("joint_names"), skeleton
    )
    joints = export.joints
    for key, given in (
        ("default_angles", config["default_dof_pos"]),
        ("kp", config["rl_kp"]),
        ("kd", config["rl_kd"]),
        ("action_scale", config["action_scale"]),
        ("torque_limit", config.get("torque_limits")),
        ("action_clip.low", config.get("clip_actions_lower")),
        ("action_clip.high", config.get("clip_actions_upper")),
    ):
        if given.numbers():
            export.give(key, joints, given.numbers(len(joints)), given.source)
    for index in config.get("hip_scale_reduction_indices"):
        scales, hip = export.by_joint["action_scale"], joints[index.whole(len(joints))]
        reduction = config["hip_scale_reduction"]
        scales[hip] = Value(scales[hip].value * reduction.number(), reduction.source)
    indices = config.get("wheel_indices") or base.get("wheel_indices")
    if wheels := [joints[index.whole(len(joints))] for index in indices]:
        export.robot["velocity_joints"] = Value(wheels, indices.source)

    export.robot["pd"] = Value("explicit", "as rl_sar runs it")
    timestep, decimation = (config.get(key) or base.get(key) for key in ("dt", "decimation"))
    if timestep and decimation:
        export.robot["timestep"] = Value(timestep.positive(), timestep.source)
        export.step_s = Value(timestep.positive() * decimation.positive(), decimation.source)
    _observation(export, config, wheels)
    return export


def find_base(config: Path) -> Path | None:
    for steps in ("..", "../.."):
        path = Path(os.path.normpath(config.parent / steps / "base.yaml"))
        if path.is_file() and "num_of_dofs" in document.read_text(path):
            return path
    return None


def _settings(file: Node) -> Node:
    """They lie under one key, such as go2/robot_lab."""
    if len(tables := file.items()) != 1:
        raise file.error("must hold the settings of one robot, under one key")
    return Node(tables[0][1].value, file.file)


def _joints(config: Node, names: Node, skeleton: Skeleton) -> Value:
    mapping, own = config["joint_mapping"], skeleton.motors()
    motors = motor_numbers(mapping)
    named = dict(enumerate(map(skeleton.find, names.texts())))
    if all(named.get(motor) for motor in motors):
        return Value([named[motor] for motor in motors], f"{mapping.source}, and {names.source}")
    if max(motors) >= len(own):
        raise skeleton.misfit(mapping, f"needs {max(motors) + 1} motors")
    # Its names are those of a URDF, in which a wheel may be called a foot.
    if any(name and name != own[motor] for motor, name in named.items() if motor in motors):
        raise skeleton.misfit(names, "names other joints, or has them in another order")
    reason = f"{mapping.source}, if the model's motors are in the hardware's order"
    return guess([own[motor] for motor in motors], reason)


def _observation(export: Export, config: Node, wheels: list[str]) -> None:
    labels, entries = config["observations"], []
    for label in labels.texts():
        if label not in _TERMS:
            entries.append(terms.unknown(label, labels.source))
            continue
        term, scale_key = _TERMS[label]
        scales = config[scale_key].numbers() if scale_key else []
        if label == "dof_pos":
            each = zip(
                export.joints, config["dof_pos_scale"].numbers(len(export.joints)), strict=True
            )
            scales = [0.0 if joint in wheels else scale for joint, scale in each]
        entries.append(Value({"term": term} | terms.scaling(scales), label))
    export.observation = Value(entries, labels.source)
    if clip := config.get("clip_obs"):
        export.robot["observation_clip"] = Value(clip.positive(), clip.source)

    history = config.get("observations_history")
    if ages := [age.whole(MOST_HISTORY) for age in history]:
        is_by_term = config.get("observations_history_priority").value == "term"
        _stack(export, entries if is_by_term else None, ages, history.source)


def _stack(export: Export, entries: list[Value] | None, ages: list[int], source: str) -> None:
    """Give each of `entries` this history, or else the whole observation."""
    export.robot["history_start"] = Value("zeros", "as rl_sar starts it")
    newest_first = list(range(len(ages)))
    is_plain = ages in (newest_first, newest_first[::-1])
    key, value = ("history", len(ages)) if is_plain else ("history_ages", ages)
    if ages == newest_first:
        export.robot["history_order"] = Value("newest_first", source)
    if entries is None:
        export.robot[key] = Value(value, source)
    for entry in entries or ():
        entry.value[key] = value
