"""CartPole, from a chosen state of cart and pole."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Real
from prt_ray.subjects.base import Episode
from prt_ray.subjects.classic_control import ClassicControl
from prt_ray.subjects.lanes import ArrayLanes, LanePlan, Lanes, is_stock

TRACK = 2.4
TILT = math.radians(12)


class CartPole(ClassicControl):
    env_id = "CartPole-v1"
    domain = {
        "position": Real(-0.9, 0.9, unit="m"),
        "velocity": Real(-0.3, 0.3, unit="m/s"),
        "angle": Real(-math.pi / 60, math.pi / 60, unit="rad"),
        "angular_velocity": Real(-math.pi / 90, math.pi / 90, unit="rad/s"),
    }
    bundled_agent = "cartpole"
    fails_when = "the pole drops or the cart leaves the track"
    fails_only_by_termination = True

    def fast_lanes(self, campaign: Campaign) -> Iterator[Callable[[LanePlan], Lanes]]:
        if is_stock(campaign):
            yield CartPoleLanes
        yield from super().fast_lanes(campaign)

    def failure(self, episode: Episode) -> str | None:
        if not episode.terminated:
            return None
        off_track, tilted = self._excursions(episode)
        return "left the track" if off_track > tilted else "dropped the pole"

    def margin(self, episode: Episode) -> float:
        return 1 - max(self._excursions(episode))

    def _excursions(self, episode: Episode) -> tuple[float, float]:
        """The furthest that cart and pole went, each as a share of its limit."""
        position, angle = (float(np.abs(episode.observations[:, i]).max()) for i in (0, 2))
        return position / TRACK, angle / TILT


class CartPoleLanes(ArrayLanes):
    """Lanes on Gymnasium's own vectorised CartPole."""

    width = 256

    def __init__(self, plan: LanePlan) -> None:
        from gymnasium.envs.classic_control.cartpole import CartPoleVectorEnv

        super().__init__(plan)
        self._carts: Any = CartPoleVectorEnv(self.width, plan.max_steps)
        self._carts.reset(seed=0)

    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        super().start(lane, case, max_steps)
        self._carts.state[:, lane] = self.env.unwrapped.state
        # Otherwise the vector environment would reset the lane by itself.
        self._carts.prev_done[lane], self._carts.steps[lane] = False, 0

    def advance(self, live: np.ndarray, actions: np.ndarray) -> tuple[Any, Any, Any]:
        pushes = np.zeros(self.width, int)
        pushes[live] = actions
        observations, rewards, terminated, _, _ = self._carts.step(pushes)
        return observations[live], rewards[live], terminated[live]
