"""Scaling a MuJoCo model's masses, friction, damping and motors, and undoing that."""

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from prt_ray.subjects.simulators import copier
from prt_ray.subjects.vary.conditions import Conditions

SCALED: dict[str, dict[str, Any]] = {
    # A contact takes the higher friction of its two geoms, unless a <pair> gives its own.
    "friction": {"geom_friction": np.s_[:, 0], "pair_friction": np.s_[:, :2]},
    "damping": dict.fromkeys(
        ("dof_damping", "dof_dampingpoly", "actuator_damping", "actuator_dampingpoly"), ...
    ),
    # The gear would not do, since it also moves a position actuator's target.
    "motor_strength": {
        "actuator_gainprm": np.s_[:, :3],
        "actuator_biasprm": np.s_[:, :3],
        "actuator_forcerange": ...,
        "jnt_actfrcrange": ...,
        "tendon_actfrcrange": ...,
    },
}
"""The parts of the model that each factor multiplies."""
_ASSETS = ("mesh_", "bvh_", "hfield_", "skin_", "oct_", "tex_")
"""Large parts of a model, which do not depend on masses."""
_NOT_DERIVED = ("_", "body_mass", "body_inertia", *_ASSETS)
_STATISTICS = ("meaninertia", "meanmass")
"""Those that depend on masses."""
_FOR_PICTURES = ("cam_", "light_")
_FOR_MUSCLES = ("actuator_acc0",)
_UNUSED_IN_STEPS = (*_FOR_PICTURES, "meanmass", "actuator_length0")
_MUSCLE = 2
"""As a type of gain or bias."""
_NEGLIGIBLE = 1e-15
"""A smaller constant is a zero with a rounding error."""


def changes_model(varied: Mapping[str, Any]) -> bool:
    return changes_masses(varied) or any(key in SCALED for key in varied)


def changes_masses(varied: Mapping[str, Any]) -> bool:
    return any(key.partition(".")[0] in ("mass", "body_mass") for key in varied)


Changed = dict[str, Any]
"""A model's arrays and statistics, by name. Any others have their original values."""


class ModelChanges:
    """Applies the factors of one case after another to `model`."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._arrays: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        """Each that any case has changed: a view of it in the model, and its original values."""
        self._statistics: dict[str, float] = {}
        self._twin: _Twin | None = None
        self._scaled: list[tuple[np.ndarray, Any, bytes]] = []
        """What the present case has multiplied: an array, the part of it, and the result."""

    @property
    def is_intact(self) -> bool:
        """Whether all that the present case has multiplied still has those values."""
        return all(view[part].tobytes() == result for view, part, result in self._scaled)

    @property
    def count(self) -> int:
        """How many arrays and statistics the cases have changed so far."""
        return len(self._arrays) + len(self._statistics)

    def changed(self) -> Changed:
        arrays = {name: view.copy() for name, (view, _) in self._arrays.items()}
        return arrays | {name: getattr(self.model.stat, name) for name in self._statistics}

    def restore(self, changed: Changed) -> None:
        for restorer in self.restorers(changed):
            restorer()

    def restorers(self, changed: Changed) -> list[Callable[[], None]]:
        """The calls that `restore` makes. They hold for as long as `count` does."""
        return [
            copier(view.reshape(-1), changed.get(name, original).reshape(-1))
            for name, (view, original) in self._arrays.items()
        ] + [
            partial(setattr, self.model.stat, name, changed.get(name, value))
            for name, value in self._statistics.items()
        ]

    def apply(self, conditions: Conditions) -> None:
        """Undo the case before, and scale the model as `conditions` say."""
        self.restore({})
        varied, self._scaled = conditions.varied, []
        if changes_masses(varied):
            self._scale_masses(conditions)
        for key, parts in SCALED.items():
            for name, part in parts.items():
                if varied.get(key, 1) != 1 and hasattr(self.model, name):
                    self._scale(name, part, varied[key])

    def _scale_masses(self, conditions: Conditions) -> None:
        model = self.model
        # It is made in the first case, whatever its factors, so that no episode can affect it.
        self._twin = self._twin or _Twin(model)
        factors = np.full(model.nbody, float(conditions.varied.get("mass", 1)))
        for body, factor in conditions.under("body_mass").items():
            factors[model.body(body).id] *= factor
        if (factors == 1).all():
            return
        bodies = np.flatnonzero(factors != 1)
        self._scale("body_mass", bodies, factors[bodies])
        self._scale("body_inertia", bodies, factors[bodies, None])
        for name, unscaled, scaled in self._twin.effects(factors):
            if name in _STATISTICS:
                own = self._statistics.setdefault(name, getattr(model.stat, name))
                setattr(model.stat, name, float(_carried_over(name, own, unscaled, scaled)))
            else:
                view = self._to_change(name)
                view[:] = _carried_over(name, view, unscaled, scaled)

    def _scale(self, name: str, part: Any, factor: Any) -> None:
        view = self._to_change(name)
        view[part] *= factor
        self._scaled.append((view, part, view[part].tobytes()))

    def _to_change(self, name: str) -> np.ndarray:
        """A view of one of the model's arrays, whose original values are now safe."""
        view: np.ndarray = getattr(self.model, name)
        if view.size and name not in self._arrays:
            self._arrays[name] = view, view.copy()
        return view


class _Twin:
    """A copy of a model, which shows what other masses do to the constants that MuJoCo derives.

    On the model itself, `mj_setConst` would also undo what the environment has set by hand.
    """

    def __init__(self, model: Any) -> None:
        self._model = _recomputed(model)
        self._masses, self._inertias = model.body_mass.copy(), model.body_inertia.copy()
        # Which constants depend on the masses differs between MuJoCo's versions.
        self._unscaled = {
            name: values.copy()
            for name, values in _constants(self._model).items()
            if values.dtype.kind == "f" and values.size
        }

    def effects(self, factors: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each constant that the bodies' `factors` change: its name, and it before and after."""
        import mujoco

        model = self._model
        model.body_mass = self._masses * factors
        model.body_inertia = self._inertias * factors[:, None]
        mujoco.mj_setConst(model, mujoco.MjData(model))
        for name, unscaled in self._unscaled.items():
            if (scaled := _read(model, name)).tobytes() != unscaled.tobytes():
                yield name, unscaled, scaled


def _carried_over(name: str, own: Any, unscaled: np.ndarray, scaled: np.ndarray) -> np.ndarray:
    """The model's `own` values of a constant, changed as the masses changed the twin's."""
    # A camera's or a light's place is no multiple of anything, so one that was set by hand stays.
    has_ratio = (abs(unscaled) > _NEGLIGIBLE) & (not name.startswith(_FOR_PICTURES))
    ratio = np.divide(scaled, unscaled, np.ones_like(scaled), where=has_ratio)
    return np.where(own == unscaled, scaled, own * ratio)


def has_own_constants(model: Any) -> bool:
    """Whether the model's dynamics rest on a constant that `mj_setConst` would overwrite."""
    has_muscles = (model.actuator_gaintype == _MUSCLE) | (model.actuator_biastype == _MUSCLE)
    idle = _UNUSED_IN_STEPS + (() if has_muscles.any() else _FOR_MUSCLES)
    recomputed = _constants(_recomputed(model))
    return any(
        not np.array_equal(values, recomputed[name], equal_nan=True)
        for name, values in _constants(model).items()
        if not name.startswith(idle)
    )


def _recomputed(model: Any) -> Any:
    """A copy of `model`, in which MuJoCo has derived every constant anew."""
    import mujoco

    twin = copy.copy(model)
    mujoco.mj_setConst(twin, mujoco.MjData(twin))
    return twin


def _constants(model: Any) -> dict[str, np.ndarray]:
    """All of the model's numbers that MuJoCo may derive, by name."""
    names = [
        name
        for name in dir(model)
        if not name.startswith(_NOT_DERIVED) and isinstance(getattr(model, name), np.ndarray | int)
    ]
    return {name: _read(model, name) for name in (*names, *_STATISTICS)}


def _read(model: Any, name: str) -> np.ndarray:
    return np.asarray(getattr(model.stat if name in _STATISTICS else model, name))
