"""G-Model (Li et al., ASE 2023): cases drawn from a diffusion model, tuned round by round."""

from collections.abc import Iterator

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators.base import Learner, Proposal
from prt_ray.generators.baselines.diffusion import Diffusion
from prt_ray.records import Outcome

FIRST_UNIFORM, FIRST_BATCHES, FIRST_RATE = 1000, 600, 5e-3
ROUND = 50
ROUND_UNIFORM, ROUND_BATCHES, ROUND_RATE = 100, 25, 3e-4


class GModel(Learner):
    """Samples 50 cases a round, then tunes the model on them and on 100 uniform ones.

    As in the PRT paper's artifact, results do not steer it. The original adds a term to its loss
    for the novelty of each case's final state.
    """

    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        self._random, self._dimensions = np.random.default_rng(campaign.seed), len(domain)
        self._model = Diffusion(len(domain), self._random)
        self._model.train(self._uniform(FIRST_UNIFORM), FIRST_BATCHES, FIRST_RATE)
        self._played: list[np.ndarray] = []
        self._points = self._rounds()

    def propose(self) -> Proposal:
        return Proposal(next(self._points))

    def learn(self, proposal: Proposal, outcome: Outcome) -> None:
        if outcome.was_judged:
            self._played.append(proposal.point)

    def _rounds(self) -> Iterator[np.ndarray]:
        while True:
            yield from np.clip(self._model.sample(ROUND), 0.0, 1.0)
            points = np.vstack([*self._played, self._uniform(ROUND_UNIFORM)])
            self._model.train(points, ROUND_BATCHES, ROUND_RATE)
            self._played.clear()

    def _uniform(self, count: int) -> np.ndarray:
        return self._random.random((count, self._dimensions))
