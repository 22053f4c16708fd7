"""A learner that plans many cases at a time, so that fitting a model costs little for each."""

from abc import abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators.base import Learner, Proposal
from prt_ray.records import Outcome

MEMORY = 2048
"""Plans use only this many of the latest results, which bounds the cost of a case."""
SMALLEST_ROUND, LARGEST_ROUND = 32, 512
FEW_DIMENSIONS = 6
"""Up to here the corners are soon all played, and nearby cases tell more than a model."""


class RoundLearner(Learner):
    """Subclasses give `plan`, and read the latest judged cases from `results`."""

    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        self.random, self.dimensions = np.random.default_rng(campaign.seed), len(domain)
        self.results: deque[tuple[Any, Outcome]] = deque(maxlen=MEMORY)
        """Each with its proposal's note."""
        self.learnt = 0
        self._round: Iterator[Proposal] = iter(())

    @abstractmethod
    def plan(self, size: int) -> Iterable[Proposal]:
        """The next round: at least one proposal, and about `size`."""

    def propose(self) -> Proposal:
        while (proposal := next(self._round, None)) is None:
            size = np.clip(
                max(self.learnt // 16, self.dimensions // 2), SMALLEST_ROUND, LARGEST_ROUND
            )
            # Linear algebra rounds differently on more threads, and a resumed run must repeat it.
            with _thread_pools().limit(limits=1, user_api="blas"):
                self._round = iter(self.plan(int(size)))
        return proposal

    def learn(self, proposal: Proposal, outcome: Outcome) -> None:
        self.learnt += 1
        if outcome.was_judged:
            self.results.append((proposal.note, outcome))


def safety(outcomes: list[Outcome]) -> np.ndarray:
    """Each margin, or each return if no case has a margin. Lower is nearer to failing."""
    values = [outcome.margin for outcome in outcomes]
    if all(value is None for value in values):
        values = [outcome.episode_return for outcome in outcomes]
    return np.array([np.inf if value is None else value for value in values])


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
