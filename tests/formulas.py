"""Playing a generator against a formula, with no subject."""

import math
from typing import NamedTuple

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain, Real
from prt_ray.generators.sources import History, generated
from prt_ray.records import ERROR, FAIL, PASS, Outcome


class Played(NamedTuple):
    values: np.ndarray
    verdicts: np.ndarray
    distances: np.ndarray
    weights: np.ndarray
    unmeasured: list
    """The failure that each case names, or None."""

    @property
    def nearest(self):
        return self.distances[self.verdicts == FAIL].min(initial=math.inf)


def box(dimensions, widen=1):
    return Domain({f"x{i}": Real(-1, 1) for i in range(dimensions)}).widened(widen)


def rows_of(source, margin, cases, shows_margin=False):
    """A case fails where `margin` of its values is negative, and is an error where it is NaN."""
    rows = []
    while source.next_id < cases:
        for case in source.take(1):
            value = float(margin(np.array(case.values)))
            outcome = Outcome(PASS, None, 1, 0.0, value if shows_margin else None)
            if value < 0:
                outcome = outcome._replace(verdict=FAIL, reason="failed")
            if math.isnan(value):
                outcome = Outcome(ERROR, "broke")
            source.tell(outcome)
            rows.append((case, outcome))
    return rows


def play(generator, domain, margin, cases, shows_margin=False, is_valid=None, **settings):
    source = generated(Campaign(generator=generator, **settings), domain, is_valid, History())
    rows = rows_of(source, margin, cases, shows_margin)
    values = np.array([case.values for case, _ in rows])
    verdicts = np.array([outcome.verdict for _, outcome in rows])
    weights = np.array([case.weight for case, _ in rows], float)
    unmeasured = [case.unmeasured for case, _ in rows]
    return Played(values, verdicts, domain.distances(values), weights, unmeasured)
