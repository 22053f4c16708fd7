"""Isaac Lab's LEAPP bundle: an ONNX graph, and a YAML file that says what its inputs mean.

The graph takes the raw state and gives joint targets. It holds the scales, history and gains.
"""

import json
import re
from typing import Any

import numpy as np

from prt_ray import limits
from prt_ray.agents.errors import reading
from prt_ray.errors import BadInput
from prt_ray.subjects.robot.exports import terms
from prt_ray.subjects.robot.exports.document import MOST_VALUES, Node
from prt_ray.subjects.robot.exports.export import Export, Value, guess
from prt_ray.subjects.robot.exports.policy import Policy
from prt_ray.subjects.robot.exports.skeleton import Skeleton

_KINDS: dict[str, terms.Entry] = {
    "state/joint/position": {"term": "joint_positions", "absolute": True},
    "state/joint/velocity": {"term": "joint_velocities"},
    "state/body/rotation": {"term": "quaternion"},
    "state/body/position": {"term": "base_position"},
    "state/body/linear_velocity": {"term": "base_linear_velocity"},
    "state/body/angular_velocity": {"term": "base_angular_velocity"},
    "command/body/velocity": {"term": "command"},
    "velocity_command": {"term": "command"},
}
_TARGET = "target/joint/position"
_IN_WORLD = re.compile(r"vel\w*_w$")
_TYPES = {"F32": "<f4", "F64": "<f8", "F16": "<f2", "I32": "<i4", "I64": "<i8", "BOOL": "?"}
_AFTER_OFFSET = ("Min", "Max", "Clip", "Identity")


def read(file: Node, skeleton: Skeleton, policy: Policy) -> Export:
    export, pipeline = Export([file.file]), file["pipeline"]
    models = file["models"].items()
    if len(models) != 1 or not policy.onnx:
        raise BadInput(
            f"{file.file} describes a bundle that is not one ONNX graph, and only such a one can "
            "be played. Export the policy as a single ONNX model."
        )
    model = models[0][1]
    _require_in_graph(model["inputs"], policy)
    feedback = pipeline.get("feedback_flow", "feedback_connections")
    state = {
        _port(target): _port(output)
        for output, targets in feedback.items()
        for target in targets.texts()
    }
    inputs = [given for given in model["inputs"] if given["name"].text() not in state]
    outputs = [given for given in model["outputs"] if given["name"].text() not in state.values()]
    targets = [given for given in outputs if _kind(given).startswith("target/")]
    if [_kind(target) for target in targets] != [_TARGET]:
        raise model["outputs"].error(f"must have one target, of the kind {_TARGET}")
    target = targets[0]

    export.agent_args = {
        "inputs": Value([given["name"].text() for given in inputs], model["inputs"].source),
        "output": Value(target["name"].text(), target.source),
    } | ({"state": Value(state, feedback.source)} if state else {})
    if first := _initial_state(pipeline.get("initial_values")):
        export.agent_args["initial_state"] = Value(first, pipeline["initial_values"].source)
    joints = skeleton.named(_elements(target))
    export.robot["joints"] = Value(joints, _elements(target).source)
    export.give("action_scale", joints, [1] * len(joints), "the graph gives the targets")
    export.give("action_offset", joints, [0] * len(joints), "the graph gives the targets")
    _guess_default_angles(export, policy.onnx.graph)
    entries = [_entry(given, joints, skeleton) for given in inputs]
    export.observation = Value(entries, model["inputs"].source)
    for kind in ("kp", "kd"):
        if gains := next((given for given in outputs if _kind(given) == kind), None):
            _gains(export, gains, skeleton, policy)
    export.robot["pd"] = guess("implicit", "the bundle does not say, and most trainings use this")

    scene = file.get("semantic").get("scene")
    if timestep := scene.get("physics_dt"):
        export.robot["timestep"] = Value(timestep.positive(), timestep.source)
    if period := scene.get("dt"):
        export.step_s = Value(period.positive(), period.source)
    elif hertz := pipeline.get("configs").get("frequency"):
        export.step_s = Value(1 / hertz.positive(), hertz.source)
    return export


def _require_in_graph(inputs: Node, policy: Policy) -> None:
    known = {port.name for port in policy.onnx.graph.input}
    for name in (tensor["name"] for tensor in inputs):
        if name.text() not in known:
            raise name.error(f"is '{name.text()[:80]}', which {policy.path.name} lacks")


def _port(name: str) -> str:
    """An input or output's own name, from MODEL/NAME."""
    return name.rpartition("/")[2]


def _kind(tensor: Node) -> str:
    return tensor["kind"].text() if tensor.get("kind") else ""


def _elements(tensor: Node) -> Node:
    """The names along the tensor's last axis."""
    names = tensor["element_names"]
    axes = [axis for axis in names if isinstance(axis.value, list)]
    return axes[-1] if axes else names


def _entry(tensor: Node, driven: list[str], skeleton: Skeleton) -> Value:
    name, kind = tensor["name"].text(), _kind(tensor)
    connection = tensor.get("isaaclab_connection")
    quantity = connection.text() if connection else name
    entry = {"term": "gravity"} if "projected_gravity" in quantity else _KINDS.get(kind)
    is_others = quantity.startswith("state:") and not quantity.startswith("state:robot:")
    if entry is None or is_others or _IN_WORLD.search(quantity) or "default" in quantity:
        return terms.unknown(name, tensor.source)
    if kind.startswith("state/joint/"):
        return Value(terms.on_joints(entry, skeleton.named(_elements(tensor)), driven), name)

    size = 4 if entry["term"] == "quaternion" else 3
    if np.prod(tensor["shape"].numbers()) != size:
        return terms.unknown(name, tensor.source)
    if entry["term"] != "quaternion":
        return Value(dict(entry), name)
    axes = (
        [each[-1:].lower() for each in _elements(tensor).texts()]
        if tensor.get("element_names")
        else []
    )
    if sorted(axes) != list("wxyz"):
        return guess(dict(entry), f"{name}, as w, x, y, z. For x, y, z, w, select = [1, 2, 3, 0]")
    select = ["wxyz".index(axis) for axis in axes]
    return Value(entry | ({} if select == sorted(select) else {"select": select}), name)


def _gains(export: Export, tensor: Node, skeleton: Skeleton, policy: Policy) -> None:
    """Run the graph for the gains that it gives."""
    name, key = tensor["name"].text(), _kind(tensor)
    args = {key: given.value for key, given in export.agent_args.items()}
    network = policy.load(args | {"output": name})
    if not (sizes := network.sizes()):
        raise tensor.error("is an output that the graph does not give for the file's inputs")
    gains, again = (network.first_output(np.full(sizes[0], level)) for level in (0.5, -0.5))
    joints = skeleton.named(_elements(tensor)) if tensor.get("element_names") else export.joints
    if len(gains) != len(joints) or not np.array_equal(gains, again):
        raise tensor.error("must be one fixed gain for each joint")
    export.give(key, joints, map(_short, gains), f"the graph's output {name}")


def _short(number: Any) -> float:
    """The shortest decimal that a float32 stands for."""
    return float(str(np.float32(number)))


def _guess_default_angles(export: Export, graph: Any) -> None:
    """Take them to be the constant that the graph adds last, if it has a value for each joint."""
    from onnx.numpy_helper import to_array

    makers = {output: node for node in graph.node for output in node.output}
    constants = {tensor.name: tensor for tensor in graph.initializer}
    name = export.agent_args["output"].value
    while (node := makers.pop(name, None)) and node.op_type in _AFTER_OFFSET:
        name = next((given for given in node.input if given in makers), None)
    for given in node.input if node and node.op_type == "Add" else ():
        if given in constants and np.prod(constants[given].dims) == len(export.joints):
            for joint, angle in zip(export.joints, to_array(constants[given]).ravel(), strict=True):
                reason = "the offset that the graph adds to its targets"
                export.by_joint["default_angles"][joint] = guess(_short(angle), reason)


def _initial_state(name: Node) -> dict[str, list[float]]:
    """Those tensors of the bundle's safetensors file that are not all zeros."""
    if not name:
        return {}
    path = name.file.parent / _port(name.text())
    data, found = limits.read_file(path, limits.SETTINGS_BYTES, "initial state"), {}
    with reading(f"The initial state {path}", "Copy it again from the bundle."):
        start = 8 + int.from_bytes(data[:8], "little")
        tensors = json.loads(data[8:start])
        tensors.pop("__metadata__", None)
        total = 0
        for port, tensor in tensors.items():
            first, last = (start + offset for offset in tensor["data_offsets"])
            values = np.frombuffer(data[first:last], _TYPES[tensor["dtype"]])
            if (total := total + len(values)) > MOST_VALUES:
                raise ValueError(f"it has over {MOST_VALUES:,} values")
            if values.any():
                found[_port(port)] = list(map(_short, values))
    return found
