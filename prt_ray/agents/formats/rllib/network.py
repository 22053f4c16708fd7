"""RLlib's default networks, rebuilt from their weights with the same arithmetic."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import nn

from prt_ray.agents.exact import Layer, batched
from prt_ray.agents.formats.rllib.checkpoint import EXPORT, Checkpoint
from prt_ray.agents.weights import Weights, activation, linear, require_sound
from prt_ray.errors import BadInput

_ENCODERS = {
    "PPO": ("encoder.actor_encoder.", "encoder.encoder."),
    "APPO": ("encoder.actor_encoder.", "encoder.encoder."),
    "SAC": ("pi_encoder.",),
    "DQN": ("encoder.",),
}
_LAYER_NORM_EPSILON = 0.001


@dataclass(frozen=True)
class Network:
    """From an observation to the means and log deviations of its actions, or to their scores."""

    inputs: int
    encoder: list[Layer]
    lstm: nn.LSTM | None
    head: list[Layer]
    value: list[Layer]
    """The state's value, in a duelling DQN."""
    scores: list[Layer]
    """From the head's output, with any value after it, to a DQN's action values."""

    def __call__(self, observations: torch.Tensor, memory: Any = None) -> tuple[torch.Tensor, Any]:
        features = _through(self.encoder, observations)
        if self.lstm:
            with torch.no_grad():  # Otherwise torch takes its training kernel, with other bits.
                sequence, memory = self.lstm(features[:, None], memory)
            features = sequence[:, 0]
        outputs = _through(self.head, features)
        if self.value:
            outputs = torch.cat([outputs, _through(self.value, features)], -1)
        return _through(self.scores, outputs), memory

    def batched(self, lanes: int) -> Self:
        """This network for observations of shape (1 to lanes, 1, inputs). It must have no LSTM."""
        features = _through(self.encoder, torch.zeros(1, self.inputs))
        outputs = _through(self.head, features).numel() + bool(self.value)
        return replace(
            self,
            encoder=batched(self.encoder, self.inputs, lanes),
            head=batched(self.head, features.numel(), lanes),
            value=batched(self.value, features.numel(), lanes),
            scores=batched(self.scores, outputs, lanes),
        )


def build(checkpoint: Checkpoint) -> Network:
    weights = {name: torch.from_numpy(array) for name, array in checkpoint.weights().items()}
    config, is_dqn = checkpoint.model_config, checkpoint.algorithm == "DQN"
    encoders = _ENCODERS[checkpoint.algorithm]
    prefix = next(
        prefix for prefix in encoders if _under(prefix, weights) or prefix == encoders[-1]
    )
    encoder = _under(prefix, weights)
    require_sound(encoder)
    between = _activation(config.get("fcnet_activation", "tanh"))
    in_head = _activation(config.get("head_fcnet_activation", "relu"))
    lstm = _lstm(_under("lstm.", encoder))
    layers = _mlp(_under("tokenizer." if lstm else "", encoder), between)
    network = Network(
        inputs=checkpoint.observation_space.shape[0],  # type: ignore[index]
        encoder=[*layers, between()],
        lstm=lstm,
        head=_mlp(_under("af." if is_dqn else "pi.", weights), in_head),
        value=_mlp(_under("vf.", weights), in_head) if is_dqn and config["dueling"] else [],
        scores=[_action_values(config)] if is_dqn else [],
    )
    network(torch.zeros(1, network.inputs))  # Layers that do not fit each other fail here.
    return network


def _through(layers: list[Layer], values: torch.Tensor) -> torch.Tensor:
    for layer in layers:
        values = layer(values)
    return values


def _under(prefix: str, weights: Weights) -> Weights:
    return {n.removeprefix(prefix): tensor for n, tensor in weights.items() if n.startswith(prefix)}


def _activation(given: Any) -> Callable[[], nn.Module]:
    """RLlib takes a name, None or a class."""
    if isinstance(given, str | None):
        return activation("identity" if given in (None, "linear") else given)
    if not str(getattr(given, "module", "")).startswith("torch.nn."):
        raise BadInput(f"The RLlib checkpoint has an activation of its own. {EXPORT}")
    return activation(given.__name__)


def _mlp(weights: Weights, between: Callable[[], nn.Module]) -> list[Layer]:
    """Linear layers with `between` between them. A layer norm follows its linear layer at once."""
    require_sound(weights)
    found = filter(None, (re.fullmatch(r"net\.mlp\.(\d+)\.weight", name) for name in weights))
    layers: list[Layer] = []
    for number in sorted(int(match[1]) for match in found):
        tensors = _under(f"net.mlp.{number}.", weights)
        if tensors["weight"].ndim == 1:
            norm = nn.LayerNorm(len(tensors["weight"]), _LAYER_NORM_EPSILON)
            norm.load_state_dict(tensors)
            layers.append(norm.requires_grad_(False))
        else:
            layers += [between(), linear(tensors)] if layers else [linear(tensors)]
    if not layers:
        raise ValueError("a part of its network has no layers")
    return layers


def _lstm(weights: Weights) -> nn.LSTM | None:
    if not weights:
        return None
    inputs, size = weights["weight_ih_l0"].shape[1], weights["weight_hh_l0"].shape[1]
    lstm = nn.LSTM(inputs, size, batch_first=True)
    lstm.load_state_dict(weights)
    return lstm.requires_grad_(False).eval()


def _action_values(config: dict[str, Any]) -> Layer:
    """Centring and adding the value change no action but by rounding, which must be RLlib's."""
    atoms, is_duelling = int(config["num_atoms"]), config["dueling"]

    def of_expectations(outputs: torch.Tensor) -> torch.Tensor:
        if not is_duelling:
            return outputs
        advantages, value = outputs[..., :-1], outputs[..., -1:]
        return advantages - advantages.nanmean(-1, keepdim=True) + value

    def of_distributions(outputs: torch.Tensor) -> torch.Tensor:
        low, high = config["v_min"], config["v_max"]
        support = low + torch.arange(atoms, dtype=torch.float32) * (high - low) / (atoms - 1)
        logits = (outputs[..., :-1] if is_duelling else outputs).unflatten(-1, (-1, atoms))
        if is_duelling:
            logits = logits - logits.mean(-1, keepdim=True) + outputs[..., -1:, None]
        return (support * logits.softmax(-1)).sum(-1)

    return of_distributions if atoms > 1 else of_expectations
