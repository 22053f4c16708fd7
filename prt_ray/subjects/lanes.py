"""Lanes: many episodes side by side, stepped together. A built-in subject brings its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.subjects.base import Episode, Subject

if TYPE_CHECKING:
    from prt_ray.subjects.vary.conditions import Conditions


class SimulationError(Exception):
    """The episode says nothing about the agent."""


class Lanes(ABC):
    """Up to `width` episodes at once. Each must have the bits that the plain loop gives it.

    The lockstep loop starts a case in each free lane, calls the policy once on `observations`,
    steps the live lanes, and collects each episode that has ended:

        lanes.start(0, case, max_steps)
        while not lanes.step(live, policy(lanes.observations[live])):
            pass
        episode = lanes.episode(0)
    """

    width: int
    observations: np.ndarray
    """What the agent sees now, one row a lane."""

    @abstractmethod
    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        """Begin an episode in `lane`, which keeps nothing of the one before."""

    @abstractmethod
    def step(self, live: np.ndarray, actions: np.ndarray) -> list[int]:
        """Step the lanes `live`, and return those whose episodes ended."""

    @abstractmethod
    def episode(self, lane: int) -> Episode:
        """The episode that has just ended. Raises if it broke."""

    @abstractmethod
    def subject(self, lane: int) -> Subject:
        """The subject that started the lane's episode, and so the one to judge it."""

    def seconds(self, lane: int) -> float:
        """The time that the lane's episode has taken, if lanes can differ much in that."""
        return 0.0


class LanePlan(NamedTuple):
    """What a subject's own lanes are built from."""

    subject: Subject
    make_env: Callable[[], gym.Env]
    conditions: Callable[[dict[str, Any]], "Conditions"]
    max_steps: int
    width: int
    """A suggestion, from how long an episode takes."""


def is_stock(campaign: Campaign) -> bool:
    """Whether the environment and its oracle are the subject's own, with nothing varied."""
    return not (campaign.env_args or campaign.vary or campaign.fail_when)


class ArrayLanes(Lanes):
    """Keeps the episodes in arrays, so that a step costs little Python for each.

    The lanes share one subject, so it must note nothing of a case on itself.
    """

    def __init__(self, plan: LanePlan, env: gym.Env | None = None) -> None:
        self._plan = plan
        self.env: Any = env or plan.make_env()
        observed: Any = self.env.observation_space
        acted: Any = self.env.action_space
        self.observations = np.zeros((self.width, *observed.shape), observed.dtype)
        length = (self.width, plan.max_steps + 1)
        self._all_observations = np.empty(length + observed.shape, observed.dtype)
        self._all_actions = np.empty(length + acted.shape, acted.dtype)
        self._action_form = acted.dtype, acted.shape
        self._rewards = np.empty(length)
        self._steps = np.zeros(self.width, int)
        self._limits = np.zeros(self.width, int)
        self._terminated = np.zeros(self.width, bool)
        self._cases: dict[int, dict[str, Any]] = {}

    @abstractmethod
    def advance(self, live: np.ndarray, actions: np.ndarray) -> tuple[Any, Any, Any]:
        """Step the simulator: the observations, rewards and terminations of the lanes `live`."""

    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        conditions = self._plan.conditions(case)
        first = self._plan.subject.reset(self.env, conditions.own, conditions.seed)
        self.observations[lane] = self._all_observations[lane, 0] = first
        self._cases[lane] = conditions.own | conditions.varied
        self._steps[lane], self._limits[lane] = 0, min(max_steps, self._plan.max_steps)

    def step(self, live: np.ndarray, actions: np.ndarray) -> list[int]:
        if (actions.dtype, actions.shape[1:]) != self._action_form:
            raise TypeError("these lanes take only actions of the space's own type and shape")
        observations, rewards, terminated = self.advance(live, actions)
        steps = self._steps[live]
        self._all_actions[live, steps], self._rewards[live, steps] = actions, rewards
        steps += 1
        self.observations[live] = self._all_observations[live, steps] = observations
        self._steps[live], self._terminated[live] = steps, terminated
        return live[terminated | (steps >= self._limits[live])].tolist()

    def episode(self, lane: int) -> Episode:
        steps = self._steps[lane]
        return Episode(
            self._cases[lane],
            self._all_observations[lane, : steps + 1],
            self._all_actions[lane, :steps],
            self._rewards[lane, :steps],
            bool(self._terminated[lane]),
            {},
            self.env,
        )

    def subject(self, lane: int) -> Subject:
        return self._plan.subject


class BareLanes(ArrayLanes):
    """An environment in each lane, stepped without Gymnasium's wrappers."""

    def __init__(self, plan: LanePlan) -> None:
        self.width = plan.width
        super().__init__(plan)
        self._envs: list[Any] = [None] * self.width

    def start(self, lane: int, case: dict[str, Any], max_steps: int) -> None:
        self.env = self._envs[lane] = self._envs[lane] or self._plan.make_env().unwrapped
        super().start(lane, case, max_steps)

    def advance(self, live: np.ndarray, actions: np.ndarray) -> tuple[Any, Any, Any]:
        envs = self._envs
        steps = [envs[i].step(action) for i, action in zip(live.tolist(), actions, strict=True)]
        observations, rewards, terminated, _, _ = zip(*steps, strict=True)
        return np.array(observations), np.array(rewards, float), np.array(terminated)

    def episode(self, lane: int) -> Episode:
        self.env = self._envs[lane]
        return super().episode(lane)
