"""The loop that MDPFuzz and CureFuzz share: fill a corpus of passing cases, then mutate them.

The fuzzing papers call a corpus entry a "seed". Here that word means a random seed only.
"""

import logging
from abc import abstractmethod
from collections import deque
from typing import NamedTuple

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators.base import Learner, Proposal
from prt_ray.generators.baselines.mutation import Mutation
from prt_ray.records import PASS, Outcome

log = logging.getLogger(__name__)

PICKS = 100
RESULTS_PER_SLOT = 10
"""Filling the corpus stops after this many results for each slot, since few cases may pass."""


class CorpusEntry(NamedTuple):
    """A case that passed."""

    point: np.ndarray
    episode_return: float
    summary: np.ndarray


class Parent(NamedTuple):
    """The entry that a mutant was made from."""

    entry: CorpusEntry
    slot: int | None = None
    """None for a random case, which joins the corpus only if this mutant passes."""


class Evaluation(NamedTuple):
    """A fuzzer's opinion of a case: its input to the energy, and whether its states are new."""

    score: float
    is_novel: bool


class Fuzzer(Learner):
    """Picks a corpus entry in proportion to its energy, and proposes a mutant of it.

    A passing mutant replaces its parent if its return is lower or its states are novel.
    A subclass defines novelty in `evaluate`, and energy in `energies`.
    """

    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        self._random, self._dimensions = np.random.default_rng(campaign.seed), len(domain)
        self._mutate = Mutation(domain, self._random)
        # The corpus has a fixed number of slots. One with no picks left is vacant.
        self._corpus: dict[int, CorpusEntry] = {}
        self._scores, self._returns = np.zeros((2, campaign.warmup))
        self._picks_left = np.zeros(campaign.warmup, int)
        self._candidates: deque[CorpusEntry] = deque()
        self._fill_budget = RESULTS_PER_SLOT * campaign.warmup
        self._is_warming_up = True

    @abstractmethod
    def evaluate(self, entry: CorpusEntry, neighbour: CorpusEntry) -> Evaluation:
        """Score `entry`, which is one mutation away from `neighbour`, and learn its states."""

    @abstractmethod
    def energies(self, scores: np.ndarray, returns: np.ndarray) -> np.ndarray:
        """A weight above zero for each entry. Entries are picked in proportion to these."""

    def propose(self) -> Proposal:
        occupied = np.flatnonzero(self._picks_left)
        if not self._fill_budget and not len(occupied):
            log.info("The fuzzer's corpus is empty, so it is filled again with random cases.")
            self._fill_budget = RESULTS_PER_SLOT * len(self._picks_left)
        if self._fill_budget:
            return self._propose_to_fill()
        bounds = np.cumsum(self.energies(self._scores[occupied], self._returns[occupied]))
        slot = int(occupied[np.searchsorted(bounds, self._random.random() * bounds[-1])])
        self._picks_left[slot] -= 1
        entry = self._corpus[slot]
        return Proposal(self._mutate(entry.point), note=Parent(entry, slot))

    def learn(self, proposal: Proposal, outcome: Outcome) -> None:
        if outcome.verdict == PASS:
            assert outcome.episode_return is not None
            entry = CorpusEntry(proposal.point, outcome.episode_return, outcome.summary)
            match proposal.note:
                case None:
                    self._candidates.append(entry)
                case Parent(parent, None):
                    self._add_candidate(parent, entry)
                case Parent(parent, int(slot)):
                    self._replace_if_better(parent, entry, slot)
        if self._fill_budget:
            self._fill_budget = 0 if self._picks_left.all() else self._fill_budget - 1
            if not self._fill_budget and not self._picks_left.all():
                log.info(
                    "Few cases pass, so the fuzzer goes on with %d of %d corpus entries.",
                    np.count_nonzero(self._picks_left),
                    len(self._picks_left),
                )
        if not self._fill_budget:
            self._is_warming_up = False
            self._candidates.clear()

    def _propose_to_fill(self) -> Proposal:
        """A mutant of a random case that has passed, or else a new random case."""
        if not self._candidates:
            return Proposal(self._random.random(self._dimensions), self._is_warming_up)
        candidate = self._candidates.popleft()
        return Proposal(self._mutate(candidate.point), self._is_warming_up, Parent(candidate))

    def _add_candidate(self, candidate: CorpusEntry, mutant: CorpusEntry) -> None:
        if self._fill_budget and not self._picks_left.all():
            vacant = int(self._picks_left.argmin())
            self._store(candidate, vacant, self.evaluate(candidate, mutant).score)

    def _replace_if_better(self, parent: CorpusEntry, mutant: CorpusEntry, slot: int) -> None:
        score, is_novel = self.evaluate(mutant, parent)
        # At a lag over one a sibling may hold the slot by now. Only a lower return replaces that.
        current = self._corpus[slot]
        if mutant.episode_return < current.episode_return or (is_novel and current is parent):
            self._store(mutant, slot, score)

    def _store(self, entry: CorpusEntry, slot: int, score: float) -> None:
        self._corpus[slot], self._picks_left[slot] = entry, PICKS
        self._scores[slot], self._returns[slot] = score, entry.episode_return
