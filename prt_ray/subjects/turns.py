"""Many episodes in one MuJoCo simulation, which so stays in the CPU's cache."""

from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import chain
from operator import call
from typing import Any

import mujoco
import numpy as np

from prt_ray.subjects.lanes import SimulationError
from prt_ray.subjects.simulators import copier, without_timers
from prt_ray.subjects.vary import physics
from prt_ray.subjects.vary.conditions import Conditions
from prt_ray.subjects.vary.model_changes import Changed, ModelChanges, changes_model

# All that the next step depends on, the solver's warm start included.
STATE = int(mujoco.mjtState.mjSTATE_INTEGRATION)

Calls = list[Callable[[], object]]


class Turns:
    """Lanes take turns in `model` and `data`, under the physical disturbances of their cases.

    Between its turns a lane is a row of MuJoCo's state, and what its case changes in the model.
    A turn makes the calls `step`, and then copies `parts`, which are flat views of `data`, end to
    end into the lane's row of `kept`.

        turns.begin(lane, conditions); reset(); turns.leave(lane)
        turns.push(live, steps); turns.take(live)
        turns.conclude(lane)
    """

    def __init__(
        self, model: Any, data: Any, step: Calls, parts: list[np.ndarray], kept: np.ndarray
    ) -> None:
        if model.opt.enableflags & mujoco.mjtEnableBit.mjENBL_SLEEP:
            raise NotImplementedError("which bodies sleep is no part of MuJoCo's state")
        width, self._model, self._step = len(kept), model, step
        self._states = np.zeros((width, mujoco.mj_stateSize(model, STATE)))
        self._velocities, warnings = self.columns("QVEL"), data.warning.number
        self._warned = np.zeros((width, len(warnings)), warnings.dtype)
        self.is_unstable = np.zeros(width, bool)
        self._changes = ModelChanges(model)
        self._changed: list[Changed] = [{} for _ in range(width)]
        self._push_steps = np.full(width, -1)
        self._pushes: dict[int, dict[str, Any]] = {}

        ends = np.cumsum([len(part) for part in parts], dtype=int)
        self._entering = [partial(mujoco.mj_setState, model, data, s, STATE) for s in self._states]
        self._leaving: list[Calls] = [
            [
                partial(mujoco.mj_getState, model, data, state, STATE),
                *map(copier, np.split(row, ends), parts),
                copier(warned, warnings),
                copier(warnings, np.zeros_like(warned)),
            ]
            for state, row, warned in zip(self._states, kept, self._warned, strict=True)
        ]
        self._turns = [self._turn(lane) for lane in range(width)]

    def columns(self, first: str, last: str | None = None) -> np.ndarray:
        """A view of every lane's quantities from `first` to `last`, such as "QPOS" and "QVEL"."""
        low, high = (int(getattr(mujoco.mjtState, f"mjSTATE_{n}")) for n in (first, last or first))
        start, stop = (mujoco.mj_stateSize(self._model, STATE & (b - 1)) for b in (low, 2 * high))
        return self._states[:, start:stop]

    def begin(self, lane: int, conditions: Conditions) -> None:
        """Enter for a new episode. The caller then resets the simulation, and calls `leave`."""
        varied = conditions.varied
        if changes_model(varied):
            known = self._changes.count
            self._changes.apply(conditions)
            self._changed[lane] = self._changes.changed()
            # What no earlier case has changed, every other lane must now put back.
            for each in range(len(self._turns)) if self._changes.count > known else [lane]:
                self._turns[each] = self._turn(each)
        if "push" in varied:
            self._pushes[lane] = varied
            self._push_steps[lane] = varied["push_step"] if varied["push"] else -1

    def leave(self, lane: int) -> None:
        deque(map(call, self._leaving[lane]), 0)
        self.is_unstable[lane] = self._warned[lane].any()

    def push(self, live: np.ndarray, steps: np.ndarray) -> None:
        """Push those lanes whose step has come. `steps` counts for every lane."""
        if self._pushes:
            for lane in live[self._push_steps[live] == steps[live]].tolist():
                physics.push(self._model, self._velocities[lane], self._pushes[lane])

    def take(self, live: np.ndarray) -> None:
        # Written so that the loop runs in C.
        turns = chain.from_iterable(map(self._turns.__getitem__, live.tolist()))
        with without_timers():
            deque(map(call, turns), 0)
        if self._warned.any():
            self.is_unstable |= self._warned.any(axis=1)

    def conclude(self, lane: int) -> None:
        """Enter the lane's final state. Raises SimulationError if it says nothing of the agent."""
        if self.is_unstable[lane]:
            raise SimulationError("the simulation went unstable")
        self._changes.restore(self._changed[lane])
        self._entering[lane]()

    def _turn(self, lane: int) -> Calls:
        restoring = self._changes.restorers(self._changed[lane])
        return [*restoring, self._entering[lane], *self._step, *self._leaving[lane]]
