"""The search for the failure that lies nearest to the nominal case."""

from collections import deque
from typing import NamedTuple

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators.base import Proposal
from prt_ray.generators.nearest.moves import Guesses, log_uniform, mutants, scattered
from prt_ray.generators.nearest.offsets import Offsets
from prt_ray.generators.rounds import FEW_DIMENSIONS, MEMORY, RoundLearner, safety
from prt_ray.records import FAIL, Outcome

PARENTS = 24
GAINS = (0.002, 0.25)
"""How much nearer than the nearest failure a case is played."""
MODEL_SHARE = 0.7
EVEN_SHARE = 0.8
"""Of the random cases in few dimensions, where an even cover finds a small region sooner."""
FIRST_CORNER_SHARE = 0.7
"""Until a case fails. In many dimensions, only the furthest corners get beyond a distant plane."""

Batch = tuple[np.ndarray, np.ndarray]
"""Offsets, and the radius that each is clipped to."""


class Note(NamedTuple):
    offsets: np.ndarray
    follows_margin: bool


class Nearest(RoundLearner):
    """Divides each round between known failures, low margins and random cases."""

    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        super().__init__(domain, campaign)
        self._space = Offsets(domain)
        self._of_failures = Guesses(self._space, self.random)
        self._of_margins = Guesses(self._space, self.random)
        self._failures: list[tuple[float, np.ndarray]] = []
        self._patience = 100 + 20 * len(domain) + 2 * campaign.lag
        self._last_gain = (0, np.inf)
        self._margin_misses = 0
        self._cover = None
        if len(domain) <= FEW_DIMENSIONS:
            from scipy.stats import qmc  # It is slow to import.

            self._cover = qmc.Halton(len(domain), rng=self.random)
        self._proposed: deque[bytes] = deque(maxlen=4 * MEMORY)

    def learn(self, proposal: Proposal, outcome: Outcome) -> None:
        super().learn(proposal, outcome)
        offsets, follows_margin = proposal.note
        self._margin_misses += follows_margin
        if outcome.verdict == FAIL:
            distance = float(self._space.distances(offsets))
            self._failures.append((distance, offsets))
            self._failures = sorted(self._failures, key=lambda failure: failure[0])[:PARENTS]
            if distance < 0.98 * self._last_gain[1]:
                self._last_gain = (self.learnt, distance)
                if follows_margin:
                    self._margin_misses = 0

    def plan(self, size: int) -> list[Proposal]:
        # If even the nominal case fails, there is nothing nearer to seek.
        nearest = self._failures[0][0] if self._failures else 0.0
        unguided = 0.08 + 0.5 * self._stall**2 if nearest else 1.0
        margin_share = unguided * 0.6 / (1 + (self._margin_misses / self._patience) ** 2)
        counts = self.random.multinomial(
            size, [1 - unguided, margin_share, unguided - margin_share]
        )
        offsets = np.array([note.offsets for note, _ in self.results])
        guided = self._follow_failures(counts[0], offsets, nearest)
        by_margin = self._follow_margins(counts[1], offsets, nearest)
        others = self._explore(counts[2] + (0 if by_margin else counts[1]), nearest)
        first = [] if self._proposed else [(self._space.of_nominal[None], np.zeros(1))]
        proposals = [
            Proposal(point, note=Note(own, batches is by_margin))
            for batches in (first, guided, by_margin, [others])
            for batch in batches
            for own, point in zip(*self._space.cases(*batch), strict=True)
        ]
        return self._new_ones(proposals) or proposals

    @property
    def _stall(self) -> float:
        """From 0 just after a clearly nearer failure, to 1 long after it."""
        return min((self.learnt - self._last_gain[0]) / self._patience, 1)

    def _radii(self, count: int, nearest: float) -> np.ndarray:
        if not nearest:
            return np.full(count, self._space.reach)
        return nearest * (1 - log_uniform(self.random, *GAINS, count))

    def _explore(self, count: int, nearest: float) -> Batch:
        radii = self._radii(count, nearest)
        if nearest:  # Another region may reach nearer, and yet be easy to hit only further out.
            further = log_uniform(self.random, self._space.reach, nearest, count)
            radii = np.where(
                self.random.random(count) < 0.4, np.sqrt(further * self._space.reach), radii
            )
        even = self.random.binomial(count, EVEN_SHARE) if self._cover else 0
        shrunk = radii[even:]
        shrunk *= np.where(
            self.random.random(len(shrunk)) < 0.6, 1, self.random.uniform(0.1, 1, len(shrunk))
        )
        points = scattered(self._space, len(shrunk), self.random)
        if not (nearest or self._cover):
            is_corner = self.random.random(count) < FIRST_CORNER_SHARE
            radii[is_corner] = self._space.reach
            points[is_corner] = np.where(self._space.is_free, points, points.round())[is_corner]
        if self._cover:
            points = np.concatenate([self._cover.random(even), points])
        low, high = (
            self._space.within(end, radii) for end in (self._space.lowest, self._space.highest)
        )
        return low + points * (high - low), radii

    def _follow_failures(self, count: int, offsets: np.ndarray, nearest: float) -> list[Batch]:
        if not count:
            return []
        radii, guessed = self._radii(count, nearest), self.random.binomial(count, MODEL_SHARE)
        parents = np.array([own for _, own in self._failures])
        children = mutants(self._space, parents, radii[guessed:], self.random)
        failed = np.array([outcome.verdict == FAIL for _, outcome in self.results])
        self._of_failures.fit(offsets, failed, nearest)
        guesses, edges = self._of_failures.draw(guessed, 4 - 3 * self._stall**2)
        # A case at the model's edge teaches it most, but only a nearer one can set a record.
        # With no edge in reach, the model knows too little, and failures are easier further out.
        further = log_uniform(self.random, nearest, self._space.reach, guessed)
        teaching = np.where(np.isfinite(edges), edges, further)
        teaches = self.random.random(guessed) < 0.5
        edges = np.where(teaches, teaching, np.minimum(edges, radii[:guessed]))
        return [(guesses, edges), (children, radii[guessed:])]

    def _follow_margins(self, count: int, offsets: np.ndarray, nearest: float) -> list[Batch]:
        """Empty unless the margins of the nearer passes differ."""
        if not (count and self.results):
            return []
        limit = nearest or self._space.reach
        outcomes = [outcome for _, outcome in self.results]
        has_passed = np.array([outcome.verdict != FAIL for outcome in outcomes])
        is_kept = has_passed & (self._space.distances(offsets) <= limit)
        offsets, margins = offsets[is_kept], safety(outcomes)[is_kept]
        if len(margins) < 16 or not limit or margins.min() == margins.max():
            return []
        order = np.argsort(margins, kind="stable")
        is_low = margins < margins[order[len(order) // 5]]
        is_low |= margins == margins.min()
        self._of_margins.fit(offsets, is_low, limit)
        radii, guessed = self._radii(count, nearest), count // 2
        children = mutants(self._space, offsets[order[:8]], radii[guessed:], self.random)
        return [(self._of_margins.draw(guessed)[0], radii[:guessed]), (children, radii[guessed:])]

    def _new_ones(self, proposals: list[Proposal]) -> list[Proposal]:
        seen, new = set(self._proposed), []
        for proposal in proposals:
            if (key := proposal.point.tobytes()) not in seen:
                seen.add(key)
                self._proposed.append(key)
                new.append(proposal)
        return new
