"""Importance sampling, on formulas whose failure rates are known."""

import math
import zlib

import numpy as np
import pytest
from formulas import box, play
from scipy import stats
from scipy.special import ndtr, ndtri

from prt_ray import Categorical, Integer, Real
from prt_ray.domain import Domain
from prt_ray.generators.importance import densities, fitting
from prt_ray.records import FAIL


def estimate(played):
    """The estimate and its standard error."""
    terms = (played.weights * (played.verdicts == FAIL))[~np.isnan(played.weights)]
    return terms.mean(), terms.std() / len(terms) ** 0.5


def normal(x):
    return ndtri((x + 1) / 2)


MIXED = Domain({"a": Real(0, 1, nominal=0), "n": Integer(0, 9), "c": Categorical([1, 2, 3, 4])})


@pytest.mark.parametrize(
    ("margin", "domain", "shows_margin", "truth"),
    [
        (lambda x: 12.5 - abs(normal(x).prod()), box(2), False, 8.0e-7),
        (lambda x: 4 - normal(x).sum() / 10**0.5, box(10), False, ndtr(-4)),
        (lambda x: np.hypot(x[0] - 0.4, x[1]) - 0.02, box(2), True, math.pi * 1e-4),
        (lambda x: 0.9 - min(x[0], -x[3], x[4]), box(6, 3), False, 0.05**3),
        (lambda x: -int(x[0] > 0.95 and x[1] >= 9 and x[2] == 2), MIXED.widened(2), False, 1 / 800),
    ],
    ids=[
        "four modes",
        "half-space",
        "disc",
        "corner of a widened box",
        "whole numbers and choices",
    ],
)
def test_it_estimates_a_rare_rate(margin, domain, shows_margin, truth):
    played = play("importance", domain, margin, 2500, shows_margin, lag=32)
    mean, error = estimate(played)
    assert abs(mean - truth) < 3.5 * error < truth
    weighted = ~np.isnan(played.weights)
    assert played.weights[weighted].max() <= 5
    assert played.distances[weighted].max() <= 1


def test_opposite_regions_in_many_dimensions_are_both_measured():
    def margin(x):
        return 3.4 - abs(x[:4].sum())

    played = play("importance", box(24), margin, 4000, lag=32)
    for side in (-1, 1):
        one_side = played._replace(weights=played.weights * (side * played.values[:, 0] > 0))
        mean, error = estimate(one_side)
        assert abs(mean - 0.3**4 / 24) < 3.5 * error < mean / 2
    assert played.unmeasured[-1] in (None, 3999)


def test_a_lone_failure_is_followed_up_with_a_few_dimensions_drawn_anew():
    lone = []

    def margin(x):
        if abs(x).max() < 0.95 and not lone:
            lone.append(x)
            return -1
        return 1

    played = play("importance", box(20), margin, 4000, lag=8)
    kept = (abs(played.values - lone[0]) < 0.17).sum(axis=1)
    assert 30 < ((kept > 14) & (kept < 20)).sum() < 200
    assert set(played.unmeasured[-100:]) == set(np.flatnonzero(played.verdicts == FAIL))


@pytest.mark.parametrize("edge", [0.97, 1.3], ids=["barely inside", "only outside"])
@pytest.mark.parametrize("dimensions", [3, 12])
def test_failures_beyond_the_box_spoil_no_density(dimensions, edge):
    with np.errstate(invalid="raise", divide="raise"):
        played = play("importance", box(dimensions, 3), lambda x: edge - x[0], 1500, lag=16)
    assert (played.verdicts == FAIL).sum() > 50
    if edge > 1:
        assert np.isnan(played.weights).all() and not set(played.unmeasured[-1:]) - {None, 1499}
    else:
        mean, error = estimate(played)
        assert abs(mean - 0.015) < 3.5 * error


def test_a_case_names_itself_by_its_own_id_although_invalid_ones_were_drawn():
    played = play("importance", box(8), lambda x: 1, 100, False, lambda case: case["x0"] > 0)
    assert played.unmeasured == list(range(100))


def test_every_fifth_case_is_uniform_among_valid_ones_and_the_rate_is_of_those():
    # Validity keeps a quarter of the box, and half of the failing corner.
    def is_valid(case):
        return case["x0"] > 0 and case["x2"] > 0

    played = play(
        "importance", box(3, 2), lambda x: 0.9 - min(x[:2]), 2500, False, is_valid, lag=32
    )
    mean, error = estimate(played)
    assert abs(mean - 0.1 * 0.05) < 3.5 * error < 0.002
    for column, (low, span) in zip(played.values[::5].T, [(0, 1), (-1, 2), (0, 1)], strict=True):
        assert stats.kstest(column, "uniform", (low, span)).pvalue > 0.001


def test_scattered_failures_bring_it_back_to_nearly_uniform_cases():
    played = play("importance", box(3), lambda x: zlib.crc32(x.tobytes()) % 25 - 0.5, 2000, lag=32)
    mean, error = estimate(played)
    assert abs(mean - 0.04) < 3.5 * error
    assert error < 1.5 * (0.04 * 0.96 / 2000) ** 0.5


@pytest.mark.parametrize("margin", [1, math.nan])
def test_no_case_has_a_weight_until_a_failure_is_found(margin):
    assert np.isnan(play("importance", box(2, 2), lambda x: margin, 300, lag=8).weights).all()


@pytest.mark.parametrize(
    "density",
    [
        densities.Histograms.alike(2, densities.TOWARDS_FACES),
        densities.Histograms.alike(2, densities.TOWARDS_CORNERS),
        densities.Kernels(np.array([[2.0, -1.0], [0.0, 0.5]]), np.array([0.3, 0.8])),
        fitting.follow_ups(np.array([[0.99, 0.3], [0.5, 0.0]])),
        fitting.span_of(np.array([[0.88, 0.0], [0.9, 0.5], [0.95, 1.0]])),
    ],
)
def test_each_density_is_that_of_its_own_draws(density):
    mixture = densities.Mixture([density, densities.Uniform(2)], np.array([0.7, 0.3]))
    points = mixture.draw(40_000, np.random.default_rng(0))
    weights = 1 / mixture.at(points)
    assert weights.mean() == pytest.approx(1, abs=0.03)
    assert (weights * (points[:, 0] > 0.9)).mean() == pytest.approx(0.1, abs=0.006)
