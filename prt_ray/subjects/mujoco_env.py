"""Gymnasium's MuJoCo environments: a case offsets the initial positions and velocities."""

from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Real
from prt_ray.errors import BadInput
from prt_ray.subjects.base import Episode, Subject

FREE, BALL, SLIDE, HINGE = range(4)
_POSITIONS = {
    FREE: ("_x", "_y", "_z", "_qw", "_qx", "_qy", "_qz"),
    BALL: ("_qw", "_qx", "_qy", "_qz"),
}
_VELOCITIES = {FREE: ("_x", "_y", "_z", "_rx", "_ry", "_rz"), BALL: ("_rx", "_ry", "_rz")}

# Where the height and the torso's angle stand in qpos.
_HEALTH = {"Humanoid": (2, None), "Ant": (2, None), "Hopper": (1, 2), "Walker2d": (1, 2)}
_WRITE_A_SUBJECT = "Supply a subject of your own: 'prt-ray init' writes one to start from."


def dimension_names(joints: Iterable[tuple[str, int]]) -> list[str]:
    """A name for each entry of qpos and then of qvel, from the joints' names and kinds."""
    joints = list(joints)
    positions = [name + axis for name, kind in joints for axis in _POSITIONS.get(kind, [""])]
    velocities = [name + axis for name, kind in joints for axis in _VELOCITIES.get(kind, [""])]
    return positions + [f"{name}_velocity" for name in velocities]


class MujocoSubject(Subject):
    """Fails when the environment ends the episode as unhealthy."""

    reuse_env = True

    def configure(self, campaign: Campaign, make_env: Callable[[], gym.Env]) -> None:
        """Set the domain."""
        raise NotImplementedError

    def reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        env.reset(seed=seed)
        robot = env.unwrapped
        offsets = np.array(list(case.values()))
        positions, velocities = offsets[: robot.model.nq], offsets[robot.model.nq :]
        # Imported late, since generating cases needs no simulator.
        import mujoco

        # `reset` has left the solver's warm start of its own random state behind.
        mujoco.mj_resetData(robot.model, robot.data)
        robot.set_state(robot.init_qpos + positions, robot.init_qvel + velocities)
        return robot._get_obs()

    def failure(self, episode: Episode) -> str | None:
        return "became unhealthy" if episode.terminated else None

    def margin(self, episode: Episode) -> float | None:
        """The least distance of the height, and of the torso's angle, from an unhealthy value."""
        robot = episode.env.unwrapped
        family = type(robot).__name__.removesuffix("Env")
        if family not in _HEALTH:
            return None
        hidden = _HEALTH[family][0] * robot._exclude_current_positions_from_observation
        distances = []
        for index, quantity in zip(_HEALTH[family], ("z", "angle"), strict=True):
            if index is not None:
                low, high = getattr(robot, f"_healthy_{quantity}_range")
                values = episode.observations[:, index - hidden]
                distances += [values.min() - low, high - values.max()]
        return float(min(distances))


class ResetNoise(MujocoSubject):
    """Any MuJoCo environment, over the noise that its own `reset` adds."""

    def configure(self, campaign: Campaign, make_env: Callable[[], gym.Env]) -> None:
        from gymnasium.envs.mujoco import MujocoEnv

        with make_env() as env:
            robot: Any = env.unwrapped
            noise = _reset_noise(robot) if isinstance(robot, MujocoEnv) else None
            if noise is None:
                raise BadInput(
                    f"{self.env_id} does not start from MuJoCo reset noise alone, so it gives no "
                    f"domain. {_WRITE_A_SUBJECT}"
                )
            if not campaign.width and not noise.all():
                raise BadInput(
                    f"{self.env_id} has no reset noise to take a domain from. "
                    "Give the offsets' width, as in --set width=0.01."
                )
            can_end = getattr(
                robot, "_terminate_when_unhealthy", "Pendulum" in type(robot).__name__
            )
            if not can_end and campaign.min_return is None:
                raise BadInput(
                    f"{self.env_id} never ends an episode as unhealthy, so nothing would fail. "
                    "Give the lowest return that passes, as in --set min_return=1000."
                )
            widths = [campaign.width or float(width) for width in noise]
            model = robot.model
            joints = [(model.joint(i).name or f"joint{i}", k) for i, k in enumerate(model.jnt_type)]
        self.domain = {
            name: Real(-width, width)
            for name, width in zip(dimension_names(joints), widths, strict=True)
        }


class _WidestDraws:
    """A random stream that always draws its upper limit, taken as 3σ for a Gaussian."""

    def __init__(self) -> None:
        self._left = 2

    def uniform(self, low: float, high: float, size: int) -> np.ndarray:
        if low != -high:
            raise ValueError("not noise around the initial state")
        return self._draw(high, size)

    def standard_normal(self, size: int) -> np.ndarray:
        return self._draw(3.0, size)

    def normal(self, loc: float = 0.0, scale: float = 1.0, size: int = 1) -> np.ndarray:
        return self._draw(loc + 3.0 * scale, size)

    def _draw(self, value: float, size: int) -> np.ndarray:
        self._left -= 1
        if self._left < 0:
            raise ValueError("draws more than positions and velocities, such as a goal")
        return np.full(size, value)


def _reset_noise(robot: Any) -> np.ndarray | None:
    """The half-width of the noise on each position and velocity. This spoils `robot`."""
    states = []
    robot.init_qpos, robot.init_qvel = robot.init_qpos * 0, robot.init_qvel * 0
    robot.set_state = lambda positions, velocities: states.append([*positions, *velocities])
    robot.np_random = _WidestDraws()
    try:
        robot.reset_model()
    except (ValueError, TypeError, AttributeError):
        return None
    return np.round(states[0], 12) if len(states) == 1 and hasattr(robot, "_get_obs") else None
