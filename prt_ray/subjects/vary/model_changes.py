"""Scaling a MuJoCo model's masses, friction, damping and motors, and undoing that."""

from collections.abc import Callable, Mapping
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
_ASSETS = ("mesh_", "bvh_", "hfield_", "skin_", "oct_")
"""Large parts of a model, which do not depend on masses."""
_STATISTICS = ("meaninertia", "meanmass", "meansize", "extent")


def changes_model(varied: Mapping[str, Any]) -> bool:
    return any(key.partition(".")[0] in (*SCALED, "mass", "body_mass") for key in varied)


Changed = dict[str, Any]
"""A model's arrays and statistics, by name. Any others have their original values."""


class ModelChanges:
    """Applies the factors of one case after another to `model`."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._arrays: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        """Each that any case has changed: a view of it in the model, and its original values."""
        self._statistics: dict[str, float] = {}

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
        self.restore({})
        model, varied = self.model, conditions.varied
        for key, parts in SCALED.items():
            for name, part in parts.items():
                if varied.get(key, 1) != 1 and hasattr(model, name):
                    view = getattr(model, name)
                    if view.size:
                        self._arrays.setdefault(name, (view, view.copy()))
                    view[part] *= varied[key]
        factors = np.full(model.nbody, float(varied.get("mass", 1)))
        for body, factor in conditions.under("body_mass").items():
            factors[model.body(body).id] *= factor
        if (factors != 1).any():
            self._scale_masses(factors)

    def _scale_masses(self, factors: np.ndarray) -> None:
        import mujoco

        model = self.model
        # MuJoCo derives many constants from the masses. Which ones depends on its version.
        before = {
            name: array.copy()
            for name in dir(model)
            if isinstance(array := getattr(model, name), np.ndarray)
            and array.dtype.kind == "f"
            and not name.startswith(_ASSETS)
        }
        self._statistics = {name: getattr(model.stat, name) for name in _STATISTICS}
        model.body_mass *= factors
        model.body_inertia *= factors[:, None]
        mujoco.mj_setConst(model, mujoco.MjData(model))
        for name, original in before.items():
            if original.tobytes() != (view := getattr(model, name)).tobytes():
                self._arrays.setdefault(name, (view, original))
