"""The interface of lanes: many episodes side by side, stepped together."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from prt_ray.subjects.base import Episode


class Lanes(ABC):
    width: int
    observations: np.ndarray
    """What the agent sees now, one row a lane."""

    @abstractmethod
    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None: ...

    @abstractmethod
    def step(self, live: np.ndarray, actions: np.ndarray) -> list[int]:
        """Step the lanes `live`, and return those whose episodes ended."""

    @abstractmethod
    def episode(self, lane: int) -> Episode:
        """The episode that has just ended. Raises if it broke."""
