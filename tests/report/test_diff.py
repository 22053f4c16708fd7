import json
import shlex

import pytest
from in_process import PUZZLES, stored_run
from support import TOYS, cli

from prt_ray.analysis.sample import Sample
from prt_ray.report.diff import diff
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


@pytest.mark.parametrize(
    ("key", "value"), [("vary", {"friction": 0.5}), ("fail_when", "truncated"), ("robot", {"a": 1})]
)
def test_a_newer_setting_that_differs_is_named(first, key, value):
    old, new = Run(first.folder), Run(first.folder)
    old.manifest["campaign"].pop(key, None)
    assert diff(old, new).warnings == []
    new.manifest["campaign"][key] = value
    assert f"'{key}'" in diff(old, new).warnings[0]


def test_a_run_that_may_be_wrong_is_named(first):
    suspect = Run(first.folder)
    suspect.manifest |= {"is_trusted": False, "notices": ["Lockstep differs."]}
    found = diff(first, suspect)
    assert not found.is_trusted and "Lockstep differs." in found.warnings[0]


def test_an_edited_subject_is_named(first):
    edited = Run(first.folder)
    edited.manifest["inputs"]["code/puzzles.py"] = "another checksum"
    assert "the file puzzles.py" in diff(first, edited).warnings[0]
