"""What Gymnasium's walking robots observe and earn, for many steps at once.

Each sum keeps the order and the precision that Gymnasium's has, or the bits would differ.
"""

import re
from typing import Any

import numpy as np

_MODULE = re.compile(
    r"gymnasium\.envs\.mujoco\.(ant|half_cheetah|hopper|humanoid|swimmer|walker2d)_v([45])"
)
_UNBOUNDED = (-np.inf, np.inf)
_HIDDEN_POSITIONS = {"ant": 2, "humanoid": 2, "swimmer": 2}
_FASTEST_SEEN = {"hopper": 10, "walker2d": 10}


class Locomotion:
    """The task of one environment, with its arguments and its model.

    It works on rows that hold qpos and qvel, and then `parts` of the MjData, end to end.
    """

    def __init__(self, robot: Any) -> None:
        """Raises NotImplementedError unless `robot` is one of those environments, unchanged."""
        if not (match := _MODULE.fullmatch(type(robot).__module__)):
            raise NotImplementedError(f"{type(robot).__name__} has no description as arrays")
        self._robot, self._family, self._is_v5 = robot, match[1], match[2] == "5"
        model, self._start = robot.model, robot.model.nq + robot.model.nv
        observed, scored = self._observed_parts(), self._scored_parts()
        self.parts = [part.reshape(-1) for part in observed + scored]
        hidden = _HIDDEN_POSITIONS.get(self._family, 1)
        end = self._start + sum(part.size for part in observed)
        self._observed = slice(hidden * robot._exclude_current_positions_from_observation, end)
        self.scored = slice(end, None) if scored else slice(0, 1)
        """The part of a row that `rewards` needs."""

        low, high = np.outer(_UNBOUNDED, np.ones(end))
        fastest = _FASTEST_SEEN.get(self._family, np.inf)
        low[model.nq : self._start], high[model.nq : self._start] = -fastest, fastest
        if self._family == "ant":
            low[self._start :], high[self._start :] = robot._contact_force_range
        limits = low[self._observed], high[self._observed]
        self._limits = limits if np.isfinite(limits).any() else None
        self._healthy = self._healthy_bounds()
        self.can_terminate = getattr(robot, "_terminate_when_unhealthy", False)

    @property
    def reads_contact_forces(self) -> bool:
        return self._family == "humanoid" or self._pays_for_contact

    def observe(self, rows: np.ndarray) -> np.ndarray:
        observed = rows[:, self._observed]
        return observed.clip(*self._limits) if self._limits else observed

    def is_healthy(self, rows: np.ndarray) -> np.ndarray:
        columns, low, high = self._healthy
        return np.logical_and.reduce((low < rows[:, columns]) & (rows[:, columns] < high), axis=1)

    def rewards(
        self, model: Any, scored: np.ndarray, actions: np.ndarray, is_healthy: np.ndarray
    ) -> np.ndarray:
        """Of one episode. `scored` has a row for its start, and then one for each step."""
        robot = self._robot
        if self._family == "humanoid":
            masses, size = model.body_mass, 3 * model.nbody
            centres = scored[:, :size].reshape(-1, model.nbody, 3)
            position = np.einsum("b,kbj->kj", masses, centres)[:, 0] / masses.sum()
            actions = actions.astype(float)  # It pays for the controls, which are doubles.
        else:
            position, size = scored[:, 0], 1
        gain = getattr(robot, "_forward_reward_weight", 1) * (np.diff(position) / robot.dt)
        if hasattr(robot, "_healthy_reward"):
            # Version 4 pays for the fatal step too.
            is_paid = np.maximum(is_healthy, self.can_terminate and not self._is_v5)
            gain += is_paid * robot._healthy_reward
        cost = robot._ctrl_cost_weight * np.square(actions).sum(axis=1)
        if self._pays_for_contact:
            forces = scored[1:, size:].clip(*getattr(robot, "_contact_force_range", _UNBOUNDED))
            contact = robot._contact_cost_weight * np.square(forces).sum(axis=1)
            cost = cost + contact.clip(*getattr(robot, "_contact_cost_range", _UNBOUNDED))
        return gain - cost

    @property
    def _pays_for_contact(self) -> bool:
        if self._is_v5:
            return self._family in ("ant", "humanoid")
        return getattr(self._robot, "_use_contact_forces", False)

    def _observed_parts(self) -> list[np.ndarray]:
        names = {"humanoid": ["cinert", "cvel", "qfrc_actuator", "cfrc_ext"]}.get(self._family, [])
        if self._family == "ant" and self._pays_for_contact:
            names = ["cfrc_ext"]
        # Version 5 leaves the world body and the root's forces out.
        return [
            getattr(self._robot.data, name)[(6 if name == "qfrc_actuator" else 1) * self._is_v5 :]
            for name in names
            if getattr(self._robot, f"_include_{name}_in_observation", True) is True
        ]

    def _scored_parts(self) -> list[np.ndarray]:
        """Empty if the first position is all that it takes."""
        data, forces = self._robot.data, [self._robot.data.cfrc_ext] * self._pays_for_contact
        if self._family == "ant":
            return [data.body(getattr(self._robot, "_main_body", "torso")).xpos[:1], *forces]
        return [data.xipos, *forces] if self._family == "humanoid" else []

    def _healthy_bounds(self) -> tuple[slice, np.ndarray, np.ndarray]:
        """Columns of a row, and the values that they must lie strictly between."""
        robot, (low, high) = self._robot, np.outer(_UNBOUNDED, np.ones(self._start))
        if self._family == "hopper":
            low[2:], high[2:] = robot._healthy_state_range
        height = 1 if self._family in ("hopper", "walker2d") else 2
        for column, name in ((height, "z"), (2, "angle")):
            least, most = getattr(robot, f"_healthy_{name}_range", _UNBOUNDED)
            if self._family == "ant":  # Its bounds are healthy themselves.
                least, most = np.nextafter([least, most], _UNBOUNDED)
            low[column], high[column] = max(low[column], least), min(high[column], most)
        # A state that is not finite is left to MuJoCo's own warning.
        bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        columns = slice(bounded[0], bounded[-1] + 1) if len(bounded) else slice(0)
        return columns, low[columns], high[columns]
