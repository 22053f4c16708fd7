"""A TorchScript LSTM policy for many episodes at once, as rsl_rl and Isaac Lab export one."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from prt_ray.agents.exact import Layer, batched
from prt_ray.agents.formats.script_layers import layers_of
from prt_ray.agents.lanes import BatchPolicy, LanePolicy

_PLUMBING = re.compile(
    r"prim::(Constant|[GS]etAttr|Tuple(Construct|Unpack))|aten::((un)?squeeze|slice|copy_)"
)
"""What a forward may do between its calls. None of it depends on the values."""


class Stages(NamedTuple):
    before: list[Layer]
    lstm: Any
    method: Callable[..., Any]
    after: list[Layer]


def stages_of(module: Any) -> Stages | None:
    """None unless it only calls plain layers and one LSTM. The caller checks how they connect."""
    graph = module.graph  # Its nodes live only as long as it does.
    stages, layers = None, list[Layer]()
    for node in graph.nodes():
        if _PLUMBING.fullmatch(node.kind()):
            continue
        owner = node.inputsAt(0).node() if node.kind() == "prim::CallMethod" else None
        if not owner or owner.kind() != "prim::GetAttr":
            return None
        part = getattr(module, owner.s("name"), None)
        if getattr(part, "original_name", None) == "LSTM" and not stages:
            before, layers = layers, []
            stages = Stages(before, part, getattr(part, node.s("name")), layers)
        elif part is None or node.s("name") != "forward" or (own := layers_of(part)) is None:
            return None
        else:
            layers += own
    return stages


class LstmLanes(LanePolicy):
    """Torch's LSTM gives a batch its rows' own bits on some CPUs, which the caller must try."""

    def __init__(
        self, stages: Stages, inputs: int, lanes: int, prepare: BatchPolicy, finish: BatchPolicy
    ) -> None:
        self._method, self._prepare, self._finish = stages.method, prepare, finish
        size = stages.lstm.weight_hh_l0.shape[1]
        depth = sum(name.startswith("weight_hh") for name, _ in stages.lstm.named_parameters())
        self._before = batched(stages.before, inputs, lanes)
        self._after = batched(stages.after, size, lanes)
        self._memory = np.zeros((2, depth, lanes, size), np.float32)

    def start(self, lane: int) -> None:
        self._memory[:, :, lane] = 0

    def act(self, live: np.ndarray, observations: np.ndarray) -> np.ndarray:
        return self._finish(self.run(live, self._prepare(observations)))

    def run(self, live: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The network alone."""
        values = torch.tensor(inputs, dtype=torch.float32)[:, None]
        for layer in self._before:
            values = layer(values)
        memory = tuple(torch.tensor(self._memory.take(live, axis=2)))
        values, memory = self._method(values.reshape(1, len(live), -1), memory)
        self._memory[:, :, live] = torch.stack(memory).numpy()
        values = values.reshape(len(live), 1, -1)
        for layer in self._after:
            values = layer(values)
        return values.numpy()[:, 0]
