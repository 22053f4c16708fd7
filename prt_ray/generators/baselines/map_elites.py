"""MAP-Elites (Mazouni et al., AST 2024): mutate the lowest-return case of each behaviour."""

from dataclasses import dataclass, field

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators.base import Learner, Proposal
from prt_ray.generators.baselines.behaviour import behaviour
from prt_ray.generators.baselines.mutation import Mutation
from prt_ray.records import Outcome

INITIAL_CASES = 100
BINS = 20


@dataclass
class Elites:
    """The cases with the lowest return in one cell. Where every pass scores the same, many tie."""

    episode_return: float
    points: list[np.ndarray] = field(default_factory=list)


class MapElites(Learner):
    """Starts with random cases, then mutates an elite of a random occupied behaviour cell.

    The random cases set a 20 × 20 grid. Behaviour beyond their range goes to its outer cells, as
    in the code of Mazouni et al.
    """

    summarise = staticmethod(behaviour)

    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        self._random, self._dimensions = np.random.default_rng(campaign.seed), len(domain)
        self._mutate = Mutation(domain, self._random)
        self._initial: list[tuple[np.ndarray, Outcome]] = []
        self._archive: list[Elites] = []
        self._by_cell: dict[tuple[float, ...], Elites] = {}

    def propose(self) -> Proposal:
        if not self._archive:
            return Proposal(self._random.random(self._dimensions))
        points = self._archive[self._random.integers(len(self._archive))].points
        return Proposal(self._mutate(points[self._random.integers(len(points))]))

    def learn(self, proposal: Proposal, outcome: Outcome) -> None:
        if not outcome.was_judged:
            return
        if self._archive:
            self._add(proposal.point, outcome, self._cell(outcome.summary, is_initial=False))
            return
        self._initial.append((proposal.point, outcome))
        if len(self._initial) == INITIAL_CASES:
            self._start_archive()

    def _start_archive(self) -> None:
        measures = np.array([outcome.summary for _, outcome in self._initial], float)
        low, high = measures.min(axis=0), measures.max(axis=0)
        # A measure that has not varied yet may later, in either direction.
        slack = np.where(low == high, 0.5, 0.0)
        self._edges = np.linspace(low - slack, high + slack, BINS + 1)
        for point, outcome in self._initial:
            self._add(point, outcome, self._cell(outcome.summary, is_initial=True))

    def _cell(self, measures: np.ndarray, is_initial: bool) -> np.ndarray:
        return (measures >= self._edges[1:-1]).sum(axis=0)

    def _add(self, point: np.ndarray, outcome: Outcome, cell: np.ndarray) -> None:
        assert outcome.episode_return is not None
        key = tuple(cell.tolist())
        if key not in self._by_cell:
            self._by_cell[key] = Elites(outcome.episode_return)
            self._archive.append(self._by_cell[key])
        elites = self._by_cell[key]
        if outcome.episode_return < elites.episode_return:
            elites.episode_return, elites.points = outcome.episode_return, [point]
        elif outcome.episode_return == elites.episode_return:
            elites.points.append(point)


class UnboundedMapElites(MapElites):
    """MAP-Elites with the cells of the PRT paper's artifact.

    Only the initial cases go on the grid. A later case's cell is its summed offset from all 21
    edges, so those cells are 1/21 of the measure's own unit wide, and there is no outermost one.
    """

    def _cell(self, measures: np.ndarray, is_initial: bool) -> np.ndarray:
        if is_initial:
            return (measures >= self._edges[1:]).sum(axis=0)
        return np.trunc((measures - self._edges).sum(axis=0) - 1)
