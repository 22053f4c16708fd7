"""The guided generator, on landscapes whose failures are known."""

import random

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Categorical, Domain, Integer, Real
from prt_ray.generators.guided.surrogate import Surrogate
from prt_ray.generators.sources import History, generated
from prt_ray.records import ERROR, FAIL, PASS, Outcome

SQUARE = Domain.unit_cube(2)


def played(landscape, domain=SQUARE, cases=1000, is_valid=None, **settings):
    """Yield each case's values and whether it failed."""
    campaign = Campaign(**{"generator": "guided"} | settings)
    source = generated(campaign, domain, is_valid, History())
    for _ in range(cases):
        (case,) = source.take(1)
        source.tell(outcome := landscape(np.array(case.values)))
        yield case.values, outcome.verdict == FAIL


def cost(landscape, repeats=8, **settings):
    """The mean number of cases up to the first failure, or to the end of the budget."""

    def once(seed):
        for count, (_, failed) in enumerate(played(landscape, seed=seed, **settings), 1):
            if failed:
                return count
        return count

    return np.mean([once(seed) for seed in range(repeats)])


def failures(landscape, **settings):
    return np.array([values for values, failed in played(landscape, **settings) if failed])


def distinct(points):
    """How many points lie further than 0.1, root mean square, from every earlier one."""
    is_near = cdist(points, points) <= 0.1 * np.sqrt(points.shape[1])
    return int((~np.tril(is_near, -1).any(axis=1)).sum())


def share_from_prt(landscape, cases):
    """How much of the run's second half is PRT's own sequence."""
    from_prt = {tuple(values) for values, _ in played(landscape, cases=cases, generator="prt")}
    is_from_prt = [tuple(values) in from_prt for values, _ in played(landscape, cases=cases)]
    return np.mean(is_from_prt[cases // 2 :])


def judged(margin):
    return Outcome(FAIL if margin < 0 else PASS, episode_return=0.0, margin=float(margin))


def pit(point):
    return judged(np.linalg.norm(point - [0.3, 0.62]) - 0.02)


def noise(point):
    return random.Random(point.tobytes()).random()


@pytest.mark.parametrize(("lag", "ratio"), [(1, 0.2), (8, 0.2), (64, 0.5)])
def test_it_follows_a_margin_to_a_failure_sooner_than_prt(lag, ratio):
    assert cost(pit, lag=lag) < ratio * cost(pit, generator="prt")


def test_it_follows_the_return_where_there_is_no_margin():
    def by_return(point):
        return Outcome(pit(point).verdict, episode_return=pit(point).margin)

    assert list(played(by_return, cases=60)) == list(played(pit, cases=60))
    assert cost(by_return) < 60


@pytest.mark.parametrize("outcome", [judged(1.0), Outcome(ERROR)])
def test_without_a_signal_it_is_prt(outcome):
    settings = {"domain": Domain({"a": Real(0, 1, prior="middle"), "b": Real(0, 1)}), "cases": 100}
    guided = played(lambda point: outcome, **settings)
    assert list(guided) == list(played(lambda point: outcome, generator="prt", **settings))


def test_it_falls_back_to_prt_on_noise():
    assert share_from_prt(lambda point: judged(noise(point)), cases=400) > 1 / 1.2


def test_it_gives_up_on_a_valley_that_holds_no_failure():
    assert share_from_prt(lambda point: judged(pit(point).margin + 1), cases=1000) > 0.7


def test_the_surrogate_trusts_a_slope_and_not_the_same_ranks_shuffled():
    stream = np.random.default_rng(0)
    points = stream.random((40, 3))
    ranks = (points.sum(axis=1).argsort().argsort() + 0.5) / len(points)
    assert Surrogate(points, ranks).confidence > 0.99
    assert (
        np.median([Surrogate(points, stream.permutation(ranks)).confidence for _ in range(9)]) < 0.1
    )


def test_after_a_failure_it_finds_the_other_pits_and_not_copies():
    centres = np.array([[0.2, 0.2], [0.3, 0.8], [0.8, 0.4]])
    found = failures(lambda point: judged(cdist([point], centres).min() - 0.02), cases=400)
    assert distinct(found) == len(centres)
    assert len(found) <= 4 * len(centres)


def test_failures_alone_lead_it_to_distinct_ones_in_many_dimensions():
    def cliff(point):
        return Outcome(FAIL if point[:6].sum() > 4.5 else PASS, margin=noise(point))

    guided = failures(cliff, domain=Domain.unit_cube(47), cases=600)
    uniform = failures(cliff, domain=Domain.unit_cube(47), cases=600, generator="random")
    assert distinct(guided) > 5 * len(uniform) > 0
    assert distinct(guided) > 0.95 * len(guided)


def test_it_does_not_spend_its_cases_on_one_discrete_case():
    domain = Domain({"a": Integer(0, 19), "b": Integer(0, 19), "c": Categorical([0, 1, 2])})
    cases = [values for values, _ in played(lambda case: judged(case.sum()), domain, cases=100)]
    assert [0, 0, 0] in cases
    assert len(np.unique(cases, axis=0)) > 90


def test_it_finds_a_failure_beside_invalid_cases_and_errors():
    def troubled(point):
        return Outcome(ERROR) if point[1] > 0.7 else pit(point)

    assert cost(troubled, is_valid=lambda case: case["0"] > 0.27) < 100
