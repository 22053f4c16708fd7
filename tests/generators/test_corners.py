"""The corners generator: which corners it plays, in what order, and what lies between them."""

import itertools
import math

import numpy as np
import pytest
from formulas import box, play
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import setup_of

from prt_ray import BadInput, Categorical, Integer, Real
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import MOMENT, Domain, Seed
from prt_ray.generators.corners.grid import Grid
from prt_ray.generators.sources import History, generated

SEEDS = st.integers(0, 2**63 - 1)
ROAD = ["dry", "wet", "ice"]
ENDS = [
    (Real(2, 6), [2, 6]),
    (Real(2, 6, prior="low"), [2]),
    (Real(2, 6, prior="high"), [6]),
    (Real(2, 6, prior="middle"), [4]),
    (Real(2, 6, prior=3), [3]),
    (Real(2, 6, prior=6), [6]),
    (Real(0, 6, nominal=0), [6]),
    (Real(2, 6, nominal=6), [2]),
    (Real(0, 6, nominal=6), [0, 6]),
    (Real(0, 6, nominal=0, prior="boundary"), [0, 6]),
    (Real(-1, 1).widened(3), [-3, 3]),
    (Real(0, 1, nominal=0.5, limits=(0, 9)).widened(3), [0, 2]),
    (Real(0, 360, unit="m"), [0, 360]),
    (Real(-math.pi, math.pi, prior="middle"), [0]),
    (Integer(0, 1), [0, 1]),
    (Integer(1, 5), [1, 5]),
    (Integer(1, 5, prior=2), [2]),
    (Integer(1, 5, prior="middle"), [3]),
    (Categorical(ROAD), [0, 1, 2]),
    (Categorical(ROAD, prior="wet"), [1]),
    (Categorical(["high", "medium", "low"], prior="low"), [2]),
    (Categorical([5, 1, 9, 3]), [1, 3, 5, 9]),
]
"""Dimensions, each with the values that it takes in corners."""
STEP, DIRECTION = Integer(50, 55, unit=MOMENT), Real(-math.pi, math.pi)


def domain_of(dimensions):
    return Domain({f"x{i}": dimension for i, dimension in enumerate(dimensions)})


def taken(domain, count, generator="corners", is_valid=None, earlier=(), batch=1000, **settings):
    """The cases after `earlier`, up to `count` in all."""
    campaign = Campaign(generator=generator, **settings)
    history = History(len(earlier), np.array([x for case in earlier for x in case.draws]))
    source, cases = generated(campaign, campaign.adjusted(domain), is_valid, history), []
    while source.next_id < count:
        cases += source.take(min(batch, count - source.next_id))
    return cases


def values(*arguments, **options):
    return np.array([case.values for case in taken(*arguments, **options)])


def corners(domain, count, **settings):
    return values(domain, 2 * count, block=20, **settings)[::2]


@pytest.mark.parametrize(("dimension", "ends"), ENDS, ids=repr)
def test_a_dimension_takes_its_ends(dimension, ends):
    found = corners(domain_of([dimension, Real(0, 1)]), 2 * len(ends))
    assert sorted(found.tolist()) == [[end, other] for end in ends for other in (0, 1)]


@given(st.lists(st.sampled_from(ENDS), min_size=1, max_size=4), SEEDS, st.sampled_from([None, 7]))
def test_each_corner_comes_once_and_all_other_cases_are_prts(chosen, seed, block):
    domain = domain_of([dimension for dimension, _ in chosen])
    every = sorted(itertools.product(*(ends for _, ends in chosen)))
    cases = values(domain, 2 * len(every) + 10, seed=seed, block=block)
    turns = np.arange(0, 2 * len(every), 2)
    assert sorted(map(tuple, cases[turns].tolist())) == every
    from_prt = values(domain, len(every) + 10, "prt", seed=seed, block=block)
    assert np.array_equal(np.delete(cases, turns, axis=0), from_prt)


@given(
    dimensions=st.lists(
        st.sampled_from([*(d for d, _ in ENDS), STEP, DIRECTION, Seed()]), max_size=5
    ),
    seed=SEEDS,
    block=st.sampled_from([None, 1, 7]),
    is_valid=st.sampled_from([None, lambda case: case["x0"] > 0.3]),
    stop=st.integers(0, 40),
    batch=st.integers(1, 9),
)
def test_neither_batches_nor_a_restart_change_a_case(
    dimensions, seed, block, is_valid, stop, batch
):
    domain = domain_of([Real(0, 1), *dimensions])
    options = {"seed": seed, "block": block, "is_valid": is_valid}
    whole = taken(domain, 50, **options)
    rest = taken(domain, 50, earlier=whole[:stop], batch=batch, **options)
    assert [case[:3] for case in rest] == [case[:3] for case in whole[stop:]]


@given(st.lists(st.integers(1, 12), max_size=7).filter(lambda s: math.prod(s) < 9999), SEEDS)
def test_a_grid_of_any_shape_gives_each_cell_once(sizes, seed):
    cells = Grid(sizes, np.random.default_rng(seed)).at(np.arange(math.prod(sizes)))
    assert sorted(map(tuple, cells.tolist())) == list(itertools.product(*map(range, sizes)))


@given(dimensions=st.integers(33, 64), seed=SEEDS, block=st.integers(0, 10**5))
def test_a_block_has_each_pattern_of_any_three_bounds_equally_often(dimensions, seed, block):
    grid = Grid([2] * dimensions, np.random.default_rng(seed))
    signs = 2.0 * grid.at(128 * block + np.arange(128)) - 1
    assert not (signs[::2] + signs[1::2]).any()
    assert np.array_equal(signs.T @ signs, 128 * np.eye(dimensions))
    assert not np.einsum("ni,nj,nk->ijk", signs[:, :4], signs, signs).any()


@pytest.mark.parametrize("seed", range(3))
def test_in_many_dimensions_no_corner_repeats_and_no_dimensions_are_tied(seed):
    signs = corners(box(47), 2048, seed=seed)
    assert set(signs.ravel()) == {-1, 1} and len(np.unique(signs, axis=0)) == 2048
    early = signs[:64].T @ signs[:64] / 64 - np.eye(47)
    assert abs(early).max() <= 0.5
    # Four dimensions that are tied in one block must come apart in later ones.
    pairs = np.array([signs[:, i] * signs[:, j] for i, j in itertools.combinations(range(47), 2)])
    assert (abs(np.triu(pairs @ pairs.T, 1)) == 2048).sum() < 20


def test_the_most_dimensions_that_a_domain_may_have():
    signs = corners(box(1000), 6)
    assert set(signs.ravel()) == {-1, 1} and not signs.sum(axis=0).any()


def test_every_choice_gets_its_turn_among_many_ranges():
    choices = [Categorical(list("abcdefg"[:size])) for size in (3, 3, 4, 5, 7)]
    found = corners(domain_of([*choices, *[Real(0, 1)] * 20]), 420)
    for column, dimension in zip(found.T, choices, strict=False):
        counts = np.bincount(column.astype(int))
        assert len(counts) == len(dimension.choices) and np.ptp(counts) <= 4
    assert len(np.unique(found[:9, :2], axis=0)) == 9


@pytest.mark.parametrize("settings", [{}, {"prior": "high"}, {"prior": "middle"}, {"widen": 2}])
def test_the_step_and_direction_of_a_push_stay_spread_out_and_keep_its_corners_new(settings):
    vary = {"start": False, "push": [0, 1], "push_step": [50, 69], "friction": [0.7, 1.3]}
    setup = setup_of("humanoid", vary=vary | {"seed": True}, generator="corners", **settings)
    source = generated(setup.campaign, setup.domain, None, History())
    found = np.array([case.values for case in source.take(800)])[::2]
    unit = dict(zip(setup.domain.names, setup.domain.to_unit(found).T, strict=True))
    assert set(unit["push"]) == {0.5 if settings.get("prior") == "middle" else 1}
    assert len(set(unit["friction"])) == (1 if "prior" in settings else 2)
    for name in ("push_step", "push_direction", "seed"):
        assert stats.kstest(unit[name], "uniform").statistic < 0.07
    assert len(set(unit["push_direction"])) == 400


@pytest.mark.parametrize(
    ("name", "dimension", "is_spread"),
    [
        ("angle", Real(-3.14, 3.14), True),
        ("angle", Real(0, math.tau, unit="rad").widened(2), True),
        ("heading", Integer(0, 359, unit="deg"), True),
        ("wind_direction", Real(0, 1), True),
        ("gust_step", Integer(0, 99), True),
        ("onset", Integer(0, 10**9, unit=MOMENT), True),
        ("angle", Real(-1.57, 1.57, unit="rad"), False),
        ("time_step", Real(0.01, 0.02), False),
        ("length", Real(0, 360, prior="boundary"), False),
    ],
)
def test_a_users_own_directions_and_moments_are_recognised(name, dimension, is_spread):
    others = {key: Real(0, 1) for key in ("gust", *"abcde")}
    found = corners(Domain({name: dimension} | others), 60)
    assert len(set(found[:, 0])) == (60 if is_spread else 2)


@pytest.mark.parametrize("prior", [None, "middle"])
def test_corners_end_when_each_has_met_every_step(prior):
    domain = domain_of([Real(0, 1), Real(0, 1), STEP, Integer(0, 3, unit=MOMENT)])
    count = (1 if prior else 4) * 6 * 4
    cases = values(domain, 2 * count + 20, prior=prior)
    assert len(np.unique(cases[: 2 * count : 2], axis=0)) == count
    assert np.array_equal(cases[-20:], values(domain, count + 20, "prt", prior=prior)[-20:])


def test_a_domain_with_no_hard_end_gets_prts_cases():
    domain = domain_of([STEP, DIRECTION, Seed()])
    assert np.array_equal(values(domain, 40), values(domain, 40, "prt"))


def test_a_filter_that_rejects_every_corner_leaves_prts_valid_cases():
    def is_valid(case):
        return sum(x**2 for x in case.values()) < 15

    expected = values(box(20), 60, "prt", is_valid)
    assert np.array_equal(values(box(20), 60, is_valid=is_valid), expected)
    with pytest.raises(BadInput, match="rejected 10,000 cases in a row"):
        values(box(20), 1, is_valid=lambda case: False, block=20)


def test_a_failure_that_needs_many_dimensions_near_a_bound_comes_far_sooner_than_under_prt():
    def failures(generator):
        runs = [
            play(generator, box(20), lambda x: 0.9 - x[:5].min(), 256, seed=s) for s in range(5)
        ]
        return sum((run.verdicts == "fail").sum() for run in runs)

    assert failures("corners") >= 15 > 3 * failures("prt")


@pytest.mark.parametrize("explorer", ["prt", "corners"])
def test_guided_starts_from_its_explorers_cases(explorer):
    domain = domain_of([Real(0, 1), Real(0, 1, prior="middle"), Real(0, 1)])
    settings = {"explorer": explorer} if explorer != "prt" else {}
    played = play("guided", domain, lambda x: 1, 30, **settings)
    assert np.array_equal(played.values, values(domain, 30, explorer))


def test_an_unknown_explorer_is_named_with_those_that_exist():
    with pytest.raises(BadInput, match=r"'explorer' cannot be 'corner'.*'prt' or 'corners'"):
        Campaign.parse({"explorer": "corner"})
