"""Adaptive importance sampling, for the failure rate under uniform cases of the box."""

from collections import deque
from collections.abc import Iterator
from itertools import compress

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators import MOST_WEIGHT_SHARE
from prt_ray.generators.base import Learner, Proposal
from prt_ray.generators.importance import fitting
from prt_ray.generators.importance.densities import Density, Mixture, Redraws
from prt_ray.generators.importance.earlier import EarlierImportance
from prt_ray.generators.importance.regions import Found, Regions
from prt_ray.generators.importance.shares import Shares, by_part, rarity
from prt_ray.generators.importance.support import Audit, Failure, Support
from prt_ray.generators.importance.weighting import (
    PLENTY_OF_WEIGHT,
    UNIFORM_SHARE,
    Judged,
    WeightedLearner,
)
from prt_ray.generators.rounds import FEW_DIMENSIONS, MEMORY
from prt_ray.records import FAIL, Outcome

LONGEST_MEMORY, REMEMBERED_VALUES = 8 * MEMORY, 2**20
"""A faint region needs all of its few failures. The second limit bounds the cost of a fit."""
LONGEST_LEARNING = 3000
"""This many results after the first failure, cases count even if some region is not measured."""
CALM_RESULTS = 600
"""Cases count sooner once every failure has had support for this many results."""
FEWEST_COUNTED = 1000
"""Until this many cases have counted, their summed weight says little."""
LEADS, FOLLOW_UPS = 6, 150
"""How many failures are followed up at a time, and how many cases each gets."""
REACHES = (0.015, 0.08)
"""How far a follow-up moves the dimensions that it keeps, as a share of their range."""


def importance(domain: Domain, campaign: Campaign) -> Learner:
    """The campaign's sampler."""
    return (Importance if campaign.follow_up else EarlierImportance)(domain, campaign)


class Importance(WeightedLearner):
    """Gives every region of failures a share of the cases, and follows up what fits no region."""

    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        super().__init__(domain, campaign)
        memory = np.clip(REMEMBERED_VALUES // len(domain), MEMORY, LONGEST_MEMORY)
        self.results = deque(maxlen=int(memory))
        self._is_few = len(domain) <= FEW_DIMENSIONS
        self._regions, self._audit = Regions(len(domain)), Audit()
        self._proposed = self._last_doubt = self._round_size = 0

    def propose(self) -> Proposal:
        proposal, case_id = super().propose(), self._proposed
        self._proposed += 1
        if self._audit.unmeasured is not None:
            return proposal._replace(unmeasured=self._audit.unmeasured)
        return proposal._replace(unmeasured=case_id if proposal.note.lacks_support else None)

    def reject(self) -> None:
        super().reject()
        self._proposed -= 1

    def learn(self, proposal: Proposal, outcome: Outcome) -> None:
        case_id, draw = self.learnt, proposal.note
        super().learn(proposal, outcome)
        if outcome.verdict == FAIL and self._box.holds(draw.point):
            self._audit.add(Failure(case_id, draw, is_counted=proposal.weight is not None))
            if draw.lacks_support and self._audit.unmeasured is None:
                self._audit.unmeasured = case_id

    def plan(self, size: int) -> Iterator[Proposal]:
        self._round_size = size
        proposals = super().plan(size)
        if self._is_estimating:
            self._audit.count_round(size)
        return proposals

    def _has_learnt_enough(self) -> bool:
        """A region that is found after cases start to count is missing from the early ones."""
        return super()._has_learnt_enough() and (
            self._is_few
            or self._weight_of_failures >= PLENTY_OF_WEIGHT
            or self.learnt - self._last_doubt >= CALM_RESULTS
            or self.learnt - self._first_failure >= LONGEST_LEARNING
        )

    def _mixture(self, judged: Judged) -> Mixture:
        _, points, weights, failed = judged
        self._regions.fit(points, failed, weights)
        regions = self._regions.found
        self._knows_a_region = any(region.is_known for region in regions)
        fitted: list[Density | None] = [
            self._uniform,
            *self._outward,
            self._near_low_margins(judged),
            *fitting.near_failures(points, failed, weights, self.random),
            *(region.learning for region in regions),
            *(region.measuring for region in regions),
            *(region.fringe for region in regions),
            None,
        ]
        parts = [part or self._unfitted for part in fitted]
        phases = Shares(np.array([part is not None for part in fitted]), regions, self._is_few)
        estimating = phases.estimating(judged, self._weight_of_failures)
        self._audit.begin_round(self._support(parts, estimating, regions))

        if self._is_estimating:
            shares, for_leads = estimating, 0.15 * rarity(self._weight_of_failures)
        else:
            shares, for_leads = phases.learning() if failed.any() else phases.seeking(), 0.2
        if leads := self._leads():
            for_leads *= min(1, 2 * len(leads) / LEADS)
            parts[-1] = self._follow_up(leads, for_leads)
            shares = (1 - for_leads) * shares + by_part(follow_up=for_leads)
        return Mixture(parts, shares)

    def _support(self, parts: list[Density], shares: np.ndarray, regions: list[Found]) -> Support:
        if self._is_few:  # Even the cases that seek cover the space round each failure.
            counts = by_part(uniform=1, faces=1, corners=1, kernels=1, measuring=1, fringe=1)
        else:
            is_measured = [region.is_measured for region in regions]
            counts = by_part(uniform=1, measuring=is_measured, fringe=is_measured)
        shares = by_part(uniform=UNIFORM_SHARE) + (1 - UNIFORM_SHARE) * counts * shares
        used = np.flatnonzero(shares)
        return Support(Mixture([parts[index] for index in used], shares[used]), shares.sum())

    def _leads(self) -> list[Failure]:
        """The unsupported failures that no known region explains, and that still have cases due."""
        most = self._audit.most_weight
        if self._audit.counted_cases <= FEWEST_COUNTED:
            expected = self._weight_of_failures * max(1, LONGEST_LEARNING / max(self.learnt, 1))
            most = MOST_WEIGHT_SHARE * expected
        if unsupported := self._audit.heavier_than(most):
            self._last_doubt = self.learnt
        leads = [failure for failure in unsupported if failure.follow_ups < FOLLOW_UPS]
        if leads and self._knows_a_region and not self._is_few:
            is_explained = self._regions.explain(np.array([lead.draw.point for lead in leads]))
            leads = list(compress(leads, ~is_explained))
        return leads[:LEADS]

    def _follow_up(self, leads: list[Failure], share: float) -> Density:
        """Cases near the leads. Those that fail again show which dimensions matter."""
        for lead in leads:
            lead.follow_ups += (1 - UNIFORM_SHARE) * share * self._round_size / len(leads)
        centres = np.array([lead.draw.point for lead in leads])
        return Mixture([Redraws(centres, reach) for reach in REACHES], np.ones(len(REACHES)))

    def _lack_support(self, points: np.ndarray) -> np.ndarray:
        return self._box.holds(points) & self._audit.lack_support(points)
