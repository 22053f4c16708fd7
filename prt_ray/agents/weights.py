"""Reads weights so that none of their file's code runs, and makes layers of them."""

import io
import pickle
import re
import warnings
from typing import Any

import torch
from torch import nn

from prt_ray import limits
from prt_ray.agents import archives, pickles
from prt_ray.errors import BadInput, did_you_mean

Weights = dict[str, torch.Tensor]

_ACTIVATIONS = {
    layer.__name__.lower(): layer
    for layer in (
        *(nn.Tanh, nn.ReLU, nn.ELU, nn.SELU, nn.CELU, nn.GELU, nn.SiLU, nn.Mish, nn.LeakyReLU),
        *(nn.Sigmoid, nn.Softplus, nn.Softsign, nn.Identity),
    )
}
_SYNONYMS = {"swish": "silu", "lrelu": "leakyrelu"}


def read_tensors(data: bytes, skip_objects: bool = False) -> Any:
    """What was saved. With `skip_objects`, all but tensors and plain data become `Inert`."""
    stand_ins: list[Any] = []
    if data.startswith(b"PK"):
        archives.open_zip(data)  # The limits on a checkpoint hold for this zip too.
        if skip_objects:
            names = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(data))
            stand_ins = [(pickles.stand_in(*name.rsplit(".", 1)), name) for name in names]
    try:
        with torch.serialization.safe_globals(stand_ins), warnings.catch_warnings(action="ignore"):
            return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        # Torch's own message advises turning the protection off.
        raise ValueError("its weights are damaged, or hold more than tensors") from None


def plain_name(name: str) -> str:
    """A weight's name without what `torch.compile` and `DataParallel` add to it."""
    return re.sub(r"(?<![^.])(_orig_mod|module)\.", "", name)


def activation(given: str) -> type[nn.Module]:
    """The activation of this name, however it is spelt."""
    name = re.sub(r"[\s_-]", "", given.lower())
    if not (layer := _ACTIVATIONS.get(_SYNONYMS.get(name, name))):
        raise BadInput(f"Unknown activation '{given}'. {did_you_mean(given, _ACTIVATIONS)}")
    return layer


def linear(tensors: Weights) -> nn.Linear:
    """The layer with this `weight`, and this `bias` if there is one."""
    outputs, inputs = tensors["weight"].shape
    layer = nn.Linear(inputs, outputs, "bias" in tensors, device="meta")
    layer.load_state_dict({part: _widened(x) for part, x in tensors.items()}, assign=True)
    return layer.requires_grad_(False)


def _widened(tensor: torch.Tensor) -> torch.Tensor:
    """A copy in at least float32, as `load_state_dict` would put it in an ordinary network."""
    dtype = torch.promote_types(tensor.dtype, torch.float32)
    return tensor.to(dtype, copy=True, memory_format=torch.contiguous_format)


def require_small(weights: Weights) -> None:
    if sum(tensor.nbytes for tensor in weights.values()) > limits.UNPACKED_CHECKPOINT_BYTES:
        raise BadInput(
            "The checkpoint's weights are over the limit of "
            f"{limits.UNPACKED_CHECKPOINT_BYTES // limits.MIB} MiB. Use a smaller network."
        )


def require_sound(weights: Weights) -> None:
    require_small(weights)
    for name, tensor in weights.items():
        if tensor.isnan().any():
            raise BadInput(
                f"The checkpoint's weight {name} holds NaN, so its training diverged. "
                "Use an earlier checkpoint."
            )
