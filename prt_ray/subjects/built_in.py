"""What prt-ray's own subjects offer beyond the public interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np

from prt_ray import commands
from prt_ray.agents import Agent
from prt_ray.campaign.code import Code
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.errors import BadInput
from prt_ray.records import Outcome
from prt_ray.subjects.base import Episode, Subject
from prt_ray.subjects.lanes import LanePlan, Lanes
from prt_ray.subjects.vary.variable import Variable

if TYPE_CHECKING:
    from prt_ray.subjects.vary.conditions import Conditions

MakeEnv = Callable[[], gym.Env]

STARTS_DRAWN = 500
"""So many uniform starts come within about half a percent of the ends of their range."""


class Play(Protocol):
    """Plays a trial episode with the campaign's agent. The `env_args` go to `make_env`.

    `is_over` sees the environment after each step. If it is given, it alone ends the episode.
    """

    def __call__(
        self,
        conditions: "Conditions",
        is_over: Callable[[gym.Env], bool] | None = None,
        **env_args: Any,
    ) -> Episode: ...


class Remedy(NamedTuple):
    """What a diagnosis found, in sentences, and any settings that mend the campaign."""

    said: str
    settings: list[str]

    def notice(self, run: object) -> str:
        """For the user of `run`, with the command that tries the settings."""
        if not self.settings:
            return self.said
        return (
            f"{self.said} This run keeps your settings. If the training's configuration agrees, "
            "put the change in the campaign's file, or launch with it:\n"
            f"  {commands.relaunch(run, self.settings)}"
        )


class Diagnosis(ABC):
    """Rounds of trial episodes that seek what is wrong with a campaign.

    The driver has one that asks for each round, and each worker has one that plays its requests.
    """

    @property
    @abstractmethod
    def activity(self) -> str:
        """What the user is waiting for."""

    @abstractmethod
    def next_requests(self) -> np.ndarray:
        """The values of the next round's episodes. It is empty after the last round."""

    @abstractmethod
    def play(self, play: Play, request: list[float]) -> Sequence[float]:
        """Play one request, and return the summary of its outcome."""

    @abstractmethod
    def add(self, outcomes: list[Outcome]) -> None:
        """Take the outcomes of the last round."""

    @abstractmethod
    def remedy(self) -> Remedy:
        """What all the rounds have found."""


class BuiltInSubject(Subject):
    """A subject that takes its form from the campaign, and may bring lanes of its own.

    Once configured it notes nothing on itself, so one instance serves every lane. `cartpole.py` is
    a short example.
    """

    code: Code
    """The files that travel with the campaign. It is set before `configure`."""
    fails_when: str
    """Completes "A case fails if …"."""
    fails_only_by_termination = False
    """If so, a campaign whose environment never terminates is refused."""
    width: float | None = None
    """The half-width of the box, if one number gives it. The setting `width` changes it."""
    takes_width = False
    env_bytes = 0
    """The memory of one environment, where that is enough to limit the number of lanes."""
    variables: Mapping[str, Variable] = {}
    """Keys of [vary] that `reset` applies itself. They arrive in its case."""
    probe_steps: int | None = 100
    """How much of each trial episode shows that its lanes are faithful; None for all of it."""

    set_up_advice: str | None = None
    """What to check if the control goes badly, where the usual advice does not apply."""
    seed_decides: str | None = None
    """What the one seed of all cases decides, where that is part of the subject's definition."""

    def configure(self, campaign: Campaign, make_env: MakeEnv) -> None:
        """Set whatever depends on the campaign, such as the domain."""

    def own_reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        """Start as the environment does by itself. `case` is the nominal one."""
        return env.reset(seed=seed)[0]

    def drawn_case(self, env: Any, seed: int | None) -> tuple[Any, list[float]] | None:
        """Reset `env`, and return the observation and the case that stands for the start it drew.

        None if the subject's cases do not stand for starts of the environment.
        """
        return None

    def own_range(self, env: Any) -> tuple[np.ndarray, np.ndarray] | None:
        """The lowest and highest cases that the environment's own reset draws. It spoils `env`."""
        if not self.drawn_case(env, 0):
            return None
        drawn = [found[1] for _ in range(STARTS_DRAWN) if (found := self.drawn_case(env, None))]
        return np.min(drawn, axis=0), np.max(drawn, axis=0)

    def earlier_fault(self, env: Any) -> str | None:
        """Why releases before 0.3.0 gave wrong results in `env`, if they did."""
        return None

    def fast_lanes(self, campaign: Campaign) -> Iterator[Callable[[LanePlan], Lanes]]:
        """Lanes that can play `campaign`, fastest first. Each is checked before it is used."""
        return iter(())

    def misfit(self, agent: Agent, error: BadInput) -> BadInput:
        """The message for an agent whose `check` raised `error` in this subject's environment."""
        return error

    def trial_notes(self, play: Play, nominal: "Conditions", domain: Domain) -> Iterator[str]:
        """What the user should know before the campaign, from any episodes that it plays."""
        return iter(())

    def needs_diagnosis(self, notes: list[str]) -> bool:
        """Whether a run's notes tell of a failed trial that `diagnosis` may explain."""
        return False

    def diagnosis(self, nominal: "Conditions", domain: Domain) -> Diagnosis:
        raise NotImplementedError


def own_variables(subject: Subject) -> Mapping[str, Variable]:
    return subject.variables if isinstance(subject, BuiltInSubject) else {}
