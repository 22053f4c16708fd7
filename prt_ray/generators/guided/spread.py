"""The search from known failures to different ones."""

import numpy as np

from prt_ray.domain import NEAR_COPY
from prt_ray.generators.guided.visited import VisitedCases, distances

TRIES_PER_FAILURE = 24
MOST_TRIES = 10 * TRIES_PER_FAILURE
PARENTS = 128
CANDIDATES = 8
STEPS = (2 * NEAR_COPY, 6 * NEAR_COPY)  # Shorter ones find more failures, but more alike.


class Spread:
    """Mutates known failures. Each new failure adds tries, so it stops once it finds no more."""

    def __init__(self, visited: VisitedCases, random: np.random.Generator) -> None:
        self._visited, self._random = visited, random
        self._tries = 0

    def add_tries(self) -> None:
        self._tries = min(self._tries + TRIES_PER_FAILURE, MOST_TRIES)

    def propose(self) -> np.ndarray | None:
        if not self._tries:
            return None
        self._tries -= 1
        parents = self._random.choice(self._visited.failures[-PARENTS:], CANDIDATES)
        mutants = self._visited.mutants(parents, *STEPS)
        # A case that is still being played may turn out to be a failure.
        is_apart = distances(mutants, np.array(self._visited.latest)).min(axis=1) > NEAR_COPY
        return next(iter(mutants[is_apart]), None)
