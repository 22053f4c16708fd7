"""The two kinds of built-in generator. Both propose points of the unit cube, and play none.

Each is built from a domain and a campaign, and draws all its randomness from the campaign's seed.
Its domain holds no `Seed` dimension: `sources` draws those.
"""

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
    """A generator that needs no results, so any number of its cases can be played at once."""

    @abstractmethod
    def __init__(self, domain: Domain, campaign: Campaign) -> None: ...

    @abstractmethod
    def draw(self, count: int) -> np.ndarray:
        """The next `count` points, one a row. How draws are split into calls changes nothing."""

    @abstractmethod
    def restore(self, history: np.ndarray) -> None:
        """Continue after `history`, the points that `draw` gave in an earlier process."""

    def place(self, points: np.ndarray) -> np.ndarray:
        """Map drawn points to the points that are played. A run stores the drawn ones."""
        return points


class Proposal(NamedTuple):
    """One point that a learner wants played."""

    point: np.ndarray
    warmup: bool = False
    """Whether it only prepares the method, so that a study does not count it."""
    note: Any = None
    """Anything that the learner wants back with the result."""
    weight: float | None = None
    """For a failure rate: the density of uniform cases at the point, over the learner's own."""
    unmeasured: int | None = None
    """As in `Case`."""


class Learner(ABC):
    """A generator that chooses cases from the results of earlier ones.

    Before it proposes case i, it has learnt the results of cases 0 to i − lag, in order. It gets no
    result for a proposal that the subject's `is_valid` rejects. It saves no state: a run resumes by
    repeating every call, so the same calls must always give the same proposals.
    """

    summarise: Summariser | None = None
    """Runs on the workers after each episode, and its array comes back as `outcome.summary`."""

    @abstractmethod
    def __init__(self, domain: Domain, campaign: Campaign) -> None: ...

    @abstractmethod
    def propose(self) -> Proposal:
        """The next point to play."""

    @abstractmethod
    def learn(self, proposal: Proposal, outcome: Outcome) -> None:
        """Take the result of an earlier proposal. It may be an error or a time-out."""

    def reject(self) -> None:  # noqa: B027
        """Take note that the latest proposal is invalid, and that the next replaces it."""
