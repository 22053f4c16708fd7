"""A Stable-Baselines3 model in memory, saved with all that lay between it and its environment."""

import logging
import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import yaml
from gymnasium.envs.registration import EnvSpec

from prt_ray.agents.normaliser import NORMALISER
from prt_ray.agents.zoo import ARGS, CONFIG, WITHOUT_EFFECT
from prt_ray.api.objects import own_code_inside
from prt_ray.errors import BadInput, describe
from prt_ray.text import listed

log = logging.getLogger(__name__)

_LIBRARIES = ("torch.", "stable_baselines3.", "sb3_contrib.")
_MADE_BY_GYMNASIUM = {"TimeLimit", "OrderEnforcing", "PassiveEnvChecker"}
_MAKE_IT = "Give `env` a function that makes the environment as it was in training"


def model_of(agent: Any) -> Any:
    """`agent` if it is a model, the model if it is its `predict`, and otherwise None."""
    base = sys.modules.get("stable_baselines3.common.base_class")
    owner = agent.__self__ if getattr(agent, "__name__", None) == "predict" else agent
    return owner if base and isinstance(owner, base.BaseAlgorithm) else None


def saved_agent(agent: Any, vecnormalize: Any, folder: Path) -> dict[str, Any]:
    """The settings for an agent and its normaliser. Those that are in memory go into `folder`."""
    settings = {"agent": agent, "vecnormalize": vecnormalize}
    if model := model_of(agent):
        settings["agent"] = str(folder / "model.zip")
        with own_code_inside():
            _save(model, settings["agent"])
        if config := _config(model):
            (folder / CONFIG).write_text(yaml.safe_dump(config))
        if vecnormalize is None:
            settings["vecnormalize"] = model.get_vec_normalize_env()
        # Its own classes are the caller's code, which is running already.
        if not all(type(part).__module__.startswith(_LIBRARIES) for part in model.policy.modules()):
            settings["trust_agent"] = True
    if hasattr(normaliser := settings["vecnormalize"], "normalize_obs"):
        settings["vecnormalize"] = str(folder / NORMALISER)
        _save(normaliser, settings["vecnormalize"])
    return settings


def save_environment(model: Any, folder: Path, has_wrappers: bool) -> str | None:
    """Notes the environment of the model's training beside it, and returns its id.

    `has_wrappers` says that the campaign takes care of the environment's wrappers.
    """
    if not (spec := _spec(model)):
        return None
    names = [wrapper.name for wrapper in spec.additional_wrappers]
    wrappers = [name for name in names if name not in WITHOUT_EFFECT | _MADE_BY_GYMNASIUM]
    if wrappers and not has_wrappers:
        raise BadInput(
            f"The model was trained with the wrappers {listed(wrappers)}, which cannot be copied "
            f"from a live environment. {_MAKE_IT}, or give `wrappers=[]` to go without them."
        )
    try:
        (folder / ARGS).write_text(yaml.safe_dump({"env": spec.id, "env_kwargs": _arguments(spec)}))
    except (yaml.YAMLError, ValueError):
        raise BadInput(
            f"The arguments that the model's {spec.id} was made with cannot be stored. {_MAKE_IT}."
        ) from None
    return spec.id


def _save(thing: Any, path: str) -> None:
    try:
        thing.save(path)
    except Exception as error:
        raise BadInput(
            f"The {type(thing).__name__} cannot be saved: {describe(error)}. Save it yourself, "
            "without what cannot be pickled, and give the file's path."
        ) from None


def _config(model: Any) -> dict[str, Any]:
    """The wrappers of the model's VecEnv, as RL Zoo's config.yml names them."""
    config: dict[str, Any] = {}
    env = model.get_env()
    while hasattr(env, "venv"):
        name = f"{type(env).__module__}.{type(env).__name__}"
        kind = type(env).__name__ if name.startswith(_LIBRARIES) else name
        if kind == "VecFrameStack":
            config["frame_stack"] = env.stacked_obs.n_stack
        elif kind not in {"VecNormalize", *WITHOUT_EFFECT}:
            raise BadInput(
                f"The model was trained under {name}, which cannot be applied to a single "
                "environment. Give `agent` a function that does what it does, and calls `predict`."
            )
        env = env.venv
    return config


def _spec(model: Any) -> EnvSpec | None:
    """How the model's environment was made, if that was by `gym.make`."""
    try:
        spec = model.get_env().get_attr("spec", 0)[0]
    except Exception as error:  # It has none, or has closed its processes.
        log.info("The model's environment cannot be asked how it was made: %r", error)
        return None
    return spec if spec and spec.id in gym.registry else None


def _arguments(spec: EnvSpec) -> dict[str, Any]:
    """Those that `gym.make` was given."""
    usual = gym.registry[spec.id]
    given = {
        name: value
        for name, value in spec.kwargs.items()
        if name not in usual.kwargs or repr(usual.kwargs[name]) != repr(value)
    }
    if spec.max_episode_steps != usual.max_episode_steps:
        given["max_episode_steps"] = spec.max_episode_steps or -1
    return given
