import json
import shlex

import pytest
from in_process import PUZZLES, stored_run
from support import TOYS, cli

from prt_ray.analysis.sample import Sample
from prt_ray.campaign.roles import Role
from prt_ray.campaign.settings import Campaign
from prt_ray.reporting.diff import diff
from prt_ray.store.run import Run

MARKED, SECOND = f"{PUZZLES}:Marked", f"{PUZZLES}:second"


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return stored_run(tmp_path_factory.mktemp("diff") / "a", MARKED, 200, generator="random")


def test_the_advice_for_runs_that_share_no_case_pairs_them_all(tmp_path):
    a = stored_run(tmp_path / "a", f"{TOYS}:Planted", 400)
    b = stored_run(tmp_path / "b", f"{TOYS}:Hashed", 20, generator="random", seed=1)
    advice = cli("diff", a, b, code=2).stderr.splitlines()
    cli(*shlex.split(advice[1])[1:], "--workers", 1)
    found = json.loads(cli(*shlex.split(advice[2])[1:], "--json", "--check", code=1).stdout)
    before, after = (Sample.of(run).has_verdict("fail") for run in (a, Run(f"{b}-paired")))
    counts = [found[key] for key in ("fixed", "newly_failing", "still_failing", "still_passing")]
    pairs = [before & ~after, ~before & after, before & after, ~before & ~after]
    assert counts == [sum(pair) for pair in pairs] and min(counts[:2]) > 0
    assert not any("flatters" in warning for warning in found["warnings"])


def test_check_passes_only_if_b_played_all_of_as_cases(first, tmp_path):
    sample = Sample.of(first)
    whole = stored_run(tmp_path / "whole", MARKED, 200, sample.cases, agent=SECOND)
    assert "B fails less often" in cli("diff", first, whole, "--check").stdout
    passes = sample.passes.cases
    partial = stored_run(tmp_path / "partial", MARKED, len(passes), passes)
    refusal = cli("diff", first, partial, "--check", code=3).stderr
    assert f"of which A failed {len(sample.failures)}" in refusal


def test_replaying_the_failures_alone_flatters(first, tmp_path):
    failures = Sample.of(first).failures.cases
    every = diff(first, stored_run(tmp_path / "b", MARKED, len(failures), failures, agent=SECOND))
    assert every.is_of_failures_alone and "flatters" in " ".join(every.warnings)
    assert not diff(first, stored_run(tmp_path / "c", MARKED, 5, failures)).is_of_failures_alone


def test_choices_pair_by_name_and_repeated_cases_count_once(tmp_path):
    a, b = (
        stored_run(tmp_path / name, f"{PUZZLES}:Choices", 80, subject_args={"roads": roads})
        for name, roads in (("a", ["dry", "wet", "ice"]), ("b", ["ice", "snow", "dry", "wet"]))
    )
    found = diff(a, b)
    assert (found.shared, found.still_failing, found.still_passing) == (6, 2, 4)
    assert (found.only_in_a, found.only_in_b, found.gap) == (0, 2, None)


OTHER_VALUES = {
    "subject": "other.py:Other",
    "subject_args": {"a": 1},
    "robot": {"model": "robot.xml", "substeps": 1, "observation": ["gravity"]},
    "env": "Other-v0",
    "env_args": {"a": 1},
    "wrappers": ["ClipAction"],
    "include": ["data.txt"],
    "vary": {"friction": 0.5},
    "show_nominal_body": True,
    "max_steps": 7,
    "fail_when": "truncated",
    "min_return": 1.0,
    "exec_seed": 7,
    "behave_as": "0.1.0",
}


@pytest.mark.parametrize("key", sorted(Campaign.with_role(Role.EPISODE)))
def test_each_setting_that_can_change_an_episode_is_named(first, key):
    other = Run(first.folder)
    campaign = other.manifest.campaign | {key: OTHER_VALUES[key]}
    other.manifest = other.manifest.changed(campaign=campaign)
    assert f"'{key}'" in diff(first, other).warnings[0]


def test_a_setting_that_an_older_run_lacks_is_no_difference(first):
    older = Run(first.folder)
    kept = {k: v for k, v in older.manifest.campaign.items() if k not in ("vary", "fail_when")}
    older.manifest = older.manifest.changed(campaign=kept)
    assert diff(older, first).warnings == []


def test_a_run_is_paired_with_its_control_arm(tmp_path):
    def run(name, delay, given=None):
        vary = {"action_delay": delay}
        return stored_run(
            tmp_path / name, "cartpole", 12, given, agent=None, vary=vary, max_steps=60
        )

    delayed = run("delayed", [4, 8])
    calm = run("calm", 0, Sample.of(delayed).cases[:, :4])
    found = diff(delayed, calm)
    assert (found.shared, found.newly_failing) == (12, 0) and found.fixed > 6
    assert any("Only one run varies action_delay" in warning for warning in found.warnings)


def test_a_run_that_may_be_wrong_is_named(first):
    suspect = Run(first.folder)
    suspect.manifest = suspect.manifest.changed(is_trusted=False, notices=["Lockstep differs."])
    found = diff(first, suspect)
    assert not found.is_trusted and "Lockstep differs." in found.warnings[0]


def test_an_edited_subject_is_named(first):
    edited = Run(first.folder)
    edited.manifest.inputs["code/puzzles.py"] = "another checksum"
    assert "the file puzzles.py" in diff(first, edited).warnings[0]
