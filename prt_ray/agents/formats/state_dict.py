"""A plain MLP in a PyTorch state_dict, as CleanRL, rsl_rl, skrl and DSAC-T save it.

The file holds only tensors, so the user's `agent_args` say what lies between the layers.
"""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from prt_ray.agents.args import AgentArgs
from prt_ray.agents.base import GIVE_STATISTICS
from prt_ray.agents.errors import reading
from prt_ray.agents.exact import Layer, batched
from prt_ray.agents.exported import ExportedAgent, Network
from prt_ray.agents.lanes import BatchPolicy
from prt_ray.agents.normaliser import Normaliser, Scale
from prt_ray.agents.spaces import action_bounds
from prt_ray.agents.weights import (
    Weights,
    activation,
    linear,
    plain_name,
    read_tensors,
    require_sound,
)
from prt_ray.errors import BadInput, did_you_mean
from prt_ray.text import listed

_FOR_TRAINING = re.compile(
    r"(^|[._])(critics?\d*|value|vf|qf\d*|target|optimizers?|scheduler|teacher|privileged|rnd|infos"
    r"|log_?std|std(_param)?$)($|[._])"
)
# Beside an actor that is named as one, these are critics. Alone they may be a DQN's layers.
_Q_NETWORK = re.compile(r"q\d*\.")
_ACTOR = re.compile(r"(policy|actor|pi)\.")
_RLLIB_HEAD = "pi.net.mlp."
# Where rsl_rl and skrl keep the statistics of the actor's observations, the newest names first.
_RSL_RL_MEAN = re.compile(r"(.*obs_norm\w*\.)_mean")
_SKRL_MEANS = ("observation_preprocessor.running_mean", "state_preprocessor.running_mean")
_STATISTICS = re.compile(r".*obs_norm\w*\.\w+|(observation|state)_preprocessor\.\w+")
_EXPORT = "Export the policy as TorchScript or ONNX instead."
_MOST_VALUES = 100_000


class StateDictAgent(ExportedAgent):
    takes: ClassVar[set[str]] = ExportedAgent.takes | {"activation", "layers", "squash"}

    def __init__(
        self, model: bytes, files: Mapping[str, bytes], trust: bool, behave_as: str | None
    ) -> None:
        super().__init__(files, trust, behave_as)
        # Each worker has one core, and the bits of a sum depend on how it is split.
        torch.set_num_threads(1)
        with reading(
            "The state_dict", "Save it again with `torch.save(policy.state_dict(), path)`."
        ):
            weights = _read_weights(model)
            # Some actors keep how they stretch their tanh to the bounds: CleanRL's as a scale and a
            # bias, and DSAC-T's as the bounds themselves.
            scale, bias = (_take(weights, name) for name in ("action_scale", "action_bias"))
            high, low = (_take(weights, name) for name in ("act_high_lim", "act_low_lim"))
            self._is_dsac = False
            if high is not None and low is not None:
                self._is_dsac, scale, bias = True, (high - low) / 2, (high + low) / 2
            if own := _own_normaliser(weights, self._args):
                if self._normaliser:
                    raise BadInput(
                        "The state_dict holds its own normaliser. Add `--vecnormalize none`, so "
                        "that observations are not normalised twice."
                    )
                if self._args.normalize is False:
                    self.note("The state_dict holds a normaliser, which agent_args turn off.")
                else:
                    self._normaliser = own
            names = _layer_names(weights, self._args.layers)
            self._linears = _linears(weights, names)
        self._stretch = [tensor for tensor in (scale, bias) if tensor is not None]
        self._is_rllibs = _RLLIB_HEAD in names[-1]
        if self._args.gaussian is None:
            self._is_gaussian = self._is_dsac or self._is_rllibs
        self._dtype = self._linears[0].weight.dtype
        self._input_shape = (self._linears[0].in_features,)
        self._expects = f"{self._input_shape[0]} values for the layer {names[0]}"
        sizes = [*self._input_shape, *(layer.out_features for layer in self._linears)]
        self.kind = f"MLP of {'-'.join(map(str, sizes))} units"

    def check(self, env: gym.Env) -> None:
        self._bounds = action_bounds(env)
        if missing := list(self._missing_settings(env.action_space)):
            raise BadInput(
                "A state_dict does not say how its layers were used, and a guess would test "
                f"another agent. {' '.join(missing)}"
            )
        if self._is_dsac and self._args.squash is None:
            self.note(
                "The state_dict holds the limits of its actions, so a tanh squashes them into "
                "those, as in DSAC-T. If they were only clipped, add `--set "
                "agent_args.squash=false`; `true` ends this note."
            )
        self._layers = self._build_layers()
        super().check(env)

    def sizes(self) -> tuple[int, int]:
        return self._linears[0].in_features, self._linears[-1].out_features

    def _missing_settings(self, actions: spaces.Space) -> Iterator[str]:
        args = self._args
        if args.activation is None and len(self._linears) > 1:
            yield (
                "Name the activation between them: `--set agent_args.activation=NAME`, such as "
                "tanh, relu or elu."
            )
        if isinstance(actions, spaces.Box) and not self._stretch:
            if args.squash is None:
                yield (
                    "Say whether a tanh follows the last layer: `--set agent_args.squash=true` or "
                    "`false`."
                )
            may_be_unit = args.squash is not False or self._is_rllibs
            if may_be_unit and args.rescale is None and self._differs_if_rescaled():
                yield (
                    f"Say whether its result was rescaled from ±1 to {self._bounds}: "
                    "`--set agent_args.rescale=true` or `false`."
                )
        if not self._normaliser and self._config.normalises is not False:
            yield (
                "If observations were not normalised, add `--set agent_args.normalize=false`. If "
                f"they were, as in CleanRL's continuous PPO: {GIVE_STATISTICS}."
            )

    def _build_layers(self) -> list[Layer]:
        between = activation(self._args.activation or "identity")
        layers: list[Layer] = [self._linears[0]]
        for layer in self._linears[1:]:
            layers += [between(), layer]
        if self._is_dsac and self._args.squash is False:
            return layers  # Its plain Gaussian is only clipped to the bounds.
        if not self._stretch:
            return [*layers, torch.tanh] if self._args.squash else layers
        if self._args.squash is False or self._args.rescale is not None:
            raise BadInput(
                "The state_dict holds the scale of its actions, so it squashes and rescales them "
                "itself. Remove agent_args.squash and agent_args.rescale."
            )
        scale, bias = self._stretch
        if self._is_gaussian and self._linears[-1].out_features == 2 * scale.numel():
            layers.append(lambda outputs: outputs[..., : scale.numel()].contiguous())
        return [*layers, torch.tanh, lambda unit: unit * scale + bias]

    def _network(self) -> Network:
        def run(observation: Any) -> np.ndarray:
            values = torch.from_numpy(np.array(observation)).to(self._dtype).reshape(1, -1)
            for layer in self._layers:
                values = layer(values)
            return values.numpy()

        return run

    def batch_policy(self, lanes: int) -> BatchPolicy | None:
        if self._dtype != torch.float32:
            return None
        inputs = self._linears[0].in_features
        layers = batched(self._layers, inputs, lanes)

        def predict(observations: np.ndarray) -> np.ndarray:
            prepared = self._prepare(observations, batch=True)
            values = torch.tensor(prepared, dtype=torch.float32).reshape(-1, 1, inputs)
            for layer in layers:
                values = layer(values)
            return self._to_actions(values.numpy()[:, 0])

        return predict


def _read_weights(data: bytes) -> Weights:
    """The tensors that acting may need, by dotted name."""
    saved = read_tensors(data, skip_objects=True)
    if isinstance(saved, tuple | list) and saved:
        saved = saved[0]  # CleanRL saves the actor's state_dict before the critics'.
    if not isinstance(saved, dict):
        raise BadInput(
            "The file holds a whole pickled object, which cannot be loaded without running its "
            f"code. Save a plain MLP with `torch.save(policy.state_dict(), path)`. Otherwise: "
            f"{_EXPORT}"
        )
    visited = itertools.count()  # A short pickle can name the same dict very many times.

    def flatten(table: dict[Any, Any], prefix: str) -> Iterator[tuple[str, torch.Tensor]]:
        for key, value in table.items():
            if next(visited) > _MOST_VALUES:
                raise ValueError(f"it declares over {_MOST_VALUES} values")
            if isinstance(value, dict):
                yield from flatten(value, f"{prefix}{key}.")
            elif isinstance(value, torch.Tensor):
                yield plain_name(f"{prefix}{key}"), value.detach()

    return dict(flatten(saved, ""))


def _take(weights: Weights, last_part: str) -> torch.Tensor | None:
    """Removes the tensors of this name, and returns the actor's own before its target's."""
    names = [name for name in weights if name.split(".")[-1] == last_part]
    taken = [weights.pop(name) for name in sorted(names, key=lambda name: "target" in name)]
    return taken[0] if taken else None


def _own_normaliser(weights: Weights, args: AgentArgs) -> Normaliser | None:
    """Both libraries add epsilon to the deviation, and compute in float32."""
    acting = [name for name in weights if not _FOR_TRAINING.search(name)]
    if found := next(filter(None, map(_RSL_RL_MEAN.fullmatch, acting)), None):
        library, epsilon, clip = "rsl_rl", 1e-2, math.inf
        mean, deviation = weights[found[0]].float(), weights[f"{found[1]}_std"].float()
    elif name := next((name for name in _SKRL_MEANS if name in weights), None):
        library, epsilon, clip = "skrl", 1e-8, 5.0
        mean = weights[name].float()
        deviation = weights[name.replace("_mean", "_variance")].float().sqrt()
    else:
        return None
    note = None
    if args.epsilon is None and args.clip_obs is None:
        clipping = f"agent_args.clip_obs={clip:g}" if clip < math.inf else "no clipping"
        note = (
            f"The state_dict's normaliser is applied with {library}'s defaults, which the file "
            f"does not confirm: agent_args.epsilon={epsilon:g} and {clipping}."
        )
    deviation = deviation + (epsilon if args.epsilon is None else args.epsilon)
    clip = args.clip_obs or clip
    scale = Scale(mean.flatten().numpy(), deviation.flatten().numpy(), clip, np.float32)
    return Normaliser({None: scale}, note)


def _layer_names(weights: Weights, chosen: list[str] | None) -> list[str]:
    """The actor's linear layers, in the order in which they act."""
    layers = [n.removesuffix(".weight") for n in weights if re.search(r"(^|\.)weight$", n)]
    if chosen:
        names = []
        for wanted in (name.strip() for name in chosen):
            if not (inside := [name for name in weights if f".{wanted}." in f".{name}"]):
                raise BadInput(
                    f"The state_dict has no layer '{wanted}'. {did_you_mean(wanted, layers)}"
                )
            names += inside
    else:
        names = [n for n in weights if not (_FOR_TRAINING.search(n) or _STATISTICS.fullmatch(n))]
        if any(map(_ACTOR.match, names)):
            names = [name for name in names if not _Q_NETWORK.match(name)]
        # A lone number, such as the best return so far, is no part of the network.
        names = [name for name in names if weights[name].ndim]
    for name in names:
        rank = {"weight": 2, "bias": 1}.get(name.rpartition(".")[2])
        if weights[name].ndim != rank or not weights[name].is_floating_point():
            raise BadInput(
                f"The state_dict is not a plain MLP, since it holds {name}. {_EXPORT} If that "
                "tensor plays no part in acting, name the layers that do, in their order: "
                "`--set agent_args.layers=A,B`."
            )
    found = [name.removesuffix("weight") for name in names if name.endswith("weight")]
    if not found:
        raise BadInput(f"The state_dict holds no layers of an actor. {_EXPORT}")
    ordered = []
    for _, group in itertools.groupby(found, lambda name: re.sub(r"\d+\.$", "", name)):
        numbered = list(group)
        if len(chosen or []) < 2:
            # Some tools sort the names as text, which puts layer 10 before layer 2.
            numbered.sort(key=_number)
        if len({_number(b) - _number(a) == 1 for a, b in itertools.pairwise(numbered)}) > 1:
            raise BadInput(
                f"The layers {listed([n[:-1] for n in numbered])} are numbered unevenly, so some "
                f"have an activation between them and some have none. {_EXPORT}"
            )
        ordered += numbered
    return [name.removesuffix(".") for name in ordered]


def _number(layer: str) -> int:
    return int(found[1]) if (found := re.search(r"(\d+)\.$", layer)) else 0


def _linears(weights: Weights, names: list[str]) -> list[nn.Linear]:
    linears: list[nn.Linear] = []
    for name in names:
        own = {part: f"{name}.{part}".removeprefix(".") for part in ("weight", "bias")}
        tensors = {part: weights[key] for part, key in own.items() if key in weights}
        require_sound({own[part]: tensor for part, tensor in tensors.items()})
        if linears and linears[-1].out_features != tensors["weight"].shape[1]:
            raise BadInput(
                f"The state_dict's layers do not form one chain: {listed(names)}. Name the actor's "
                "own, in their order: `--set agent_args.layers=A,B`."
            )
        linears.append(linear(tensors))
    return linears
