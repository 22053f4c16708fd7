"""The observation in an env.yaml. Each term's function counts, and not its label."""

import re
from collections.abc import Iterator

from prt_ray.subjects.robot.exports import terms
from prt_ray.subjects.robot.exports.document import Node
from prt_ray.subjects.robot.exports.export import Export, Value, guess
from prt_ray.subjects.robot.exports.skeleton import Skeleton
from prt_ray.text import listed

_OWN_MODULES = ("isaaclab.", "omni.isaac.lab.", "omni.isaac.orbit.", "mjlab.envs.")
_WITHOUT_WHEELS = "joint_pos_rel_without_wheel"
"""robot_lab's term, which gives 0 for the angle of a wheel."""


def short_name(reference: Node) -> str:
    """The last part of a reference to a function or a class."""
    return re.split("[:.]", reference.text())[-1]


def is_trainers(reference: Node) -> bool:
    """Whether a function or a class is the trainer's, and not the task's own."""
    return reference.text().startswith(_OWN_MODULES)


def read(export: Export, file: Node, agent: Node, order: list[str], skeleton: Skeleton) -> None:
    """`order` is that of all the training's joints."""
    observations = file["observations"]
    usual = observations.get("policy", "actor")
    chosen = agent.get("obs_groups").get("actor", "policy")
    groups = [observations[name] for name in chosen.texts()] or [usual or observations["policy"]]
    if groups != [usual]:
        export.warnings.append(
            f"The policy observes the groups {listed(chosen.texts())} ({chosen.source}). Check "
            "that the draft's observation has their terms, in that order."
        )
    shapes: set[str] = set()
    parts = [_group(export, group, shapes, file, order, skeleton) for group in groups]
    entries = [entry for part in parts for entry in part.value]
    export.observation = Value(entries, ", and ".join(part.source for part in parts))
    if shapes == {"uniform"}:
        export.robot["noise_shape"] = Value("uniform", groups[0].source)


def _group(
    export: Export, group: Node, shapes: set[str], file: Node, order: list[str], skeleton: Skeleton
) -> Value:
    """One group's entries. The shapes of their noise are added to `shapes`."""
    for option in ("concatenate_terms", "flatten_history_dim"):
        if not group.get(option).flag(default=True):
            export.warnings.append(
                f"The policy's input is not one flat row ({group[option].source})."
            )
    table = group.get("terms") or group
    entries = []
    for term in [term for _, term in table.items() if term.get("func")]:
        entry = _entry(term, file, order, export.joints, skeleton)
        export.warnings += _undrafted(term)
        function = term["func"]
        export.own_functions.append(None if is_trainers(function) else short_name(function))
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
    return terms.in_order(entries, table)


def _undrafted(term: Node) -> Iterator[str]:
    """Warnings on what the training did to a term. They hold whichever export gives the entry."""
    if change := _change(term):
        yield f"The training changed an observed term, and the draft does not ({change.source})."
    if (most := term.get("delay_max_lag")) and most.whole():
        least = term.get("delay_min_lag") or most
        yield (
            f"The training delayed an observed term by {least.whole()} to {most.whole()} steps, "
            f"and the draft does not ({most.source})."
        )


def _change(term: Node) -> Node | None:
    """The setting that makes a term differ from its function's plain value for the robot."""
    if any(term.get("modifiers")):
        return term["modifiers"]
    asset = term.get("params").get("asset_cfg").get("name")
    return None if asset.value in (None, "robot") else asset


def _entry(
    term: Node, file: Node, order: list[str], driven: list[str], skeleton: Skeleton
) -> Value:
    name, params = short_name(term["func"]), term.get("params")
    asset = params.get("asset_cfg")
    entry = None if _change(term) else _built_in(name, params, file, skeleton)
    if entry is None and name == "builtin_sensor" and not _change(term):
        sensor = params["sensor_name"].text()
        reason = f"the model lacks this sensor, so add it or give a term for it ({term.source})"
        return guess({"unknown": f"sensor {sensor}"}, reason)
    if entry is None:
        return terms.unknown(name, term.source)

    observed = order
    if patterns := asset.get("joint_names"):
        observed = skeleton.selected(patterns, order, asset.get("preserve_order").flag())
    entry = terms.on_joints(entry, observed, driven)
    if name == _WITHOUT_WHEELS:
        wheels = skeleton.selected(params["wheel_asset_cfg"]["joint_names"], order, False)
        entry = entry | {"scale": [float(joint not in wheels) for joint in observed]}
    if is_trainers(term["func"]):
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
