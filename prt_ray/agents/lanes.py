"""The policies of many episodes side by side, each with the bits that it has alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

Policy = Callable[[Any], Any]
BatchPolicy = Callable[[np.ndarray], np.ndarray]


class LanePolicy(ABC):
    """Acts for the episodes in numbered lanes. It leaves its input alone."""

    def start(self, lane: int) -> None:  # noqa: B027
        """A new episode begins in `lane`, with a fresh memory."""

    @abstractmethod
    def act(self, live: np.ndarray, observations: np.ndarray) -> np.ndarray:
        """A new array of actions. `observations` has a row for each of the lanes `live`."""


class WithoutMemory(LanePolicy):
    def __init__(self, policy: BatchPolicy) -> None:
        self._policy = policy

    def act(self, live: np.ndarray, observations: np.ndarray) -> np.ndarray:
        return self._policy(observations)


class OneForEach(LanePolicy):
    """For an agent that cannot be batched: each episode has its ordinary policy."""

    def __init__(self, new_policy: Callable[[], Policy]) -> None:
        self._new_policy = new_policy
        self._policies: dict[int, Policy] = {}

    def start(self, lane: int) -> None:
        self._policies[lane] = self._new_policy()

    def act(self, live: np.ndarray, observations: np.ndarray) -> np.ndarray:
        # Copies, since a policy may keep its input, and may reuse its output.
        rows = zip(live.tolist(), observations, strict=True)
        return np.array([np.array(self._policies[lane](row.copy())) for lane, row in rows])
