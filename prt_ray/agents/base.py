"""What the rollout loops need from an agent."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

Policy = Callable[[Any], Any]
BatchPolicy = Callable[[np.ndarray], np.ndarray]


class Agent(ABC):
    description: str
    """A few words for people, such as "PPO with its normaliser"."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        """Hints for the user, in whole sentences. Loading and `check` add them."""

    def note(self, sentences: str) -> None:
        if sentences not in self.notes:
            self.notes.append(sentences)

    def wrap(self, env: gym.Env) -> gym.Env:
        """`env` inside the wrappers that the agent was trained with; `env` itself if none."""
        return env

    @abstractmethod
    def check(self, env: gym.Env) -> None:
        """Raise BadInput unless the agent fits `env`, which is already wrapped."""

    @abstractmethod
    def policy(self) -> Policy:
        """The deterministic policy for one episode, with a fresh memory."""

    def batch_policy(self, lanes: int) -> BatchPolicy | None:
        """A policy for 1 to `lanes` stacked observations, each row with the bits of `policy`.

        It keeps no memory, leaves its input alone, and returns a new array. None if the agent
        cannot be batched.
        """
        return None
