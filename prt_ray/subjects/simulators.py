"""What holds for every environment that runs on MuJoCo, whichever library it comes from."""

import ctypes
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import gymnasium as gym
import numpy as np


def simulation(env: gym.Env) -> tuple[Any, Any] | None:
    """The MjModel and MjData that `env` steps; None if it is no MuJoCo environment."""
    if mujoco := sys.modules.get("mujoco"):
        inner = env.unwrapped
        # dm_control keeps them in `physics`, and Gymnasium-Robotics' mazes in an inner environment.
        for name in ("", "physics", "point_env", "ant_env"):
            owner = getattr(inner, name, None) if name else inner
            pair = [getattr(owner, part, None) for part in ("model", "data")]
            model, data = (getattr(part, "ptr", part) for part in pair)
            if isinstance(model, mujoco.MjModel) and isinstance(data, mujoco.MjData):
                return model, data
    return None


def root_body(model: Any) -> int | None:
    """The robot's first body that can move; None if nothing in the model can."""
    if not model.njnt:
        return None
    # The robot is the tree that the first actuator drives. Another may be a ball or a box.
    driven = model.actuator_trnid[model.actuator_trntype <= 1, 0]
    tree = model.body_rootid[model.jnt_bodyid[driven[0] if len(driven) else 0]]
    return next(int(body) for body in model.jnt_bodyid if model.body_rootid[body] == tree)


def warning(env: gym.Env) -> str | None:
    """MuJoCo resets an unstable simulation in mid-episode, and only counts a warning."""
    if (found := simulation(env)) and (counts := found[1].warning.number).any():
        return sys.modules["mujoco"].mjtWarning(int(counts.argmax())).name
    return None


def copier(target: np.ndarray, source: np.ndarray) -> Callable[[], None]:
    """A call that copies `source` into `target`, at a fraction of NumPy's cost. Both are flat."""
    return partial(target.data.__setitem__, slice(None), source.data)


def silence() -> None:
    """MuJoCo would print each warning and write a log file. `warning` reports them instead."""
    if mujoco := sys.modules.get("mujoco"):
        mujoco.set_mju_user_warning(lambda message: None)


@contextmanager
def without_timers() -> Iterator[None]:
    """MuJoCo's Python bindings time each phase of each step, which takes 7% of Humanoid's."""
    clock = _timer_callback() if "mujoco" in sys.modules else ctypes.c_void_p()
    saved, clock.value = clock.value, None
    try:
        yield
    finally:
        clock.value = saved


@cache
def _timer_callback() -> ctypes.c_void_p:
    """The C library's own callback: `set_mjcb_time(None)` only puts the bindings' clock back."""
    import mujoco

    try:
        return ctypes.c_void_p.in_dll(ctypes.CDLL(mujoco._functions.__file__), "mjcb_time")
    except (AttributeError, OSError, ValueError):
        return ctypes.c_void_p()
