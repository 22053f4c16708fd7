"""What the summary and the display suggest for finding failures sooner."""

import re
from dataclasses import replace

import pytest
from in_process import stored_run
from support import TOYS, setup_of

from prt_ray.display.summary import lag_advice, next_steps, summary
from prt_ray.records import FAIL, PASS, Case, Outcome
from prt_ray.store.folder import Folder
from prt_ray.store.run import FINISHED, Run
from prt_ray.store.status import Activity, read_status
from prt_ray.store.writer import Writer

EARLY = range(63, 175, 3)


def status_after(folder, failing_steps, **settings):
    """Of a Humanoid run with those failures, and 62 passes."""
    setup = setup_of("humanoid", **settings)
    outcomes = [Outcome(FAIL, "fell", steps, 0.0) for steps in failing_steps]
    outcomes += [Outcome(PASS, None, 1000, 0.0)] * 62
    writer, values = Writer.create(Folder(folder), setup), setup.domain.nominal.tolist()
    writer.append([(Case(i, values, []), outcome) for i, outcome in enumerate(outcomes)])
    writer.close(FINISHED, "all cases")
    return read_status(Run(folder))


def test_early_failures_bring_an_offer_of_shorter_episodes_with_its_gain_and_its_risk(tmp_path):
    status = status_after(tmp_path, EARLY)
    gain = (sum(EARLY) + 62 * 1000) / (sum(EARLY) + 62 * 220)
    assert (status.shorter_episodes.max_steps, status.shorter_episodes.gain) == (220, gain)
    said = summary(status, None, False)
    for words in (
        "38 failures came within 174 steps",
        "3.7 times",
        "7.6%",
        "max_steps=220 --seed 1",
    ):
        assert words in said


@pytest.mark.parametrize(
    ("steps", "settings"),
    [
        ([*EARLY, 700], {}),
        (EARLY[:9], {}),
        (EARLY, {"min_return": 3000}),
        (EARLY, {"fail_when": "truncated"}),
        (EARLY, {"vary": {"push": [0, 1]}}),
        (EARLY, {"vary": {"push": [0, 1], "push_step": [50, 800]}}),
    ],
)
def test_no_offer_where_shorter_episodes_would_change_more(tmp_path, steps, settings):
    assert status_after(tmp_path, steps, **settings).shorter_episodes is None


@pytest.mark.parametrize(
    ("settings", "advised"),
    [
        ({}, ["corners", "nearest"]),
        ({"generator": "guided"}, ["corners", "nearest"]),
        ({"generator": "corners"}, ["nearest"]),
        ({"generator": "guided", "explorer": "corners"}, ["nearest"]),
        ({"vary": {"start": False, "seed": True}}, []),
    ],
)
def test_a_run_with_no_failure_is_sent_to_corners_and_then_to_nearest(tmp_path, settings, advised):
    steps = next_steps(status_after(tmp_path, [], **settings), None)
    proposed = steps[1::2]
    assert re.findall(r"--generator (\w+)", " ".join(proposed[: len(advised)])) == advised
    assert " resume " in proposed[len(advised)]
    assert ("--seed 1" in proposed[0]) == ("corners" in advised)


def test_a_default_lag_that_starves_the_lanes_is_named_with_one_that_suits(tmp_path):
    run = stored_run(tmp_path / "run", f"{TOYS}:Corner", 3, generator="guided")
    busy = replace(read_status(run), lanes=32, planned=2000, activity=Activity(workers=2))
    assert "8 of the 64 lanes" in lag_advice(busy) and "lag=64" in lag_advice(busy)
    assert "lag=30" in lag_advice(replace(busy, planned=300))
    for change in ({"lag": 16}, {"lag": None}, {"lanes": 1}):
        assert lag_advice(replace(busy, **change)) is None
