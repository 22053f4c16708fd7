"""MAP-Elites (Mazouni et al., AST 2024): mutate the lowest-return case of each behaviour."""

from dataclasses import dataclass

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators.base import Learner, Proposal
from prt_ray.generators.baselines.behaviour import behaviour
from prt_ray.generators.baselines.mutation import Mutation
from prt_ray.records import Outcome

SURVEY = 100
BINS = 20


@dataclass
class Cell:
    lowest_return: float
    elites: list[np.ndarray]
    """All cases with that return. Ties are the rule where every pass scores the same."""


class MapElites(Learner):
    summarise = staticmethod(behaviour)

    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        self._random, self._dimensions = np.random.default_rng(campaign.seed), len(domain)
        self._mutate = Mutation(domain, self._random)
        self._survey: list[tuple[np.ndarray, Outcome]] = []
        self._cells: dict[tuple[int, ...], Cell] = {}

    def propose(self) -> Proposal:
        if not self._cells:
            return Proposal(self._random.random(self._dimensions))
        elites = list(self._cells.values())[self._random.integers(len(self._cells))].elites
        return Proposal(self._mutate(elites[self._random.integers(len(elites))]))

    def learn(self, proposal: Proposal, outcome: Outcome) -> None:
        if not outcome.was_judged:
            return
        if self._cells:
            self._file(proposal.point, outcome)
            return
        self._survey.append((proposal.point, outcome))
        if len(self._survey) == SURVEY:
            self._lay_grid()

    def _lay_grid(self) -> None:
        measures = np.array([outcome.summary for _, outcome in self._survey], float)
        low, high = measures.min(axis=0), measures.max(axis=0)
        # A measure that has not varied yet may later, in either direction.
        slack = np.where(low == high, 0.5, 0.0)
        # Only inner edges, so the outer cells take whatever lies beyond the survey's range.
        self._edges = np.linspace(low - slack, high + slack, BINS + 1)[1:-1]
        for point, outcome in self._survey:
            self._file(point, outcome)

    def _file(self, point: np.ndarray, outcome: Outcome) -> None:
        assert outcome.episode_return is not None
        place = tuple((outcome.summary >= self._edges).sum(axis=0).tolist())
        cell = self._cells.get(place)
        if cell is None or outcome.episode_return < cell.lowest_return:
            self._cells[place] = Cell(outcome.episode_return, [point])
        elif outcome.episode_return == cell.lowest_return:
            cell.elites.append(point)
