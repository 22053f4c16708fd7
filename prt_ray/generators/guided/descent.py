"""The search from passing cases down to a failure."""

from typing import NamedTuple

import numpy as np

from prt_ray.generators.guided.surrogate import Surrogate
from prt_ray.generators.guided.visited import VisitedCases
from prt_ray.records import Outcome

FEWEST_CASES = 3
MEMORY = 48
ALWAYS_KEPT = 16  # The latest cases, however safe, or the surrogate would propose them again.
CANDIDATES = 48
MEAN_PARENT_RANK = 3
STEPS = (0.02, 1.0)
EXPLORATION = (1.0, 8.0)
PATIENCE = 32

Safety = tuple[int, float]


class RankedCase(NamedTuple):
    point: np.ndarray
    safety: Safety


class Descent:
    """One attempt to minimise the margin. It ignores earlier cases, so may find another minimum.

    `earlier_stalls` counts the attempts in a row that stalled before it.
    """

    def __init__(
        self, visited: VisitedCases, random: np.random.Generator, lag: int, earlier_stalls: int
    ) -> None:
        self.earlier_stalls = earlier_stalls
        self._visited, self._random = visited, random
        self._patience = PATIENCE + visited.dimensions + lag
        self._since_best = 0
        self._cases: list[RankedCase] = []

    @property
    def has_stalled(self) -> bool:
        return self._since_best >= self._patience

    def learn(self, point: np.ndarray, outcome: Outcome, is_own: bool) -> None:
        self._since_best += is_own
        safety = _safety(outcome)
        if all(safety < case.safety for case in self._cases):
            self._since_best = 0
        self._cases.append(RankedCase(point, safety))
        if len(self._cases) > MEMORY:
            del self._cases[max(range(MEMORY - ALWAYS_KEPT), key=lambda i: self._cases[i].safety)]

    def propose(self) -> np.ndarray | None:
        """The most promising mutant of the best cases. The noisier the ranks, the oftener None."""
        cases = sorted(self._cases, key=lambda case: case.safety)
        if len(cases) < FEWEST_CASES or cases[0].safety == cases[-1].safety:
            return None
        # A signal can be smooth and still lead nowhere, so the share falls while nothing improves.
        share = (1 - self._since_best / self._patience) / (1 + self.earlier_stalls)
        needed_confidence = self._random.random() / share
        if needed_confidence >= 1:
            return None
        points = np.array([case.point for case in cases])
        surrogate = Surrogate(points, _ranks([case.safety for case in cases]))
        if surrogate.confidence <= needed_confidence:
            return None
        ranks = self._random.geometric(1 / MEAN_PARENT_RANK, CANDIDATES).clip(max=len(cases))
        mutants = self._visited.mutants(points[ranks - 1], *STEPS)
        if not len(mutants):
            return None
        mean, deviation = surrogate.predict(mutants, np.array(self._visited.latest), self._random)
        exploration = np.exp(self._random.uniform(*np.log(EXPLORATION)))
        return mutants[np.argmin(mean - exploration * deviation)]


def _safety(outcome: Outcome) -> Safety:
    """Lower is nearer to failing. A return is never compared with a margin."""
    if outcome.margin is not None:
        return 0, outcome.margin
    if outcome.episode_return is not None:
        return 1, outcome.episode_return
    return 2, 0.0  # Left out, a region of errors would stay unknown, and so look promising.


def _ranks(ordered: list[Safety]) -> np.ndarray:
    """From 0 to 1, with ties sharing their mean."""
    first = {value: rank for rank, value in reversed(list(enumerate(ordered)))}
    last = {value: rank for rank, value in enumerate(ordered)}
    return np.array([first[value] + last[value] + 1 for value in ordered]) / (2 * len(ordered))
