"""A custom subject: Pendulum from a chosen state, with a chosen mass."""

import math
from typing import Any

import numpy as np

from prt_ray import Episode, Real, Subject

UPRIGHT = 0.3
"""Radians from the top."""
LAST_STEPS = 20


class HeavyPendulum(Subject):
    env_id = "Pendulum-v1"
    domain = {
        "angle": Real(-math.pi, math.pi),
        "velocity": Real(-1.0, 1.0),
        "mass": Real(0.8, 2.0, prior="high", nominal=1.0),
    }
    reuse_env = True  # `reset` sets everything that a case changes

    def reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        env.reset(seed=seed)
        pendulum = env.unwrapped
        pendulum.m = case["mass"]
        pendulum.state = np.array([case["angle"], case["velocity"]])
        return pendulum._get_obs()

    def failure(self, episode: Episode) -> str | None:
        return "not upright at the end" if self.margin(episode) < 0 else None

    def margin(self, episode: Episode) -> float:
        cosine, sine, _ = episode.observations[-LAST_STEPS:].T
        return UPRIGHT - np.abs(np.arctan2(sine, cosine)).max()


def swing_up(observation: np.ndarray) -> np.ndarray:
    """A controller that pumps in energy until it is near the top, and balances there."""
    cosine, sine, velocity = observation
    if cosine > 0.95:
        torque = -20 * math.atan2(sine, cosine) - 4 * velocity
    else:
        missing_energy = 15 * (1 - cosine) - velocity**2 / 2
        torque = math.copysign(2, velocity) * missing_energy
    return np.clip([torque], -2, 2)
