"""CartPole, from a chosen state of cart and pole."""

import math

import numpy as np

from prt_ray.domain import Real
from prt_ray.subjects.base import Episode
from prt_ray.subjects.classic_control import ClassicControl

TRACK = 2.4
TILT = math.radians(12)


class CartPole(ClassicControl):
    env_id = "CartPole-v1"
    domain = {
        "position": Real(-0.9, 0.9),
        "velocity": Real(-0.3, 0.3),
        "angle": Real(-math.pi / 60, math.pi / 60),
        "angular_velocity": Real(-math.pi / 90, math.pi / 90),
    }
    bundled_agent = "cartpole"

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
