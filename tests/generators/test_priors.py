"""What a prior means for a dimension of choices, and its opposite."""

from collections import Counter

import pytest

from prt_ray import Categorical, Real
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators.prt.priors import with_wrong_priors
from prt_ray.generators.sources import History, generated

OTHERS = {name: Real(0, 1) for name in "abc"}


def early(domain, /, **settings):
    """The first dimension's values in PRT's early cases."""
    found = []
    for seed in range(20):
        campaign = Campaign.parse({"seed": seed} | settings)
        cases = generated(campaign, campaign.adjusted(domain), None, History()).take(12)
        found += [domain.decode(case.values)["x"] for case in cases]
    return found


def favoured(domain, /, **settings):
    return Counter(early(domain, **settings)).most_common(1)[0][0]


@pytest.mark.parametrize(
    ("choices", "prior", "meant"),
    [
        (["high", "medium", "low"], "low", "low"),
        (["high", "medium", "low"], "high", "high"),
        (["High", "Medium", "Low"], "low", "Low"),
        (["medium", "low", "high"], "low", "low"),
        (["middle", "left", "right"], "middle", "middle"),
        (["inside", "boundary", "outside"], "boundary", "boundary"),
        (["dry", "wet", "ice"], "low", "dry"),
        ([10.0, 0.5, 2.0], "low", 0.5),
        ([10.0, 0.5, 2.0], "middle", 2.0),
        ([True, False], "high", True),
    ],
)
def test_a_prior_favours_the_choice_that_it_names(choices, prior, meant):
    own = Domain({"x": Categorical(choices, prior=prior)} | OTHERS)
    plain = Domain({"x": Categorical(choices)} | OTHERS)
    assert favoured(own) == meant
    assert favoured(plain, prior=prior) == meant
    assert favoured(plain, domain={"x": {"prior": prior}}) == meant
    assert favoured(with_wrong_priors(own, Campaign())) != meant


def test_a_name_that_was_right_before_keeps_its_cases_and_old_runs_keep_theirs():
    ordered = Domain({"x": Categorical(["low", "medium", "high"], prior="low")} | OTHERS)
    assert early(ordered) == early(ordered, behave_as="0.1.0")
    turned = Domain({"x": Categorical(["high", "medium", "low"], prior="low")} | OTHERS)
    assert favoured(turned, behave_as="0.1.0") == "high"


@pytest.mark.parametrize(
    ("dimension", "opposite", "in_first_release"),
    [
        (Real(0, 1), "middle", "middle"),
        (Real(0, 1, prior="middle"), "boundary", "boundary"),
        (Real(0, 1, prior="low"), "high", "high"),
        (Real(0, 1, prior=0.95), "low", "boundary"),
        (Categorical(["dry", "wet", "ice"], prior="ice"), "low", "boundary"),
        (Categorical(["middle", "left", "right"]), "left", "middle"),
    ],
)
def test_a_wrong_prior_points_away(dimension, opposite, in_first_release):
    for release, expected in ((None, opposite), ("0.1.0", in_first_release)):
        wrong = with_wrong_priors(Domain({"x": dimension}), Campaign(behave_as=release))
        assert wrong.dimensions["x"].prior == expected
