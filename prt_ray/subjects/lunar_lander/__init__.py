"""Lunar Lander, with a chosen force in place of its random first push."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Real
from prt_ray.subjects.base import Episode
from prt_ray.subjects.built_in import BuiltInSubject
from prt_ray.subjects.lanes import BareLanes, LanePlan, Lanes, is_stock

CRASH_REWARD = -100


class LunarLander(BuiltInSubject):
    env_id = "LunarLanderContinuous-v3"
    domain = dict.fromkeys(("force_x", "force_y"), Real(-1500.0, 1500.0, unit="N"))
    reuse_env = True
    default_cases = 2000
    bundled_agent = "lunar-lander"
    fails_when = "the lander crashes or leaves the screen"
    seed_decides = "the terrain and the engines' noise"
    probe_steps = None  # its lanes judge the landing themselves

    def fast_lanes(self, campaign: Campaign) -> Iterator[Callable[[LanePlan], Lanes]]:
        if not is_stock(campaign):
            return
        if self.env_id == LunarLander.env_id:
            from prt_ray.subjects.lunar_lander.lanes import LanderLanes

            yield LanderLanes
        yield BareLanes

    def reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        stream = np.random.default_rng(seed)
        env.unwrapped.np_random = _ChosenForce(stream, [case["force_x"], case["force_y"]])
        observation, _ = env.reset()
        env.unwrapped.np_random = stream
        return observation

    def own_range(self, env: Any) -> tuple[np.ndarray, np.ndarray]:
        from gymnasium.envs.box2d.lunar_lander import INITIAL_RANDOM

        return np.full(2, -INITIAL_RANDOM), np.full(2, INITIAL_RANDOM)

    def failure(self, episode: Episode) -> str | None:
        if not episode.terminated or episode.rewards[-1] != CRASH_REWARD:
            return None
        return "left the screen" if abs(episode.observations[-1, 0]) >= 1 else "crashed"

    def margin(self, episode: Episode) -> float:
        return -math.hypot(*before_contact(episode)[2:4])

    def behaviour(self, episode: Episode) -> tuple[float, float]:
        x, _, _, vertical_speed = before_contact(episode)[:4].tolist()
        return x, vertical_speed


def before_contact(episode: Episode) -> np.ndarray:
    """The last observation before a leg touches the ground, or before the episode ends."""
    touching = episode.observations[:, 6:8].any(axis=1)
    contact = int(touching.argmax()) if touching.any() else episode.steps
    return episode.observations[max(contact - 1, 0)]


class _ChosenForce:
    """A random stream whose first two single draws, the force, are given.

    They are replaced and not consumed, since the engines' noise follows in the same stream.
    """

    def __init__(self, stream: np.random.Generator, force: list[float]) -> None:
        self._stream, self._force = stream, force

    def uniform(self, low: float, high: float, size: Any = None) -> Any:
        if size is None and self._force:
            return self._force.pop(0)
        return self._stream.uniform(low, high, size)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
