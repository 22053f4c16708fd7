"""The two kinds of generator. Both propose points of the unit cube, and neither runs one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.records import Outcome

if TYPE_CHECKING:
    from prt_ray.subjects.base import Episode, Subject

Summariser = Callable[["Subject", "Episode"], np.ndarray]


class Sampler(ABC):
    """Needs no results, so it can run any distance ahead of the rollouts."""

    @abstractmethod
    def __init__(self, domain: Domain, campaign: Campaign) -> None: ...

    @abstractmethod
    def draw(self, count: int) -> np.ndarray:
        """The next points. How the draws are split into calls changes nothing."""

    @abstractmethod
    def restore(self, history: np.ndarray) -> None:
        """Go on after `history`, the points drawn before, without drawing them again."""

    def place(self, points: np.ndarray) -> np.ndarray:
        """Where drawn points are played."""
        return points


class Proposal(NamedTuple):
    point: np.ndarray
    warmup: bool = False
    note: Any = None
    """Whatever the learner wants back with the result."""


class Learner(ABC):
    """Is told results in `case_id` order, at the campaign's lag. It resumes by hearing them again.

    It is never told of an invalid proposal.
    """

    summarise: Summariser | None = None
    """What it needs to know of a trajectory. This runs on the workers."""

    @abstractmethod
    def __init__(self, domain: Domain, campaign: Campaign) -> None: ...

    @abstractmethod
    def propose(self) -> Proposal: ...

    @abstractmethod
    def learn(self, proposal: Proposal, outcome: Outcome) -> None: ...
