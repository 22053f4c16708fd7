"""An environment's parameters: the plain attributes that playing leaves as they were made."""

import copy
from collections.abc import Container, Iterator
from itertools import islice
from typing import Any

import gymnasium as gym
import numpy as np

_MUJOCO_FIELDS = ("body_mass", "geom_friction", "dof_damping", "actuator_gear")
_MUJOCO_OPTIONS = ("gravity", "timestep")
_NOT_OF_THE_TASK = ("render_mode", "metadata", "_ezpickle", "_np_random")
_TRIAL_EPISODES, _TRIAL_STEPS = 3, 20
_MOST_VALUES = 1000
_LONGEST_SHOWN = 60

_Scalar = int | float | str | np.number | np.bool_ | None
_Collection = list | tuple | set | dict


class Parameters:
    """Found by playing a few episodes in a new environment."""

    def __init__(self, env: gym.Env) -> None:
        attributes = vars(env.unwrapped)
        steady = copy.deepcopy(_plain_values(attributes))
        env.action_space.seed(0)
        for seed in range(_TRIAL_EPISODES):
            env.reset(seed=seed)
            for _ in range(_TRIAL_STEPS):
                _, _, terminated, truncated, _ = env.step(env.action_space.sample())
                now = _plain_values(attributes)
                steady = {n: was for n, was in steady.items() if n in now and _is_same(was, now[n])}
                if terminated or truncated:
                    break
        self._steady, self._names = steady, set(attributes)

    @property
    def surely_plain(self) -> list[str]:
        """The attributes that another process can send. An empty one may since hold a window."""
        filled = [name for name, value in self._steady.items() if not _is_empty(value)]
        return list(dict.fromkeys(name.partition(".")[0] for name in filled))

    def differences(self, attributes: dict[str, Any], ignored: Container[str]) -> Iterator[str]:
        """A phrase for each parameter that has another value among another's `attributes`."""
        for name, value in _plain_values(attributes).items():
            if name.lstrip("_") in ignored:
                continue
            if name in self._steady and not _is_same(value, self._steady[name]):
                yield f"{name} is {_short(value)} there and {_short(self._steady[name])} here"
            elif name.partition(".")[0] not in self._names:
                yield f"{name} is {_short(value)} there and not set here"


def _plain_values(attributes: dict[str, Any]) -> dict[str, Any]:
    """Those that are plain data, with the arrays of a MuJoCo model."""
    found = {n: value for n, value in attributes.items() if not n.startswith(_NOT_OF_THE_TASK)}
    model: Any = attributes.get("model")
    if hasattr(model, "body_mass"):
        found |= {f"model.{name}": getattr(model, name) for name in _MUJOCO_FIELDS}
        found |= {f"model.opt.{name}": getattr(model.opt, name) for name in _MUJOCO_OPTIONS}
    return {name: value for name, value in found.items() if _is_plain(value)}


def _is_plain(value: Any) -> bool:
    """Whether it is a little data, and holds no other objects."""
    parts = [value]
    for part in parts:
        if isinstance(part, _Collection):
            parts += islice(part.values() if isinstance(part, dict) else part, _MOST_VALUES)
        elif isinstance(part, np.ndarray):
            if part.size > _MOST_VALUES or part.dtype.hasobject:
                return False
        elif not isinstance(part, _Scalar):
            return False
        if len(parts) > _MOST_VALUES:
            return False
    return True


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, _Collection) and not value)


def _is_same(one: Any, other: Any) -> bool:
    try:
        np.testing.assert_equal(one, other)  # It goes into containers, and takes NaN for NaN.
    except (AssertionError, ValueError, TypeError):
        return False
    return True


def _short(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic | float):
        return np.array2string(np.squeeze(np.ravel(value)), precision=4, threshold=6)
    text = " ".join(repr(value).split())
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}…"
