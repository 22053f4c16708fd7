"""The interface of a subject: an environment, how a case is applied, and the oracle."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from prt_ray.domain import Dimension


@dataclass(frozen=True)
class Episode:
    """One finished episode, as the subject's own environment saw it, inside any wrappers."""

    case: dict[str, Any]
    observations: Any
    """The first observation and one for each step: an array, or a list of dicts or tuples."""
    actions: Any
    rewards: np.ndarray
    terminated: bool
    """False if the episode was cut off at its step limit."""
    info: dict[str, Any]
    """From the last step."""
    env: Any
    """The environment, in its final state."""

    @property
    def steps(self) -> int:
        return len(self.rewards)

    @property
    def episode_return(self) -> float:
        # Added in order, as a loop does; np.sum adds in pairs and rounds differently.
        return float(np.cumsum(self.rewards)[-1])


class Subject:
    """What is tested. Give `env_id`, `domain` and `reset`; the rest is optional."""

    env_id: str | None = None
    domain: Mapping[str, Dimension] = {}
    max_steps: int | None = None
    """The episode's length, where it is not the environment's own."""
    reuse_env: bool = False
    """True saves making an environment for each episode. `reset` must then clear all state."""
    default_cases: int = 1000
    bundled_agent: str | None = None

    def make_env(self, **env_args: Any) -> gym.Env:
        return gym.make(
            str(self.env_id), max_episode_steps=self.max_steps, disable_env_checker=True, **env_args
        )

    def reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        """Reset `env` with `seed`, put it in the state `case`, and return the first observation."""
        raise NotImplementedError

    def failure(self, episode: Episode) -> str | bool | None:
        """Why the episode is a failure, or None for a pass."""
        return "terminated" if episode.terminated else None

    def margin(self, episode: Episode) -> float | None:
        """How near the episode came to failing; lower is nearer."""
        return None

    def behaviour(self, episode: Episode) -> tuple[float, float] | None:
        """Two measures of how the agent behaved, for `map-elites`. None counts its actions."""
        return None

    def is_valid(self, case: dict[str, Any]) -> bool:
        """False drops a generated case as impossible."""
        return True
