"""Reading and rewriting an ONNX model, without running it."""

import copy
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import onnx

from prt_ray import limits
from prt_ray.errors import BadInput

_RANDOM = re.compile(r"Random(Normal|Uniform)(Like)?|Multinomial|Bernoulli")
_KEEP_RANGE = {"Identity", "Reshape", "Squeeze", "Unsqueeze", "Flatten", "Cast", "Clip", "Slice"}
_BRANCHING = re.compile(r"If|Loop|Scan")


def _nested(message: Any, kind: type) -> Iterator[Any]:
    """Every message of this kind in a protobuf message, at any depth."""
    if isinstance(message, kind):
        yield message
    for field in message.DESCRIPTOR.fields:
        if field.message_type:
            value = getattr(message, field.name)
            if not hasattr(value, "DESCRIPTOR"):
                for item in value:
                    yield from _nested(item, kind)
            elif message.HasField(field.name):
                yield from _nested(value, kind)


def random_operator(graph: Any, output: str) -> str | None:
    """An operator that draws random numbers on which `output` depends."""
    needed = {output}
    for node in reversed(graph.node):
        if needed.intersection(node.output):
            for inner in _nested(node, onnx.NodeProto):
                if _RANDOM.fullmatch(inner.op_type):
                    return inner.op_type
                needed.update(inner.input)
    return None


def last_operator(graph: Any, output: str) -> str | None:
    for node in reversed(graph.node):
        if output in node.output:
            if node.op_type not in _KEEP_RANGE:
                return node.op_type
            output = node.input[0]
    return None


def with_any_batch(model: Any) -> bytes | None:
    """`model` with a first axis of any length. None if a batch could take one row's branch."""
    if any(_BRANCHING.fullmatch(node.op_type) for node in _nested(model, onnx.NodeProto)):
        return None
    model = copy.deepcopy(model)
    graph, weights = model.graph, {tensor.name for tensor in model.graph.initializer}
    del graph.value_info[:]
    for given in graph.input:
        if given.name not in weights:
            given.type.tensor_type.shape.dim[0].dim_param = "lanes"
    for output in graph.output:
        output.type.tensor_type.ClearField("shape")
    return model.SerializeToString()


def with_external_data(path: Path, data: bytes) -> bytes:
    """The model with the weights inside that it keeps in other files."""
    model = onnx.load_model_from_string(data)
    tensors = [t for t in _nested(model, onnx.TensorProto) if t.data_location == t.EXTERNAL]
    places = [{entry.key: entry.value for entry in tensor.external_data} for tensor in tensors]
    locations = {place["location"] for place in places}
    files: dict[str, bytes] = {}
    size = len(data)
    for tensor, place in zip(tensors, places, strict=True):
        if (location := place["location"]) not in files:
            files[location] = _read_weights(path, location, is_only=len(locations) == 1)
        start = int(place.get("offset", 0))
        length = int(place.get("length", len(files[location]) - start))
        if not 0 <= start <= start + length <= len(files[location]):
            raise BadInput(
                f"The weights file {location} is too short for {path}. Copy both files again, "
                "from the same export."
            )
        if (size := size + length) > limits.CHECKPOINT_BYTES:
            raise BadInput(
                f"The agent {path} and its weights are over the limit of "
                f"{limits.CHECKPOINT_BYTES // limits.MIB} MiB. Use a smaller network."
            )
        tensor.raw_data = files[location][start : start + length]
        tensor.ClearField("external_data")
        tensor.ClearField("data_location")
    return model.SerializeToString() if tensors else data


def _read_weights(model: Path, location: str, is_only: bool) -> bytes:
    if Path(location).is_absolute() or ".." in Path(location).parts:
        raise BadInput(
            f"The agent {model} keeps its weights outside its own folder, in {location}. Export it "
            "again, with the weights beside it or inside it (`external_data=False`)."
        )
    # The model names its weights file, and goes on naming the old one when both are renamed.
    named, namesake = model.parent / location, Path(f"{model}.data")
    paths = [path for path in ({named, namesake} if is_only else {named}) if path.is_file()]
    contents = {limits.read_file(path, limits.CHECKPOINT_BYTES, "weights file") for path in paths}
    if not contents:
        raise BadInput(
            f"The agent {model} keeps its weights in {location}, which does not lie beside it. "
            "Copy that file too."
        )
    if len(contents) > 1:
        raise BadInput(
            f"The weights of {model} may be in {named}, which it names, or in {namesake}. Move the "
            "agent and its own weights to a folder of their own."
        )
    return contents.pop()
