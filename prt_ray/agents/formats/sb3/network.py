"""Rebuilds SB3's own policy object from a checkpoint's settings and weights."""

import functools
import inspect
import itertools
import pickle
import pkgutil
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from stable_baselines3.common import torch_layers
from stable_baselines3.common.policies import BasePolicy
from torch import nn

from prt_ray.agents import pickles
from prt_ray.agents.errors import NeedsTrust, reading
from prt_ray.agents.formats.sb3.checkpoint import Checkpoint
from prt_ray.agents.weights import Weights, plain_name, read_tensors, require_small, require_sound
from prt_ray.errors import BadInput

_POLICY_MODULES = re.compile(
    r"stable_baselines3\.(common|dqn|sac|td3)\.policies"
    r"|sb3_contrib\.(ars|crossq|qrdqn|tqc|common\.recurrent)\.policies"
)
# The classes that `policy_kwargs` may name without the user's trust.
_LAYERS = {
    (layer.__module__, layer.__name__): layer
    for layer in [
        *(getattr(nn, name) for name in nn.modules.activation.__all__),
        nn.Identity,
        torch_layers.FlattenExtractor,
        torch_layers.NatureCNN,
        torch_layers.CombinedExtractor,
    ]
}
_TRAINING_SETTINGS = {"optimizer_class", "optimizer_kwargs", "device", "sde_net_arch"}
_TRAINING_WEIGHTS = re.compile(
    r"(mlp_extractor\.)?value_net|(lstm_)?critic|vf_|\w+_target\.|(actor\.)?(log_std|sde_features)"
)
_MOST_VALUES_IN_A_SETTING = 10_000


def build_policy(checkpoint: Checkpoint, trust: bool) -> BasePolicy:
    # Libraries warn of matters that concern only training.
    with reading("The checkpoint's policy"), warnings.catch_warnings(action="ignore"):
        weights = dict(read_tensors(checkpoint.weights()))
        require_small(weights)
        try:
            policy_class, settings = _policy_class(checkpoint), _policy_settings(checkpoint)
        except NeedsTrust:
            if not trust:
                raise
            policy_class, settings = _run_pickles(checkpoint)
        _modernise(settings, weights)
        accepted = inspect.signature(policy_class).parameters
        arguments: dict[str, Any] = {
            "lr_schedule": lambda _: 0.0,
            "use_sde": bool(checkpoint.setting("use_sde")),
            "ortho_init": False,
            # A real optimiser imports torch's compiler, which takes seconds.
            "optimizer_class": lambda *_, **__: None,
        }
        if "kwargs" in accepted:
            accepted = inspect.signature(_library_base(policy_class)).parameters
        settings = {name: arguments[name] for name in arguments if name in accepted} | settings
        with torch.random.fork_rng(devices=[]), _no_larger_than(weights):
            policy = policy_class(checkpoint.observation_space, checkpoint.action_space, **settings)
        _set_weights(policy, weights)
        policy.set_training_mode(False)
        return policy.requires_grad_(False)


def _library_base(policy_class: type) -> type:
    return next(base for base in policy_class.__mro__ if _POLICY_MODULES.fullmatch(base.__module__))


def _policy_class(checkpoint: Checkpoint) -> type[BasePolicy]:
    named = checkpoint.setting("policy_class")
    if named is None:
        raise ValueError("it names no policy class")
    if isinstance(named, type) and issubclass(named, pickles.Inert):
        if "maskable" in named.module:
            raise BadInput(
                "A MaskablePPO agent needs action masks, which its checkpoint does not hold. "
                "Write the agent as a Python callable that works them out from the observation "
                "and passes them to `predict`."
            )
        if _POLICY_MODULES.fullmatch(named.module) and named.__name__.isidentifier():
            found = pkgutil.resolve_name(f"{named.module}:{named.__name__}")
            if isinstance(found, type) and issubclass(found, BasePolicy):
                return found
    raise NeedsTrust(f"its policy class is {_name(named)}")


def _policy_settings(checkpoint: Checkpoint) -> dict[str, Any]:
    settings = _for_acting(pickles.as_dict(checkpoint.setting("policy_kwargs") or {}))
    return {name: _revive(name, value) for name, value in settings.items()}


def _for_acting(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name not in _TRAINING_SETTINGS}


def _revive(setting: str, root: Any) -> Any:
    """The real value of a setting that consists of data and of the libraries' layers."""
    visited = itertools.count()  # A short pickle can name the same list very many times.

    def revive(value: Any) -> Any:
        if next(visited) > _MOST_VALUES_IN_A_SETTING:
            raise ValueError(f"its {setting} declares over {_MOST_VALUES_IN_A_SETTING} values")
        if isinstance(value, type) and issubclass(value, pickles.Inert):
            if layer := _LAYERS.get((value.module, value.__name__)):
                return layer
            raise NeedsTrust(f"its {setting} is {_name(value)}")
        match type(value).__name__:
            case "list" | "tuple":
                return [revive(item) for item in value]
            case "dict" | "OrderedDict":
                return {key: revive(item) for key, item in pickles.as_dict(value).items()}
            case "scalar" | "_frombuffer" | "_reconstruct":
                return pickles.as_array(value).tolist()
            case "partial":
                layer, arguments, keywords, _ = revive(value.state)
                return functools.partial(layer, *arguments, **(keywords or {}))
        if isinstance(value, pickles.Inert):
            raise NeedsTrust(f"its {setting} is {_name(value)}")
        return value

    return revive(root)


def _name(value: Any) -> str:
    if isinstance(value, type) and issubclass(value, pickles.Inert):
        return f"{value.module}.{value.__name__}"
    return "code stored in the zip"


def _run_pickles(checkpoint: Checkpoint) -> tuple[type[BasePolicy], dict[str, Any]]:
    """Only the two that define the network: schedules crash across Python versions."""
    fix = (
        "Add the modules that it names to a launch, as in `--set 'include=[\"module.py\"]'`, "
        "or put them on every node's PYTHONPATH. Use the Python version that saved it."
    )
    with reading("The agent's own code", fix):
        policy_class, settings = (
            pickle.loads(data) if (data := checkpoint.pickled(name)) else checkpoint.setting(name)
            for name in ("policy_class", "policy_kwargs")
        )
    return policy_class, _for_acting(settings or {})


def _modernise(settings: dict[str, Any], weights: Weights) -> None:
    """Rewrite, in place, what older releases of SB3 saved in another form."""
    layers = settings.get("net_arch")
    if isinstance(layers, list) and layers and isinstance(layers[-1], dict):
        *shared, own = layers
        settings["net_arch"] = {part: [*shared, *own.get(part, [])] for part in ("pi", "vf")}
    # Before 1.8, actor and critic could share their first layers. Each layer has an activation.
    shift = sum(name.startswith("mlp_extractor.shared_net.") for name in weights)
    renamed = {}
    for name in list(weights):
        if found := re.fullmatch(r"mlp_extractor\.(shared|policy)_net\.(\d+)\.(\w+)", name):
            index = int(found[2]) + (shift if found[1] == "policy" else 0)
            renamed[f"mlp_extractor.policy_net.{index}.{found[3]}"] = weights.pop(name)
    weights.update(renamed)


@contextmanager
def _no_larger_than(weights: Weights) -> Iterator[None]:
    """Stops a network that outgrows its saved weights, before its memory is touched."""
    # Twice, because layers that were once shared are now built for actor and critic each.
    values = 2 * sum(tensor.numel() for tensor in weights.values())
    tensors = 2 * len(weights)

    def spend(module: nn.Module, name: str, parameter: nn.Parameter) -> None:
        nonlocal values, tensors
        values, tensors = values - parameter.numel(), tensors - 1
        if min(values, tensors) < 0:
            raise ValueError("its settings declare a larger network than its weights fill")

    with nn.modules.module.register_module_parameter_registration_hook(spend):
        yield


def _set_weights(policy: BasePolicy, weights: Weights) -> None:
    wanted = policy.state_dict()
    # A user's own network may really have a part called `module`.
    own = {plain_name(name): name for name in wanted}
    weights = {
        name if name in wanted else own.get(plain_name(name), plain_name(name)): tensor
        for name, tensor in weights.items()
    }
    for name in wanted.keys() - weights.keys():
        # The names before SB3 1.7, and in the first release of ARS.
        old = name.removeprefix("pi_").replace("action_net.0.", "action_net.")
        if old in weights:
            weights[name] = weights[old] if old in wanted else weights.pop(old)
    fitting = {k: v for k, v in weights.items() if k in wanted and wanted[k].shape == v.shape}
    for name in sorted(wanted.keys() | weights.keys()):
        if name not in fitting and not _TRAINING_WEIGHTS.match(name):
            raise ValueError(f"its weight {name} does not match its settings")
    require_sound(fitting)
    policy.load_state_dict(fitting, strict=False)
