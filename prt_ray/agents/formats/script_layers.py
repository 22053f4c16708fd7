"""A TorchScript network as a list of layers, where it is no more than that."""

import logging
import re
import warnings
from typing import Any

import torch
from torch import nn

from prt_ray.agents.exact import Layer

log = logging.getLogger(__name__)

_ELEMENTWISE = re.compile(
    r"aten::(add|sub|mul|div|neg|clamp(_min|_max)?|clip|tanh|hardtanh|sigmoid|softplus"
    r"|(leaky_)?relu|[cgs]?elu|silu|mish|layer_norm)"
)
"""Operators that treat each row alone."""
_RESHAPES = re.compile(r"aten::(to|flatten|reshape|view|(un)?squeeze|contiguous|detach|clone)")


def layers_of(module: Any) -> list[Layer] | None:
    """None if it keeps a state, branches, or has other operators. The caller checks the bits."""
    try:
        with warnings.catch_warnings(action="ignore"):  # Torch calls TorchScript deprecated.
            frozen = torch.jit.freeze(module, optimize_numerics=False)
    except RuntimeError as error:
        log.info("The network cannot be frozen: %s", error)
        return None
    graph = frozen.graph  # Its nodes live only as long as it does.
    for node in graph.nodes():
        if node.kind().endswith(("_", "Attr")) or next(node.blocks(), None):
            return None
    layers: list[Layer] = []
    value, observation = next(graph.outputs()), list(graph.inputs())[1]
    while value.unique() != observation.unique():
        node, inputs = value.node(), list(value.node().inputs())
        if passed := _passed_on(value):
            value = passed
            continue
        if not inputs or any(other.node().kind() != "prim::Constant" for other in inputs[1:]):
            return None
        constants = [other.toIValue() for other in inputs[1:]]
        if node.kind() == "aten::linear":
            layers.append(_linear(*constants))
        elif _ELEMENTWISE.fullmatch(node.kind()):
            layers.append(_operator(node, constants))
        else:
            return None
        value = inputs[0]
    return layers[::-1]


def _passed_on(value: Any) -> Any:
    """The value that `value` merely repeats, if any."""
    node = value.node()
    if _RESHAPES.fullmatch(node.kind()) or node.kind() == "prim::TupleConstruct":
        return node.inputsAt(0)
    # The mode of a normal distribution is its mean, after that has been broadcast.
    source = node.inputsAt(0).node() if node.kind() == "prim::ListUnpack" else None
    if source and source.kind() == "aten::broadcast_tensors":
        listed = source.inputsAt(0).node()
        return listed.inputsAt(value.offset()) if listed.kind() == "prim::ListConstruct" else None
    return None


def _linear(weight: torch.Tensor, bias: torch.Tensor | None) -> nn.Linear:
    layer = nn.Linear(weight.shape[1], weight.shape[0], bias is not None, device="meta")
    layer.weight = nn.Parameter(weight.detach(), requires_grad=False)
    if bias is not None:
        layer.bias = nn.Parameter(bias.detach(), requires_grad=False)
    return layer


def _operator(node: Any, constants: list[Any]) -> Layer:
    operator = getattr(torch.ops.aten, node.kind().removeprefix("aten::"))
    names = [argument.name for argument in torch.parse_schema(node.schema()).arguments[1:]]
    given = [value.detach() if torch.is_tensor(value) else value for value in constants]
    arguments = dict(zip(names, given, strict=True))
    return lambda values: operator(values, **arguments)
