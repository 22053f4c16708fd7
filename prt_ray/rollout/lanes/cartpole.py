"""CartPole lanes, on Gymnasium's own vectorised CartPole."""

from typing import Any

import numpy as np
from gymnasium.envs.classic_control.cartpole import CartPoleVectorEnv

from prt_ray.rollout.lanes.arrays import ArrayLanes
from prt_ray.rollout.loaded import LoadedSetup


class CartPoleLanes(ArrayLanes):
    width = 256

    def __init__(self, loaded: LoadedSetup) -> None:
        super().__init__(loaded)
        self._carts: Any = CartPoleVectorEnv(self.width)
        self._carts.reset(seed=0)

    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        super().start(lane, case, max_steps)
        self._carts.state[:, lane] = self.env.unwrapped.state
        # Or else it would reset the lane by itself.
        self._carts.prev_done[lane] = False
        self._carts.max_episode_steps, self._carts.steps[lane] = self._loaded.max_steps, 0

    def advance(self, live: np.ndarray, actions: np.ndarray) -> tuple[Any, Any, Any]:
        pushes = np.zeros(self.width, int)
        pushes[live] = actions
        observations, rewards, terminated, _, _ = self._carts.step(pushes)
        return observations[live], rewards[live], terminated[live]
