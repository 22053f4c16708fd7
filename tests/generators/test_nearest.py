"""`widen`, distances, and the search for the nearest failure."""

import math

import numpy as np
import pytest
from formulas import box, play
from hypothesis import given
from hypothesis import strategies as st

from prt_ray import Categorical, Integer, Real
from prt_ray.domain import Domain, Seed

MIXED = Domain(
    {
        "mass": Real(0.5, 2, nominal=1, limits=(0.1, math.inf)),
        "push": Real(0, 1, nominal=0),
        "delay": Integer(0, 2, nominal=0, limits=(0, 7)),
        "road": Categorical(["dry", "wet", "ice"]),
        "seed": Seed(),
    }
)


def test_widen_keeps_to_limits_and_leaves_choices_and_seeds():
    wide = Domain.from_json(MIXED.widened(4).to_json())
    ranges = [(d.low, d.high) for d in list(wide.dimensions.values())[:3]]
    assert ranges == [(0.1, 5), (0, 4), (0, 7)]
    assert wide.to_json()[3:] == MIXED.to_json()[3:]
    assert np.array_equal(wide.nominal, MIXED.nominal)
    cases = np.array([[1, 0, 0, 2, 9], [0.25, 1, 0, 0, 0], [2, 0.5, 1, 0, 0], [1.5, 0, 5, 0, 0]])
    assert wide.distances(cases).tolist() == [0, 1.5, 1, 2.5]


@given(low=st.floats(-1e3, 1e3), span=st.floats(1e-3, 1e3), widen=st.floats(1, 50))
def test_the_box_is_at_distance_one_exactly_however_it_is_widened(low, span, widen):
    domain = Domain({"a": Real(low, low + span)})
    wide = domain.widened(widen)
    assert wide.distances(np.array([[low], [low + span]])).tolist() == [1, 1]
    assert domain.distances(np.array([[low + span * (1 + 5e-7)]])).tolist() == [1]
    assert wide.distances(wide.from_unit(np.array([[0.0], [1.0]]))) == pytest.approx([widen] * 2)


NORMAL = np.random.default_rng(5).normal(size=16)
CENTRE = np.array([0.6, -0.5, 0.3, 0.0, 0.7])


@pytest.mark.parametrize(
    ("margin", "domain", "shows_margin", "truth"),
    [
        (lambda x: 1.3 - x @ NORMAL / abs(NORMAL).sum(), box(16, 4), False, 1.3),
        (lambda x: 0.6 - min(x[3], -x[7], x[1]), box(10), False, 0.6),
        (lambda x: np.hypot(x[0] - 1.9, x[1] + 1) - 0.3, box(2, 4), False, 1.6),
        (lambda x: np.linalg.norm(x - CENTRE) - 0.1, box(5), True, 0.6),
    ],
    ids=["half-space", "corner", "disc", "ball that only the margin reveals"],
)
def test_it_comes_within_a_tenth_of_the_nearest_failure(margin, domain, shows_margin, truth):
    played = play("nearest", domain, margin, 1200, shows_margin, lag=64)
    assert truth * 0.999 <= played.nearest < truth * 1.1


def test_a_margin_that_points_away_does_not_stop_it():
    def margin(x):
        return -1 if x[0] + x[1] + x[2] > 4.5 else 20 + x.sum()

    assert play("nearest", box(6, 4), margin, 800, True, lag=32).nearest < 1.65


def test_it_finds_the_gentlest_failure_among_whole_numbers_and_choices():
    def margin(x):
        return -1 if x[2] >= 3 and x[3] == 2 and x[0] < 0.6 else 1

    played = play("nearest", MIXED.widened(4), margin, 400, lag=16)
    assert played.nearest == 1.5
    assert played.values[:, 0].min() >= 0.1 and played.values[:, 2].max() <= 7


@pytest.mark.parametrize("domain", [box(3, 2), Domain({"c": Categorical([1, 2])})])
@pytest.mark.parametrize("margin", [-1, 1, math.nan])
def test_it_goes_on_when_every_case_fails_passes_or_breaks(domain, margin):
    played = play("nearest", domain, lambda x: margin, 150, lag=8)
    assert played.nearest == (0 if margin < 0 else math.inf)
    assert len(np.unique(played.values, axis=0)) >= (140 if len(domain) > 1 else 2)
