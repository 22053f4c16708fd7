"""A Stable-Baselines3 model in memory, saved with all that lay between it and its environment."""

import sys
from pathlib import Path
from typing import Any

import yaml

from prt_ray.agents.formats.sb3.checkpoint import Checkpoint
from prt_ray.agents.normaliser import NORMALISER
from prt_ray.agents.zoo import CONFIG, WITHOUT_EFFECT
from prt_ray.api.objects import own_code_inside
from prt_ray.api.terms import warn
from prt_ray.errors import BadInput, describe

_LIBRARIES = ("torch.", "stable_baselines3.", "sb3_contrib.")
_GIVE_IT = 'Give that, or its file, as `vecnormalize`. `vecnormalize="none"` plays without one.'


def model_of(agent: Any) -> Any:
    """`agent` if it is a model, the model if it is its `predict`, and otherwise None."""
    base = sys.modules.get("stable_baselines3.common.base_class")
    owner = agent.__self__ if getattr(agent, "__name__", None) == "predict" else agent
    return owner if base and isinstance(owner, base.BaseAlgorithm) else None


def saved_agent(agent: Any, vecnormalize: Any, folder: Path) -> dict[str, Any]:
    """The settings for an agent and its normaliser. Those that are in memory go into `folder`."""
    settings = {"agent": agent, "vecnormalize": vecnormalize}
    if (
        type(agent).__module__.startswith(_LIBRARIES)
        and hasattr(agent, "predict")
        and not model_of(agent)
    ):
        raise BadInput("The agent is only a model's policy. Give the model itself as `agent`.")
    if model := model_of(agent):
        settings["agent"] = str(folder / "model.zip")
        with own_code_inside():
            _save(model, settings["agent"])
        if config := _config(model):
            (folder / CONFIG).write_text(yaml.safe_dump(config))
        if vecnormalize is None:
            settings["vecnormalize"] = model.get_vec_normalize_env()
        if settings["vecnormalize"] is None:
            _check_lost_normaliser(model, Path(settings["agent"]))
        # Its own classes are the caller's code, which is running already.
        if not all(type(part).__module__.startswith(_LIBRARIES) for part in model.policy.modules()):
            settings["trust_agent"] = True
    elif callable(agent) and hasattr(vecnormalize, "normalize_obs"):
        raise BadInput(
            "`vecnormalize` needs a model, and `agent` is a function. Give the model itself, or "
            "call `normalize_obs` inside the function."
        )
    if hasattr(normaliser := settings["vecnormalize"], "normalize_obs"):
        settings["vecnormalize"] = str(folder / NORMALISER)
        _save(normaliser, settings["vecnormalize"])
    return settings


def _check_lost_normaliser(model: Any, saved: Path) -> None:
    """Refuse a model without a normaliser that had one in training, and warn if it may have."""
    if Checkpoint(saved.read_bytes(), "The model").was_normalised:
        raise BadInput(f"The model was trained with a VecNormalize, and has none now. {_GIVE_IT}")
    # SB3 forgets its last observation when a model is given another environment.
    has_moved = model.get_env() is None or (model.num_timesteps and model._last_obs is None)
    if has_moved and hasattr(model, "learning_starts"):
        warn(
            "The model is no longer in the environment of its training, and does not show whether "
            f"it was trained under VecNormalize. {_GIVE_IT}"
        )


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
