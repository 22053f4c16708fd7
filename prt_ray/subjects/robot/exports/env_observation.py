"""The observation in an env.yaml. Each term's function counts, and not its label."""

import re

from prt_ray.subjects.robot.exports import terms
from prt_ray.subjects.robot.exports.document import Node
from prt_ray.subjects.robot.exports.export import Export, Value, guess
from prt_ray.subjects.robot.exports.skeleton import Skeleton

_OWN_MODULES = ("isaaclab.", "omni.isaac.lab.", "omni.isaac.orbit.", "mjlab.envs.")
_WITHOUT_WHEELS = "joint_pos_rel_without_wheel"
"""robot_lab's term, which gives 0 for the angle of a wheel."""


def short_name(reference: Node) -> str:
    """The last part of a reference to a function or a class."""
    return re.split("[:.]", reference.text())[-1]


def read(export: Export, file: Node, order: list[str], skeleton: Skeleton) -> None:
    """`order` is that of all the training's joints."""
    group = file["observations"].get("policy", "actor") or file["observations"]["policy"]
    for option in ("concatenate_terms", "flatten_history_dim"):
        if not group.get(option).flag(default=True):
            export.warnings.append(
                f"The policy's input is not one flat row ({group[option].source})."
            )
    table = group.get("terms") or group
    entries, shapes = [], set()
    for term in [term for _, term in table.items() if term.get("func")]:
        entry = _entry(term, file, order, export.joints, skeleton)
        history = group.get("history_length") or term.get("history_length")
        keys = terms.processing(term.get("clip"), term.get("scale"), history)
        if "scale" in entry.value:
            mask = entry.value["scale"]
            scales = term["scale"].numbers(len(mask)) if term.get("scale") else [1] * len(mask)
            keys["scale"] = [kept * scale for kept, scale in zip(mask, scales, strict=True)]
        if noise := _noise(term.get("noise")):
            shapes.add(noise[0])
            keys["noise"] = noise[1]
        entries.append(entry._replace(value=entry.value | keys))
    export.observation = terms.in_order(entries, table)
    if shapes == {"uniform"}:
        export.robot["noise_shape"] = Value("uniform", group.source)


def _entry(
    term: Node, file: Node, order: list[str], driven: list[str], skeleton: Skeleton
) -> Value:
    name, params = short_name(term["func"]), term.get("params")
    asset = params.get("asset_cfg")
    is_changed = any(term.get("modifiers")) or asset.get("name").value not in (None, "robot")
    entry = None if is_changed else _built_in(name, params, file, skeleton)
    if entry is None:
        return terms.unknown(name, term.source)

    observed = order
    if patterns := asset.get("joint_names"):
        observed = skeleton.selected(patterns, order, asset.get("preserve_order").flag())
    entry = terms.on_joints(entry, observed, driven)
    if name == _WITHOUT_WHEELS:
        wheels = skeleton.selected(params["wheel_asset_cfg"]["joint_names"], order, False)
        entry = entry | {"scale": [float(joint not in wheels) for joint in observed]}
    if term["func"].text().startswith(_OWN_MODULES):
        return Value(entry, name)
    return guess(entry, f"{name} is the task's own function, and is read by its name")


def _built_in(name: str, params: Node, file: Node, skeleton: Skeleton) -> terms.Entry | None:
    if name == "generated_commands":
        command = file.get("commands").get(params["command_name"].text())
        ranges = {key for key, _ in command.get("ranges").items()} - {"heading"}
        return {"term": "command"} if ranges == {"lin_vel_x", "lin_vel_y", "ang_vel_z"} else None
    if name == "builtin_sensor":
        sensor = skeleton.sensor(params["sensor_name"].text())
        return {"sensor": sensor} if sensor else None
    if name in ("gait_phase", "phase") and (period := params.get("period", "cycle_time")):
        return terms.clock(period.positive(), stops=bool(params.get("command_name")))
    if name == "last_action" and params.get("action_name") and len(file["actions"].items()) > 1:
        return None  # It is only a part of the action.
    return terms.BY_FUNCTION.get("joint_pos_rel" if name == _WITHOUT_WHEELS else name)


def _noise(noise: Node) -> tuple[str, float] | None:
    """The shape and the width of a noise that is added to every value alike."""
    if noise.get("operation").value != "add":
        return None
    low, high, deviation = noise.get("n_min"), noise.get("n_max"), noise.get("std")
    if isinstance(low.value, str) and isinstance(high.value, str):
        return "uniform", abs(high.number() - low.number()) / 2
    return ("gaussian", deviation.number()) if isinstance(deviation.value, str) else None
