"""Drawing a round's cases from a mixture, and giving each its weight."""

import logging
from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators import UNIFORM_EVERY
from prt_ray.generators.base import Proposal
from prt_ray.generators.importance import fitting
from prt_ray.generators.importance.box import Box
from prt_ray.generators.importance.densities import (
    TINY,
    TOWARDS_CORNERS,
    TOWARDS_FACES,
    Density,
    Histograms,
    Mixture,
    Uniform,
)
from prt_ray.generators.logistic import FailureModel
from prt_ray.generators.rounds import FEW_DIMENSIONS, MEMORY, RoundLearner, safety
from prt_ray.records import FAIL, Outcome

UNIFORM_SHARE = 1 / UNIFORM_EVERY
PLENTY_OF_WEIGHT = 5
"""Once uniform cases would have found this many failures, the failures are not rare."""

logger = logging.getLogger(__name__)


class Draw(NamedTuple):
    point: np.ndarray
    """In the box's own unit cube."""
    weight: float
    """Zero if the point was moved outwards, since its density is then unknown."""
    densities: np.ndarray
    """Under each part of the mixture."""
    lacks_support: bool
    """Whether a failure here would show that the estimate misses a region."""


class Judged(NamedTuple):
    """The latest judged cases, one a row."""

    draws: list[Draw]
    points: np.ndarray
    weights: np.ndarray
    failed: np.ndarray


class WeightedLearner(RoundLearner):
    """Learns where failures lie, and from then on gives each case a weight.

    Every fifth case is uniform whatever was learnt. That bounds the weights, keeps the estimate
    unbiased where the model is wrong, and gives a bound on the rate that assumes nothing.
    """

    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        super().__init__(domain, campaign)
        self._lag, self._box = campaign.lag, Box(domain)
        self._uniform, self._unfitted = Uniform(len(domain)), Uniform(len(domain))
        self._outward = [
            Histograms.alike(len(domain), heights) for heights in (TOWARDS_FACES, TOWARDS_CORNERS)
        ]
        self._is_few = len(domain) <= FEW_DIMENSIONS
        self._of_margins = FailureModel(3, len(domain))
        self._failures = self._failures_inside = self._first_failure = 0
        self._weight_of_failures = 0.0
        self._is_estimating = self._knows_a_region = self._was_rejected = False
        self._uniform_cases = self._uniform_tries = 0

    def learn(self, proposal: Proposal, outcome: Outcome) -> None:
        super().learn(proposal, outcome)
        self._failures += outcome.verdict == FAIL
        if outcome.verdict == FAIL and proposal.note.weight:
            self._first_failure = self._first_failure or self.learnt
            self._failures_inside += 1
            self._weight_of_failures += proposal.note.weight

    def reject(self) -> None:
        self._was_rejected = True

    def plan(self, size: int) -> Iterator[Proposal]:
        if not self._is_estimating and self._has_learnt_enough():
            logger.info("After %d results, cases start to count for the rate.", self.learnt)
            self._is_estimating = True
        return self._round_of(self._mixture(self._judged()), size - size % UNIFORM_EVERY)

    def _has_learnt_enough(self) -> bool:
        """Cases from a poor mixture would nearly always add nothing, and now and then too much."""
        since_first = self.learnt - self._first_failure if self._failures_inside else 0
        enough = 30 if self._is_few else 60 + self.dimensions
        has_many = self._failures >= enough and self._failures_inside >= 30
        # Either a model or the kernels must describe the failures, and not only find some.
        weights = np.array([draw.weight for draw, got in self.results if got.verdict == FAIL])
        is_described = self._knows_a_region or weights.sum() ** 2 > 10 * (weights**2).sum()
        # The summed weights are how many failures uniform cases would have found by now.
        return (
            (has_many and is_described and since_first >= 200)
            or self._weight_of_failures >= PLENTY_OF_WEIGHT
            or (self._weight_of_failures >= 1 and since_first >= 200 + self._lag)
            # Following the failures finds few more, so there is no region to learn.
            or (since_first >= 300 + 2 * self._lag and self._failures < 0.03 * since_first)
            or since_first >= 1000 + 4 * self._lag
        )

    @abstractmethod
    def _mixture(self, judged: Judged) -> Mixture:
        """The next round's density. Each of its parts keeps its place from round to round."""

    def _lack_support(self, points: np.ndarray) -> np.ndarray:
        return np.zeros(len(points), bool)

    def _judged(self) -> Judged:
        draws: list[Draw] = [draw for draw, _ in self.results]
        return Judged(
            draws,
            np.array([draw.point for draw in draws]).reshape(-1, self.dimensions),
            np.array([draw.weight for draw in draws]),
            np.array([outcome.verdict == FAIL for _, outcome in self.results], bool),
        )

    def _near_low_margins(self, judged: Judged) -> Density | None:
        if self._is_estimating:
            return None
        kept = ~judged.failed & (judged.weights > 0)
        kept[:-MEMORY] = False
        margins = safety([outcome for _, outcome in self.results])
        return fitting.near_low_margins(self._of_margins, judged.points[kept], margins[kept])

    def _round_of(self, mixture: Mixture, size: int) -> Iterator[Proposal]:
        """`size` cases. Each is drawn again for as long as the source rejects it."""
        failures = [draw.point for draw, outcome in self.results if outcome.verdict == FAIL]
        stretch = 1.0 if self._is_estimating else self._box.stretch_for(np.array(failures))
        uniform = self._draws(self._uniform, mixture, size // UNIFORM_EVERY, 1.0)
        guided = self._draws(mixture, mixture, size - size // UNIFORM_EVERY, stretch)
        cases = tries = 0
        for index in range(size):
            is_uniform = index % UNIFORM_EVERY == 0
            self._uniform_cases += is_uniform
            cases += not is_uniform
            self._was_rejected = True
            while self._was_rejected:
                self._was_rejected = False
                self._uniform_tries += is_uniform
                tries += not is_uniform
                draw = next(uniform if is_uniform else guided)
                # Redrawing invalid cases raises a density by 1 over its share of valid ones. These
                # are unbiased estimates of the mixture's share, and of 1 over the uniform share.
                valid = (cases - 1) / (tries - 1) if tries > 1 else 1
                weight = draw.weight * (
                    1 if is_uniform else valid * self._uniform_tries / self._uniform_cases
                )
                point = self._box.in_domain(draw.point)
                yield Proposal(point, note=draw, weight=weight if self._is_estimating else None)

    def _draws(
        self, density: Density, mixture: Mixture, batch: int, stretch: float
    ) -> Iterator[Draw]:
        """Points from `density` without end, weighted as part of the whole round."""
        while True:
            points = density.draw(batch, self.random).clip(TINY, 1 - TINY)
            # A part that is not fitted yet has no share, and gets no credit for a failure.
            densities = mixture.each_at(points) * [
                part is not self._unfitted for part in mixture.parts
            ]
            mixed = (densities * mixture.shares).sum(axis=1)
            weights = 1 / (UNIFORM_SHARE + (1 - UNIFORM_SHARE) * mixed)
            if stretch > 1:
                moved = self.random.random(batch) < 0.7
                factors = stretch ** self.random.uniform(0.3, 1, moved.sum())
                points[moved], weights[moved] = self._box.stretched(points[moved], factors), 0
            lack_support = self._lack_support(points).tolist()
            yield from map(Draw, points, weights.tolist(), densities, lack_support)
