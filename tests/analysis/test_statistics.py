import math
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from prt_ray import PrtSampler
from prt_ray.analysis.clusters import count_distinct
from prt_ray.analysis.statistics import Costs, entropy, paired_p_value
from prt_ray.store.rate import rate_interval
from prt_ray.study.tables import costs_of


def costs(*values, censored=()):
    return Costs(
        np.array([*values, *censored], float), np.arange(len(values) + len(censored)) >= len(values)
    )


def test_the_papers_repeats_give_its_table_3(reference):
    """The expected figures are read from the paper's own source."""
    table = (reference / "paper.tex").read_text().partition(r"\textbf{{\small PRT}}")[2]
    lines = re.sub(r"\\tnote\{\d\}|\\\\\[.*|\\multirow\{2\}", "", table).splitlines()[:11]
    cells = [[re.findall(r"\d+\.?\d*", cell) for cell in line.split("&")[1::2]] for line in lines]
    printed = {"prt": (cells[0], None)} | {
        name: (cells[2 * i + 1], cells[2 * i + 2])
        for i, name in enumerate(["mdpfuzz", "curefuzz", "g-model", "map-elites", "random"])
    }
    repeats, checked = pd.read_csv(reference / "first-failure.csv").assign(censored=False), 0
    for column, subject in enumerate(["cartpole", "lunar-lander", "mountain-car", "humanoid"]):
        found = costs_of(repeats[repeats.subject == subject].to_dict("records"))
        for generator, own in found.items():
            means, tests = printed[generator]
            assert own.mean == pytest.approx(float(means[column][0]), abs=0.051)
            if tests:
                test = own.against(found["prt"])
                assert test.p_costs_more == pytest.approx(float(tests[column][0]), abs=0.0101)
                assert test.effect == pytest.approx(float(tests[column][1]), abs=0.0051)
            checked += 1
    assert checked == repeats.groupby(["subject", "generator"]).ngroups >= 16


def test_a_censored_repeat_is_never_averaged_as_a_find():
    partly = costs(10, 20, 30, censored=[100])
    assert (partly.mean, partly.interval, partly.mean_at_least, partly.median) == (
        None,
        None,
        40,
        25,
    )
    assert costs(10, censored=[100, 100]).median is None
    assert costs(censored=[100]).against(costs(100)).effect == 1
    # Nothing says whether a repeat cut off at 100 would have cost more or less than 500.
    assert costs(censored=[100, 100]).against(costs(500, 900)).effect == 0.5


def test_the_interval_of_a_mean_nears_the_normal_one_with_many_repeats():
    values = np.random.default_rng(0).normal(50, 10, 2500)
    assert costs(*values).interval == pytest.approx(
        values.mean() + np.array([-1, 1]) * 1.96 * 0.2, abs=0.08
    )
    assert costs(1, 2, 3, 4).interval is None


@pytest.mark.parametrize(
    ("distribution", "repeats"),
    [(stats.geom(0.01), 8), (stats.geom(0.01), 20), (stats.lognorm(1), 20)],
)
def test_the_interval_of_a_mean_covers_it_with_few_skewed_repeats(distribution, repeats):
    samples = distribution.rvs((300, repeats), random_state=0)
    low, high = np.array([costs(*values).interval for values in samples]).T
    assert np.mean((low <= distribution.mean()) & (distribution.mean() <= high)) >= 0.94


@pytest.mark.parametrize("k", [5, 10, 20])
def test_entropy_matches_a_gaussians(k):
    points = np.random.default_rng(0).normal(0, 0.1, (10_000, 3))
    assert entropy(points, k) == pytest.approx(
        1.5 * math.log(2 * math.pi * math.e * 0.01), abs=0.05
    )


@pytest.mark.parametrize(
    ("dimensions", "uniform", "prt"), [(2, 0.0215, 0.1054), (4, 0.2142, 0.4513)]
)
def test_entropies_are_near_the_papers(dimensions, uniform, prt):
    assert entropy(np.random.default_rng(0).random((10_000, dimensions)), 10) == pytest.approx(
        uniform, abs=0.02
    )
    assert entropy(PrtSampler(dimensions).sample(10_000), 10) == pytest.approx(prt, rel=0.2)


def test_rate_intervals_leave_two_and_a_half_percent_in_each_tail():
    assert rate_interval(0, 100) == pytest.approx((0, 1 - 0.025 ** (1 / 100)))
    low, high = rate_interval(5, 100)
    assert (stats.binom.sf(4, 100, low), stats.binom.cdf(5, 100, high)) == pytest.approx(
        (0.025, 0.025)
    )
    low, high = rate_interval(5, 100, stopped_at_failure=True)
    assert (stats.nbinom.cdf(95, 5, low), stats.nbinom.sf(94, 5, high)) == pytest.approx(
        (0.025, 0.025)
    )


def test_the_paired_test_is_exact():
    assert [paired_p_value(*n) for n in ((0, 0), (6, 0), (1, 4))] == pytest.approx(
        [1, 2 / 64, 12 / 32]
    )


def test_near_copies_are_not_distinct():
    assert count_distinct(np.array([[0, 0], [0.09, 0.09], [0.5, 0.5], [0.61, 0.61]])) == 3
