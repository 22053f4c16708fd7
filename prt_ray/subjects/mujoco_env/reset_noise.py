"""Finding out how much noise a MuJoCo environment's own `reset` adds to its initial state."""

import logging
import sys
from typing import Any

import gymnasium as gym
import numpy as np

log = logging.getLogger(__name__)


def reset_noise(env: gym.Env, is_strict: bool = True) -> np.ndarray | None:
    """The half-width of the noise on each position and velocity. This spoils `env`.

    None unless `reset` does nothing but add such noise. `is_strict` also tries whether it moves the
    state in any other way, or changes the first observation, which 0.1.0 did not.
    """
    robot: Any = env.unwrapped
    module = sys.modules.get("gymnasium.envs.mujoco.mujoco_env")
    if not (module and isinstance(robot, module.MujocoEnv) and hasattr(robot, "_get_obs")):
        return None
    states: list[np.ndarray] = []
    try:
        if is_strict and not np.array_equal(env.reset(seed=0)[0], robot._get_obs()):
            raise ValueError("its first observation is not that of its state")
        robot.init_qpos, robot.init_qvel = robot.init_qpos * 0, robot.init_qvel * 0
        robot.set_state = lambda qpos, qvel: states.append(np.concatenate([qpos, qvel]))
        for side in (1, -1):
            robot.np_random = _WidestDraws(side)
            robot.reset_model()
        highest, lowest = states
        if is_strict and not np.allclose(highest, -lowest):
            raise ValueError("its noise is not centred on the initial state")
    except Exception as error:
        log.info("The reset of %s is more than noise: %r", type(robot).__name__, error)
        return None
    return np.round(highest, 12)


class _WidestDraws:
    """A random stream that always draws its limit on one side, taken as 3σ for a Gaussian."""

    def __init__(self, side: int) -> None:
        self._side, self._left = side, 2

    def uniform(self, low: float, high: float, size: int) -> np.ndarray:
        if low != -high:
            raise ValueError("its noise is not centred on the initial state")
        return self._draw(self._side * high, size)

    def standard_normal(self, size: int) -> np.ndarray:
        return self._draw(self._side * 3.0, size)

    def normal(self, loc: float = 0.0, scale: float = 1.0, size: int = 1) -> np.ndarray:
        return self._draw(loc + self._side * 3.0 * scale, size)

    def _draw(self, value: float, size: int) -> np.ndarray:
        self._left -= 1
        if self._left < 0:
            raise ValueError("it draws more than positions and velocities, such as a goal")
        return np.full(size, value)
