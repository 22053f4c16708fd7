"""Other masses, friction, damping and motors, and a push, in any MuJoCo environment."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from prt_ray.domain import MOMENT
from prt_ray.errors import BadInput, did_you_mean
from prt_ray.subjects.lanes import SimulationError
from prt_ray.subjects.simulators import root_body, simulation
from prt_ray.subjects.vary.conditions import Conditions
from prt_ray.subjects.vary.model_changes import SCALED, ModelChanges
from prt_ray.subjects.vary.variable import NOT_NEGATIVE, Variable

_TIMES = "times nominal"
_MASS = Variable(1.0, (0.001, math.inf), unit=_TIMES)  # a body without mass cannot be simulated
_FACTOR = Variable(1.0, NOT_NEGATIVE, unit=_TIMES)
KEYS = {
    "mass": _MASS,
    "body_mass": _MASS,
    "friction": _FACTOR,
    "damping": _FACTOR,
    "motor_strength": _FACTOR,
    "push": Variable(0.0, NOT_NEGATIVE, prior="high", unit="m/s"),
    "push_step": Variable(None, NOT_NEGATIVE, is_whole=True, unit=MOMENT),
    "push_direction": Variable(None, (-math.tau, math.tau), unit="rad"),
}
_FREE, _SLIDE = 0, 2
_AFFINE = 1


def with_defaults(table: dict[str, Any], steps: int | None) -> dict[str, Any]:
    """A push also needs a step and a direction."""
    if "push" not in table:
        if orphan := next((key for key in table if key.startswith("push_") and key in KEYS), None):
            raise BadInput(f"vary.{orphan} needs a push. Add one, such as push = [0, 1.0].")
        return table
    steps = min(steps or 1000, 1000)
    # Late enough for a gait to have formed, and early enough for a fall to follow.
    defaults = {
        "push_step": [steps // 10, max(steps // 2, 1)],
        "push_direction": [-math.pi, math.pi],
    }
    return table | {key: value for key, value in defaults.items() if key not in table}


def variable(key: str, env: gym.Env, steps: int) -> Variable:
    if not (found := simulation(env)):
        raise BadInput(
            f"vary.{key} needs MuJoCo, which {type(env.unwrapped).__name__} does not use. Vary one "
            "of its own arguments with env_args.NAME, or change it in a subject of your own."
        )
    model, (table, _, body) = found[0], key.partition(".")
    if table == "body_mass":
        names = [model.body(i).name for i in np.flatnonzero(model.body_mass) if model.body(i).name]
        if body not in names:
            raise BadInput(
                f"vary.{key} names no body that has a mass. {did_you_mean(body, names)} "
                "Write body_mass.BODY = [low, high]."
            )
    elif body:
        raise BadInput(f"vary.{table} applies to the whole model. Remove '.{body}'.")
    if lack := _lack(key, model):
        raise BadInput(f"vary.{key} cannot be applied, since the model has {lack}. Remove it.")
    return replace(KEYS[key], limits=(0, steps - 1)) if key == "push_step" else KEYS[table]


def _lack(key: str, model: Any) -> str | None:
    match key:
        case "friction":
            collides = model.geom_contype.any() and model.geom_conaffinity.any()
            return None if collides or model.npair else "no contacts"
        case "damping" if not any(np.any(getattr(model, name, 0)) for name in SCALED[key]):
            return "no joint damping"
        case "motor_strength":
            kinds = np.concatenate([model.actuator_gaintype, model.actuator_biastype])
            is_affine = model.nu and kinds.max() <= _AFFINE and (model.actuator_plugin < 0).all()
            return None if is_affine else "actuators other than motors and servos"
        case "push" if not horizontal_axes(model):
            return "no root that can move horizontally"
    return None


def felt_push(model: Any, speed: float, direction: float) -> tuple[float, float]:
    """The speed and direction that the root gains. A planar robot takes only a part of a push."""
    axes = np.array([(x, y) for _, x, y in horizontal_axes(model)])
    x, y = speed * (axes @ [math.cos(direction), math.sin(direction)]) @ axes
    return math.hypot(x, y), math.atan2(y, x)


def horizontal_axes(model: Any) -> list[tuple[int, float, float]]:
    """Each of the root's velocities that a push changes, and the x and y of its direction."""
    if (root := root_body(model)) is None:
        return []
    axes = []
    for joint in np.flatnonzero(model.jnt_bodyid == root):
        dof = int(model.jnt_dofadr[joint])
        if model.jnt_type[joint] == _FREE:
            axes += [(dof, 1.0, 0.0), (dof + 1, 0.0, 1.0)]
        elif model.jnt_type[joint] == _SLIDE:
            x, y, _ = _in_world(model, root, model.jnt_axis[joint])
            axes += [(dof, x, y)] if math.hypot(x, y) > 1e-9 else []
    return axes


def _in_world(model: Any, body: int, axis: np.ndarray) -> list[float]:
    import mujoco

    while body:
        axis, local = np.empty(3), axis
        mujoco.mju_rotVecQuat(axis, local, model.body_quat[body])
        body = model.body_parentid[body]
    return axis.tolist()


class PhysicalDisturbance(gym.Wrapper):
    """Each `reset` undoes the episode before, and then applies `conditions()`.

    It changes the model before the subject's `reset` runs, so the first observation is right. If
    that `reset` sets the same values itself, as domain randomisation does, it scales those instead.
    """

    def __init__(self, env: gym.Env, conditions: Callable[[], Conditions]) -> None:
        super().__init__(env)
        self._next_conditions = conditions
        self._changes: ModelChanges | None = None
        self.late_changes: ModelChanges | None = None
        """Those of the present episode, if they had to come after the subject's `reset`."""

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        found = simulation(self.env)
        assert found
        self._model, self._data = found
        conditions, self._steps = self._next_conditions(), 0
        self._varied, self._changes = conditions.varied, self._changes or ModelChanges(self._model)
        if self.late_changes:
            self.late_changes.restore({})
        self.late_changes = None
        self._changes.apply(conditions)
        first = self.env.reset(**kwargs)
        if (after := simulation(self.env)) and after[0] is not self._changes.model:
            raise SimulationError("the environment builds a new model in reset, so [vary] is lost")
        if self._changes.is_intact:
            return first
        # From the unscaled model again, or a reset that multiplies would get each factor twice.
        self._changes.restore({})
        first = self.env.reset(**kwargs)
        self.late_changes = ModelChanges(self._model)
        self.late_changes.apply(conditions)
        return first

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._steps == self._varied.get("push_step") and self._varied.get("push"):
            push(self._model, self._data.qvel, self._varied)
        self._steps += 1
        return self.env.step(action)


def push(model: Any, velocities: np.ndarray, varied: Mapping[str, Any]) -> None:
    speed, direction = varied["push"], varied["push_direction"]
    along_x, along_y = speed * math.cos(direction), speed * math.sin(direction)
    for dof, x, y in horizontal_axes(model):
        velocities[dof] += along_x * x + along_y * y
