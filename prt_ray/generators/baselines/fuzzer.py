"""The loop that MDPFuzz and CureFuzz share: stock a corpus of seeds, then pick and mutate them."""

from abc import abstractmethod
from collections import deque
from typing import NamedTuple

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators.base import Learner, Proposal
from prt_ray.generators.baselines.mutation import Mutation
from prt_ray.records import PASS, Outcome

PICKS = 100
PATIENCE = 10
"""Stocking ends after this many results for each seed wanted, since few cases may pass."""


class CorpusEntry(NamedTuple):
    """A case that passed."""

    point: np.ndarray
    episode_return: float
    summary: np.ndarray


class Parent(NamedTuple):
    seed: CorpusEntry
    slot: int | None = None
    """None for a random case that is still on trial."""


class Appraisal(NamedTuple):
    score: float
    is_novel: bool


class Fuzzer(Learner):
    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        self._random, self._dimensions = np.random.default_rng(campaign.seed), len(domain)
        self._mutate = Mutation(domain, self._random)
        # The corpus has a fixed number of slots. One with no picks left is vacant.
        self._seeds: dict[int, CorpusEntry] = {}
        self._scores, self._returns = np.zeros((2, campaign.warmup))
        self._picks_left = np.zeros(campaign.warmup, int)
        self._on_trial: deque[CorpusEntry] = deque()
        self._stocking_left = PATIENCE * campaign.warmup
        self._is_warming_up = True

    @abstractmethod
    def appraise(self, seed: CorpusEntry, relative: CorpusEntry) -> Appraisal:
        """Judge `seed`, which is one mutation away from `relative`, and learn its states."""

    @abstractmethod
    def energies(self, scores: np.ndarray, returns: np.ndarray) -> np.ndarray:
        """Seeds are picked in proportion to these, which are all above zero."""

    def propose(self) -> Proposal:
        live = np.flatnonzero(self._picks_left)
        if not self._stocking_left and not len(live):
            self._stocking_left = PATIENCE * len(self._picks_left)
        if self._stocking_left:
            return self._stock()
        bounds = np.cumsum(self.energies(self._scores[live], self._returns[live]))
        slot = int(live[np.searchsorted(bounds, self._random.random() * bounds[-1])])
        self._picks_left[slot] -= 1
        return Proposal(self._mutate(self._seeds[slot].point), note=Parent(self._seeds[slot], slot))

    def learn(self, proposal: Proposal, outcome: Outcome) -> None:
        if outcome.verdict == PASS:
            assert outcome.episode_return is not None
            seed = CorpusEntry(proposal.point, outcome.episode_return, outcome.summary)
            match proposal.note:
                case None:
                    self._on_trial.append(seed)
                case Parent(parent, None):
                    self._admit(parent, seed)
                case Parent(parent, int(slot)):
                    self._succeed(parent, seed, slot)
        if self._stocking_left:
            self._stocking_left = 0 if self._picks_left.all() else self._stocking_left - 1
        if not self._stocking_left:
            self._is_warming_up = False
            self._on_trial.clear()

    def _stock(self) -> Proposal:
        """A random case, or the one mutant that completes a passing one's trial."""
        if not self._on_trial:
            return Proposal(self._random.random(self._dimensions), self._is_warming_up)
        seed = self._on_trial.popleft()
        return Proposal(self._mutate(seed.point), self._is_warming_up, Parent(seed))

    def _admit(self, seed: CorpusEntry, mutant: CorpusEntry) -> None:
        if self._stocking_left and not self._picks_left.all():
            self._place(seed, int(self._picks_left.argmin()), self.appraise(seed, mutant).score)

    def _succeed(self, parent: CorpusEntry, mutant: CorpusEntry, slot: int) -> None:
        score, is_novel = self.appraise(mutant, parent)
        # At a lag over one a sibling may hold the slot by now, and only a lower return ousts it.
        holder = self._seeds[slot]
        if mutant.episode_return < holder.episode_return or (is_novel and holder is parent):
            self._place(mutant, slot, score)

    def _place(self, seed: CorpusEntry, slot: int, score: float) -> None:
        self._seeds[slot], self._picks_left[slot] = seed, PICKS
        self._scores[slot], self._returns[slot] = score, seed.episode_return
