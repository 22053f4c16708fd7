"""Many episodes in one MuJoCo simulation, which so stays in the CPU's cache."""

from typing import Any

import mujoco
import numpy as np

from prt_ray.subjects.lanes import SimulationError
from prt_ray.subjects.vary import physics
from prt_ray.subjects.vary.conditions import Conditions

# All that the next step depends on, the solver's warm start included.
STATE = int(mujoco.mjtState.mjSTATE_INTEGRATION)


class Turns:
    """Lanes take turns in `model` and `data`, under the physical disturbances of their cases.

    Between its turns a lane is a row of MuJoCo's state, and what its case changes in the model.

        turns.begin(lane, conditions); reset(); turns.leave(lane)
        turns.push(live, steps)
        turns.enter(lane); step(); turns.leave(lane)
    """

    def __init__(self, model: Any, data: Any, width: int) -> None:
        if model.opt.enableflags & mujoco.mjtEnableBit.mjENBL_SLEEP:
            raise NotImplementedError("which bodies sleep is no part of MuJoCo's state")
        self._model, self._data = model, data
        self._table = np.zeros((width, mujoco.mj_stateSize(model, STATE)))
        # Views, made once: each look-up on an array or an MjData builds a new one.
        self._states, self._warnings = list(self._table), data.warning.number
        self._velocities = self.columns("QVEL")
        self._no_warnings = bytes(self._warnings.nbytes)
        self._changes = physics.ModelChanges(model)
        self._changed: dict[int, physics.Changed] = {}
        self._push_steps = np.full(width, -1)
        self._pushes: dict[int, dict[str, Any]] = {}
        self.is_unstable = np.zeros(width, bool)

    def columns(self, first: str, last: str | None = None) -> np.ndarray:
        """A view of every lane's quantities from `first` to `last`, such as "QPOS" and "QVEL"."""
        low, high = (int(getattr(mujoco.mjtState, f"mjSTATE_{n}")) for n in (first, last or first))
        start, stop = (mujoco.mj_stateSize(self._model, STATE & (b - 1)) for b in (low, 2 * high))
        return self._table[:, start:stop]

    def begin(self, lane: int, conditions: Conditions) -> None:
        """Enter for a new episode. The caller then resets the simulation."""
        varied = conditions.varied
        if physics.changes_model(varied):
            self._changes.apply(conditions)
            self._changed[lane] = self._changes.changed()
        if "push" in varied:
            self._pushes[lane] = varied
            self._push_steps[lane] = varied["push_step"] if varied["push"] else -1
        self.is_unstable[lane] = False

    def push(self, live: np.ndarray, steps: np.ndarray) -> None:
        """Push those lanes whose step has come. `steps` counts for every lane."""
        if self._pushes:
            for lane in live[self._push_steps[live] == steps[live]].tolist():
                physics.push(self._model, self._velocities[lane], self._pushes[lane])

    def enter(self, lane: int) -> None:
        if self._changed:
            self._changes.restore(self._changed[lane])
        mujoco.mj_setState(self._model, self._data, self._states[lane], STATE)

    def leave(self, lane: int) -> None:
        mujoco.mj_getState(self._model, self._data, self._states[lane], STATE)
        if self._warnings.tobytes() != self._no_warnings:
            self.is_unstable[lane], self._warnings[:] = True, 0

    def conclude(self, lane: int) -> None:
        """Enter the lane's final state. Raises SimulationError if it says nothing of the agent."""
        if self.is_unstable[lane]:
            raise SimulationError("the simulation went unstable")
        self.enter(lane)
