"""Adaptive importance sampling, for the failure rate under uniform cases of the box."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators import MOST_WEIGHT_SHARE
from prt_ray.generators.base import Learner, Proposal
from prt_ray.generators.importance import fitting
from prt_ray.generators.importance.densities import Density, Mixture
from prt_ray.generators.importance.earlier import EarlierImportance
from prt_ray.generators.importance.regions import Found, Regions
from prt_ray.generators.importance.shares import Shares, by_part
from prt_ray.generators.importance.support import Audit, Failure, Support
from prt_ray.generators.importance.weighting import (
    PLENTY_OF_WEIGHT,
    UNIFORM_SHARE,
    Judged,
    WeightedLearner,
)
from prt_ray.generators.rounds import MEMORY
from prt_ray.records import FAIL, Outcome

LONGEST_MEMORY, REMEMBERED_VALUES = 8 * MEMORY, 2**20
"""A faint region needs all of its few failures. The second limit bounds the cost of a fit."""
LONGEST_LEARNING = 3000
"""This many results after the first failure, cases count even if some region is not measured."""
CALM_RESULTS = 600
"""Cases count sooner once every failure has had support for this many results."""
FEWEST_COUNTED = 1000
"""Until this many cases have counted, their summed weight says little."""


class Effort(NamedTuple):
    """How hard failures are followed up."""

    leads: int
    """How many at a time."""
    cases: int
    """For each."""
    share: float
    """Of the mixture."""


FOR_UNSUPPORTED = Effort(leads=6, cases=150, share=0.2)
FOR_HEAVIEST = Effort(leads=2, cases=30, share=0.08)
"""A heavy failure at a region's edge may have another cause, which only a follow-up shows."""


def importance(domain: Domain, campaign: Campaign) -> Learner:
    """The campaign's sampler."""
    return (Importance if campaign.follow_up else EarlierImportance)(domain, campaign)


class Importance(WeightedLearner):
    """Gives every region of failures a share of the cases, and follows up what fits no region."""

    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        super().__init__(domain, campaign)
        memory = np.clip(REMEMBERED_VALUES // len(domain), MEMORY, LONGEST_MEMORY)
        self.results = deque(maxlen=int(memory))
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
            *(region.span for region in regions),
            None,
        ]
        parts = [part or self._unfitted for part in fitted]
        phases = Shares(np.array([part is not None for part in fitted]), regions, self._is_few)
        estimating = phases.estimating(judged, self._weight_of_failures)
        support = self._support(parts, estimating, regions)
        self._audit.begin_round(support, partial(self._explain, judged))

        if self._is_estimating:
            shares = estimating
        else:
            shares = phases.learning() if failed.any() else phases.seeking()
        leads, effort = self._leads()
        if leads:
            for lead in leads:
                lead.follow_ups += (
                    (1 - UNIFORM_SHARE) * effort.share * self._round_size / len(leads)
                )
            parts[-1] = fitting.follow_ups(np.array([lead.draw.point for lead in leads]))
            shares = (1 - effort.share) * shares + by_part(follow_up=effort.share)
        return Mixture(parts, shares)

    def _explain(self, judged: Judged, failures: np.ndarray) -> np.ndarray:
        """Which of `failures` lie in a known region or, in few dimensions, among other failures."""
        is_explained = self._regions.explain(failures)
        if self._is_few and not is_explained.all():
            is_explained[~is_explained] = fitting.have_failing_neighbours(
                failures[~is_explained], judged.points, judged.failed
            )
        return is_explained

    def _support(self, parts: list[Density], shares: np.ndarray, regions: list[Found]) -> Support:
        if self._is_few:  # Even the cases that seek cover the space round each failure.
            counts = by_part(
                uniform=1, faces=1, corners=1, kernels=1, measuring=1, fringe=1, span=1
            )
        else:
            is_measured = [region.is_measured for region in regions]
            counts = by_part(uniform=1, measuring=is_measured, fringe=is_measured, span=is_measured)
        shares = by_part(uniform=UNIFORM_SHARE) + (1 - UNIFORM_SHARE) * counts * shares
        used = np.flatnonzero(shares)
        mixture = Mixture([parts[index] for index in used], shares[used])
        return Support(mixture, shares.sum(), uniform_share=shares[0])

    def _leads(self) -> tuple[list[Failure], Effort]:
        """The failures to follow up: unsupported ones that nothing explains, else the heaviest."""
        most = self._audit.most_weight
        if self._audit.counted_cases <= FEWEST_COUNTED:
            expected = self._weight_of_failures * max(1, LONGEST_LEARNING / max(self.learnt, 1))
            most = MOST_WEIGHT_SHARE * expected
        if unsupported := self._audit.heavier_than(most):
            self._last_doubt = self.learnt
        # In few dimensions follow-ups also widen a patch of failures that kernels cover badly.
        unexplained = [lead for lead in unsupported if self._is_few or not lead.is_explained]
        if (leads := _still_due(unexplained, FOR_UNSUPPORTED)) or not self._is_estimating:
            return leads, FOR_UNSUPPORTED
        return _still_due(self._audit.heavier_than(0), FOR_HEAVIEST), FOR_HEAVIEST

    def _lack_support(self, points: np.ndarray) -> np.ndarray:
        return self._box.holds(points) & self._audit.lack_support(points)


def _still_due(failures: list[Failure], effort: Effort) -> list[Failure]:
    return [failure for failure in failures if failure.follow_ups < effort.cases][: effort.leads]
