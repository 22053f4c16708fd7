"""The live environment that a model was trained in, against the one that it is about to play."""

import logging
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import yaml
from gymnasium.envs.registration import EnvSpec

from prt_ray.agents.zoo import ARGS, WITHOUT_EFFECT
from prt_ray.api.terms import warn
from prt_ray.errors import BadInput
from prt_ray.text import listed

log = logging.getLogger(__name__)

MAKE_IT = "Give `env` a function that makes the environment as it was in training"
_MADE_BY_GYMNASIUM = {"TimeLimit", "OrderEnforcing", "PassiveEnvChecker"}
_MUJOCO_FIELDS = ("body_mass", "geom_friction", "dof_damping", "actuator_gear")
_MUJOCO_OPTIONS = ("gravity", "timestep")
_TRIAL_EPISODES, _TRIAL_STEPS = 3, 20
_LONGEST_ARRAY = 1000


def spec_of(model: Any) -> EnvSpec | None:
    """How the model's environment was made, if that was by `gym.make` and it can still be asked."""
    spec = _attribute(model.get_env(), "spec")
    return spec if spec and spec.id in gym.registry else None


def save(spec: EnvSpec, folder: Path, has_wrappers: bool) -> None:
    """Notes the environment beside the model. `has_wrappers` says that the campaign gives those."""
    names = [wrapper.name for wrapper in spec.additional_wrappers]
    wrappers = [name for name in names if name not in WITHOUT_EFFECT | _MADE_BY_GYMNASIUM]
    if wrappers and not has_wrappers:
        raise BadInput(
            f"The model was trained with the wrappers {listed(wrappers)}, which cannot be copied "
            f"from a live environment. {MAKE_IT}, or give `wrappers=[]` to go without them."
        )
    try:
        (folder / ARGS).write_text(yaml.safe_dump({"env": spec.id, "env_kwargs": _arguments(spec)}))
    except (yaml.YAMLError, ValueError):
        raise BadInput(
            f"The arguments that the model's {spec.id} was made with cannot be stored. {MAKE_IT}."
        ) from None


def warn_if_changed(model: Any, make: Callable[[], gym.Env]) -> None:
    """Warns of each parameter that has another value in the model's environment than in a new one.

    It only reads the model's environment, whose training may go on.
    """
    try:
        with closing(make()) as fresh:
            usual = _parameters(fresh)
    except Exception as error:  # The launch reports an environment that does not work.
        log.info("The model's environment is not compared: %r", error)
        return
    live = {name: _attribute(model.get_env(), name) for name in {key[0] for key in usual}}
    changed = [
        f"{'.'.join(key)} is {_short(value)} there and {_short(usual[key])} here"
        for key, value in _plain_values(live).items()
        if key in usual and not _is_same(value, usual[key])
    ]
    if changed:
        warn(
            "The model's environment differs from the one that is played: "
            f"{listed(sorted(changed), 4)}. Unless that is only the state of an episode, the model "
            f"is not tested as it was trained. {MAKE_IT}."
        )


def _parameters(env: gym.Env) -> dict[tuple[str, ...], np.ndarray]:
    """The plain attributes that a few episodes leave as they were made."""
    steady = _plain_values(vars(env.unwrapped))
    env.action_space.seed(0)
    for seed in range(_TRIAL_EPISODES):
        env.reset(seed=seed)
        for _ in range(_TRIAL_STEPS):
            _, _, terminated, truncated, _ = env.step(env.action_space.sample())
            now = _plain_values(vars(env.unwrapped))
            steady = {key: was for key, was in steady.items() if _is_same(was, now.get(key))}
            if terminated or truncated:
                break
    return steady


def _plain_values(attributes: dict[str, Any]) -> dict[tuple[str, ...], np.ndarray]:
    """Copies of the numbers and short arrays, by their path, with those of a MuJoCo model."""
    found: dict[tuple[str, ...], Any] = {(name,): value for name, value in attributes.items()}
    model: Any = attributes.get("model")
    if hasattr(model, "body_mass"):
        found |= {("model", name): getattr(model, name) for name in _MUJOCO_FIELDS}
        found |= {("model", "opt", name): getattr(model.opt, name) for name in _MUJOCO_OPTIONS}
    return {
        key: np.array(value)
        for key, value in found.items()
        if isinstance(value, int | float | np.number | np.ndarray)
        and np.size(value) <= _LONGEST_ARRAY
    }


def _is_same(one: Any, other: Any) -> bool:
    return np.asarray(one).tobytes() == np.asarray(other).tobytes() or np.array_equal(one, other)


def _short(value: np.ndarray) -> str:
    return np.array2string(value.ravel() if value.ndim else value, precision=4, threshold=6)


def _attribute(envs: Any, name: str) -> Any:
    """That of the first environment, or None. Asking for a missing one would end its process."""
    try:
        return envs.get_attr(name, 0)[0] if envs.has_attr(name) else None
    except Exception as error:  # The model has no environment, or has closed its processes.
        log.info("The model's environment cannot be asked for its %s: %r", name, error)
        return None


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
