"""Guided testing: PRT explores, while two searches follow up on what its cases reveal."""

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators.base import Learner, Proposal
from prt_ray.generators.corners import Corners
from prt_ray.generators.guided.descent import Descent
from prt_ray.generators.guided.spread import Spread
from prt_ray.generators.guided.visited import VisitedCases
from prt_ray.generators.prt import Prt
from prt_ray.records import FAIL, Outcome

# The largest share of follow-ups. PRT gives the rest, so a misleading margin only delays a failure.
MOST_GUIDED = 0.85


class Guided(Learner):
    """Takes each case from `Spread`, else from `Descent`, else from the campaign's `explorer`."""

    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        explorer = Corners if campaign.explorer == "corners" else Prt
        self._explorer = explorer(domain, campaign)
        self._random = np.random.default_rng([campaign.seed, 1])  # apart from PRT's stream
        self._visited = VisitedCases(domain, self._random)
        self._spread = Spread(self._visited, self._random)
        self._lag = campaign.lag
        self._descent = self._new_descent(earlier_stalls=0)

    def propose(self) -> Proposal:
        """The note is the search that made the proposal, or None for the explorer."""
        proposal = self._follow_up() or Proposal(self._explorer.place(self._explorer.draw(1))[0])
        self._visited.visit(proposal.point)
        return proposal

    def learn(self, proposal: Proposal, outcome: Outcome) -> None:
        point, search = proposal.point, proposal.note
        if self._visited.is_near_copy(point[None])[0]:
            return
        if outcome.verdict == FAIL:
            self._visited.add_failure(point)
            self._spread.add_tries()
            if search in (None, self._descent):
                self._descent = self._new_descent(earlier_stalls=0)
        elif search in (None, self._descent):
            self._descent.learn(point, outcome, is_own=search is not None)
            if self._descent.has_stalled:
                self._descent = self._new_descent(self._descent.earlier_stalls + 1)

    def _follow_up(self) -> Proposal | None:
        if self._random.random() < MOST_GUIDED:
            for search in (self._spread, self._descent):
                if (point := search.propose()) is not None:
                    return Proposal(point, note=search)
        return None

    def _new_descent(self, earlier_stalls: int) -> Descent:
        return Descent(self._visited, self._random, self._lag, earlier_stalls)
