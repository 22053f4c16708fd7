"""Gymnasium's MuJoCo environments: a case offsets the initial positions and velocities."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Real
from prt_ray.errors import BadInput
from prt_ray.subjects.base import Episode
from prt_ray.subjects.built_in import BuiltInSubject, MakeEnv
from prt_ray.subjects.lanes import BareLanes, LanePlan, Lanes, is_stock
from prt_ray.subjects.mujoco_env import health
from prt_ray.subjects.mujoco_env.reset_noise import reset_noise
from prt_ray.subjects.oracle import info_key

State = tuple[np.ndarray, np.ndarray]
"""Positions and velocities."""

FREE, BALL, SLIDE, HINGE = range(4)
_POSITIONS = {
    FREE: ("_x", "_y", "_z", "_qw", "_qx", "_qy", "_qz"),
    BALL: ("_qw", "_qx", "_qy", "_qz"),
}
_VELOCITIES = {FREE: ("_x", "_y", "_z", "_rx", "_ry", "_rz"), BALL: ("_rx", "_ry", "_rz")}


def dimension_names(joints: Iterable[tuple[str, int]]) -> list[str]:
    """A name for each entry of qpos and then of qvel, from the joints' names and kinds."""
    joints = list(joints)
    positions = [name + axis for name, kind in joints for axis in _POSITIONS.get(kind, [""])]
    velocities = [name + axis for name, kind in joints for axis in _VELOCITIES.get(kind, [""])]
    return positions + [f"{name}_velocity" for name in velocities]


@contextmanager
def _setting_state(robot: Any, choose: Callable[[np.ndarray, np.ndarray], State]) -> Iterator[None]:
    """In the block, `robot.set_state` sets what `choose` makes of its arguments."""
    set_state = robot.set_state
    robot.set_state = lambda qpos, qvel: set_state(*choose(qpos, qvel))
    try:
        yield
    finally:
        del robot.set_state


class MujocoSubject(BuiltInSubject):
    """Fails when the environment ends the episode as unhealthy."""

    reuse_env = True
    takes_width = True
    fails_when = "the environment ends the episode as unhealthy"
    fails_only_by_termination = True
    _names_bounds = True

    def configure(self, campaign: Campaign, make_env: MakeEnv) -> None:
        self.width = campaign.width or self.width
        self._names_bounds = not campaign.behave_as  # 0.1.0 gave one reason for all bounds

    def fast_lanes(self, campaign: Campaign) -> Iterator[Callable[[LanePlan], Lanes]]:
        from prt_ray.subjects.mujoco_env.lanes import MujocoLanes

        needs_env = campaign.show_nominal_body or any("env_args." in key for key in campaign.vary)
        needs_info = any(map(info_key, campaign.fail_when))
        if self.reuse_env and not (needs_env or needs_info):
            yield MujocoLanes
        if self.reuse_env and is_stock(campaign):
            yield BareLanes

    def reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        """The environment's own reset, with the case in place of the noise that it draws."""
        state = self._state(env.unwrapped, list(case.values()))
        with _setting_state(env.unwrapped, lambda *drawn: state):
            return env.reset(seed=seed)[0]

    def drawn_case(self, env: Any, seed: int | None) -> tuple[Any, list[float]]:
        robot, offsets = env.unwrapped, list[float]()

        def noted(positions: np.ndarray, velocities: np.ndarray) -> State:
            offsets[:] = [*(positions - robot.init_qpos), *(velocities - robot.init_qvel)]
            return positions, velocities

        with _setting_state(robot, noted):
            return env.reset(seed=seed)[0], offsets

    def own_range(self, env: Any) -> tuple[np.ndarray, np.ndarray] | None:
        noise = reset_noise(env)
        return None if noise is None else (-noise, noise)

    def earlier_fault(self, env: Any) -> str | None:
        import mujoco  # Late, since generating cases needs no simulator.

        robot, parts = env.unwrapped, mujoco.mjtState.mjSTATE_INTEGRATION
        now, before = np.empty((2, mujoco.mj_stateSize(robot.model, parts)))
        case = dict.fromkeys(self.domain, 0.0)
        self.reset(env, case, 0)
        mujoco.mj_getState(robot.model, robot.data, now, parts)
        mujoco.mj_resetData(robot.model, robot.data)
        robot.set_state(*self._state(robot, list(case.values())))
        mujoco.mj_getState(robot.model, robot.data, before, parts)
        if np.array_equal(now, before):
            return None
        return "Its episodes lacked what the environment's reset does after it has set the state."

    def _state(self, robot: Any, offsets: list[float]) -> State:
        count = robot.model.nq
        return robot.init_qpos + offsets[:count], robot.init_qvel + offsets[count:]

    def failure(self, episode: Episode) -> str | None:
        if not episode.terminated:
            return None
        return health.reason(episode.env.unwrapped) if self._names_bounds else health.UNHEALTHY

    def margin(self, episode: Episode) -> float | None:
        return health.margin(episode)


class ResetNoise(MujocoSubject):
    """Any MuJoCo environment, over the noise that its own `reset` adds."""

    def configure(self, campaign: Campaign, make_env: MakeEnv) -> None:
        super().configure(campaign, make_env)
        with make_env() as env:
            robot: Any = env.unwrapped
            noise = reset_noise(env, is_strict=not campaign.behave_as)
            if noise is None:
                raise BadInput(
                    f"{self.env_id} does not start from MuJoCo reset noise alone, so it gives no "
                    "offsets. Leave the subject out, and a case is a reset seed."
                )
            if not noise.all() and not self.width:
                if campaign.vary.get("start") is not False:
                    raise BadInput(
                        f"{self.env_id} has no reset noise to take a domain from. "
                        "Give the offsets' width, as in --set width=0.01."
                    )
                noise[:] = 1  # the offsets are dropped, so their width does not matter
            widths = [self.width or float(width) for width in noise]
            model = robot.model
            joints = [(model.joint(i).name or f"joint{i}", k) for i, k in enumerate(model.jnt_type)]
        if len(set(widths)) == 1:
            self.width = widths[0]
        if not type(robot).__module__.startswith("gymnasium."):
            self.fails_when = "the environment terminates the episode"
            # It may remember earlier episodes, and then a result would depend on their order.
            self.reuse_env = False
        self.domain = {
            name: Real(-width, width)
            for name, width in zip(dimension_names(joints), widths, strict=True)
        }
