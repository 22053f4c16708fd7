import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from in_process import PUZZLES, stored_run, triaged
from support import TOYS

from prt_ray import Categorical, Integer, Real
from prt_ray.analysis.sample import Sample
from prt_ray.domain import Domain, Seed
from prt_ray.reporting.page import write_report
from prt_ray.store.run import Run
from prt_ray.triaging.findings import rules
from prt_ray.triaging.results import Triage
from prt_ray.triaging.rules import clearing
from prt_ray.triaging.rules.box import Box, in_order
from prt_ray.triaging.rules.fitting import likeliest_box

MIXED = in_order(
    Domain(
        {
            "seed": Seed(),
            "mass": Real(0.5, 2, nominal=1),
            "gear": Integer(1, 5),
            "ticks": Integer(0, 1000, nominal=0),
            "load": Categorical([10.0, 0.5, 2.0]),
        }
    )
)


def triage_of(folder, subject, cases, budget=20_000, **settings):
    found = triaged(run := stored_run(folder / "run", subject, cases, **settings), budget)
    assert Triage.of(run, Sample.of(run)).survey == found.survey
    return found, json.loads((folder / "run" / "rules.json").read_text())


def assert_near(conditions, truth):
    """The domains run from -1 to 1, so 0.1 is 5% of a range."""
    assert conditions.keys() == truth.keys()
    for name, ends in truth.items():
        assert conditions[name] == pytest.approx(ends, abs=0.1)


def test_a_planted_box_is_the_one_rule_and_the_safe_box_avoids_it(tmp_path):
    found, (rule,) = triage_of(tmp_path, f"{TOYS}:Planted", 1000)
    truth = {"d3": [0.4, 1], "d11": [-1, -0.4], "d17": [0.2, 0.9]}
    assert_near(rule["conditions"], truth)
    assert rule["played"] == 200 and rule["failed"] > 180 and rule["covers"] == 1
    assert rules(found)[0].startswith(f"Fails in {rule['failed'] / 200:.0%} of 200 fresh cases")

    safe = json.loads((tmp_path / "run" / "safe_box.json").read_text())
    ((name, (low, high)),) = safe["conditions"].items()
    assert high < truth[name][0] or low > truth[name][1]
    assert safe["volume"] > 0.6 and (safe["played"], safe["failed"]) == (300, 0)
    assert (1 - safe["guaranteed_high"]) ** 300 == pytest.approx(0.01)


@pytest.mark.parametrize("generator", ["random", "guided"])
def test_two_planted_boxes_are_two_rules(tmp_path, generator):
    found, stored = triage_of(tmp_path, f"{PUZZLES}:TwoBoxes", 600, generator=generator)
    first, second = sorted(stored, key=lambda rule: "d0" not in rule["conditions"])
    assert_near(first["conditions"], {"d0": [0.2, 1], "d1": [-0.4, 0.4], "d2": [-1, -0.2]})
    assert_near(second["conditions"], {"d7": [-1, -0.3], "d8": [0.3, 1], "d9": [0.1, 1]})
    failures = found.sample.failures
    inside = [
        (low <= failures[f"x_{n}"]) & (failures[f"x_{n}"] <= high)
        for n, (low, high) in first["conditions"].items()
    ]
    assert first["covers"] == np.all(inside, axis=0).mean()


def test_a_hash_of_the_case_gives_no_rule_and_that_is_said(tmp_path):
    found, stored = triage_of(tmp_path, f"{TOYS}:Hashed", 600)
    assert stored == [] and rules(found)[0].startswith("No short rule holds")


def test_a_rule_singles_out_the_worst_of_values_that_all_fail_often(tmp_path):
    found, stored = triage_of(tmp_path, f"{PUZZLES}:Late", 300, generator="random")
    assert stored[0]["conditions"] in ({"delay": [2, 2]}, {"delay": [1, 2]})
    assert found.survey.safe is None and "No part of the box" in " ".join(rules(found))


def test_few_possible_cases_are_counted_once_each(tmp_path):
    found, (rule,) = triage_of(tmp_path, f"{PUZZLES}:Choices", 60, 100, generator="random")
    assert (rule["conditions"], rule["played"], rule["failed"]) == ({"road": [2, 2]}, 2, 2)
    said = " ".join(rules(found))
    assert "2 of the 2 possible cases with road = ice" in said
    assert "Passes every case with road = dry or wet" in said


def test_rules_keep_to_the_budget_and_to_valid_cases(tmp_path):
    found, (rule,) = triage_of(tmp_path, f"{PUZZLES}:StrictTriangle", 200, 800)
    assert found.effort.episodes <= 800 and 20 <= rule["played"] < 200
    assert rule["conditions"]["b"] == pytest.approx([0.8, 1], abs=0.05)
    assert "too few episodes" in rules(triage_of(tmp_path / "b", f"{TOYS}:Corner", 200, 100)[0])[0]


@pytest.mark.parametrize(
    ("subject", "options", "conclusion", "words"),
    [
        (f"{PUZZLES}:Sliver", {}, "found", "Fails in "),
        (f"{TOYS}:Hashed", {}, "none_holds", "No short rule holds"),
        (f"{TOYS}:Deaf", {}, "no_failure", "No rule was sought, since there was no failure"),
        (f"{PUZZLES}:Seeds", {}, "only_a_seed", "No rule was sought, since a case is only a seed"),
        (f"{PUZZLES}:Sliver", {"budget": 100}, "budget_too_small", "sought, since the budget"),
        (f"{PUZZLES}:OnlyCorners", {"given": np.ones((80, 2))}, "none_judged", "could be judged"),
    ],
)
def test_why_there_is_no_rule_is_stored_and_said(tmp_path, subject, options, conclusion, words):
    found, stored = triage_of(tmp_path, subject, 80, generator="random", **options)
    assert json.loads((tmp_path / "run/rule_search.json").read_text()) == {
        "sought": conclusion in ("found", "none_holds"),
        "conclusion": conclusion,
        "is_cut_short": False,
    }
    assert isinstance(stored, list) and bool(stored) == (conclusion == "found")
    write_report(Run(tmp_path / "run"))
    assert words in rules(found)[0] and words in (tmp_path / "run/report.html").read_text()


def test_a_seed_is_never_a_condition(tmp_path):
    found, stored = triage_of(tmp_path, f"{PUZZLES}:Pushed", 300, generator="random")
    assert stored[0]["conditions"].keys() == {"push", "body_mass.torso"}
    assert 70 < stored[0]["failed"] < 130 and "seed" not in found.survey.safe.conditions


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 30), st.sampled_from([0.03, 0.25]))
def test_a_cleared_box_holds_its_own_draws_and_no_failure(seed, count, margin):
    random = np.random.default_rng(seed)
    failures = Box.whole(MIXED).draw(count, random)
    if box := clearing.short_box(MIXED, failures, margin):
        drawn = box.draw(200, random)
        assert box.holds(drawn).all() and not box.holds(failures).any()
        assert all(d.admits(drawn[:, i]).all() for i, d in enumerate(MIXED.dimensions.values()))
        uniform = Box.whole(MIXED).draw(4000, random)
        assert box.holds(uniform).mean() == pytest.approx(box.volume, abs=0.04)
    assert box or count > 3


def test_a_bound_that_rounds_to_the_end_of_its_range_is_no_rule():
    cases = np.concatenate([np.linspace(0, 0.0004, 100), np.linspace(0.0005, 1, 100)])[:, None]
    assert likeliest_box(Domain({"a": Real(0, 1)}), cases, cases[:, 0] > 0.00045) is None
