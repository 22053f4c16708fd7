"""What a release stored still opens and goes on as it would have, and its interface still holds.

record.py made each archive, by running that release.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from record import FIRST_RUNS, NOISY_STUDY, RUNS, STUDY, WRONG_RUNS, command, interface
from support import ROOT, TIMING, results

from prt_ray import BadInput
from prt_ray.generators import may_learn, sources
from prt_ray.runtime.connection import Connection, Placement
from prt_ray.setup import CASES
from prt_ray.store.run import Run
from prt_ray.versions import library_differences, library_versions
from prt_ray.workflows.plan import campaign_from

STORED = {"0.1.0": FIRST_RUNS, "0.2.0": RUNS}
COMMITS = {"0.1.0": "f4ff834", "0.2.0": "a1f09ef"}
every_release = pytest.mark.parametrize("release", STORED, indirect=True)
every_run = pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release, runs in STORED.items() for name in runs],
    indirect=["release"],
)
in_0_1 = pytest.mark.parametrize("release", ["0.1.0"], indirect=True)
in_0_2 = pytest.mark.parametrize("release", ["0.2.0"], indirect=True)


@pytest.fixture(scope="module")
def one_ray():
    with Connection(Placement(1)) as connection:
        connection.join()
        yield


@pytest.fixture(autouse=True)
def release(request, tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name(f"{request.param}.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path / "stored")
    return request.param


@pytest.fixture
def same_libraries(release):
    recorded = json.loads(Path("prt/manifest.json").read_text())["versions"]
    if found := library_differences(library_versions(), recorded):
        pytest.skip(f"the runs repeat only under their own libraries, and here is {found[0]}")


def repeats_its_cases(name):
    """A generator that learns may not on another kind of CPU, since NumPy's exp rounds by that."""
    setup = (run := Run(name)).setup()
    try:
        sources.generated(setup.campaign, setup.domain, setup.validity, run.history(True))
    except BadInput:
        return False
    return True


def record_again(release, name):
    """Have the release's own code store the run on this CPU, and continue a copy of it."""
    (code := Path("../code").resolve()).mkdir()
    archive = subprocess.check_output(["git", "archive", COMMITS[release], "prt_ray"], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", code], input=archive, check=True)

    def run_release(line):
        words = [sys.executable, "-m", "prt_ray", *line.split(), "--workers", "1"]
        subprocess.run(words, env=os.environ | {"PYTHONPATH": str(code)}, check=True)

    words, cases = RUNS[name]
    version = Run(name).manifest.format_version
    shutil.rmtree(name)
    run_release(f"launch {words} --cases {cases} --out {name}")
    assert Run(name).manifest.format_version == version
    shutil.copytree(name, "../copy")
    run_release(f"resume ../copy --cases {2 * cases}")
    shutil.rmtree(f"../continued/{name}")
    shutil.move("../copy/results", f"../continued/{name}")


def has_the_rows_of(run, older):
    """A new run may have more columns than an older one."""
    expected = results(older)
    return results(run).select(expected.column_names) == expected


def as_it_was_continued(name):
    return pq.read_table(f"../continued/{name}").drop_columns(TIMING).sort_by("case_id")


@every_release
def test_its_names_arguments_flags_settings_and_json_keys_are_all_kept(same_libraries):
    recorded = set(Path("interface.txt").read_text().splitlines())
    assert len(recorded) > 200
    assert recorded - interface() == set()


@every_run
def test_a_run_opens_whole(name):
    cases = RUNS[name][1]
    assert results(name) == as_it_was_continued(name).slice(0, cases)
    status = json.loads(command(f"status {name} --json")[1])
    assert (status["state"], status["cases"], status["control"]) == ("finished", cases, None)
    assert status["mean_return"] == pytest.approx(results(name)["episode_return"].to_numpy().mean())
    assert json.loads(command(f"diff {name} {name} --json")[1])["shared"] > cases / 2
    assert f"{cases} cases" in command(f"stop {name}")[1]


@every_release
@pytest.mark.parametrize("name", ["prt", "guided", "custom", "mountain-car-v0"])
def test_a_run_is_reported(name):
    said = command(f"report {name}")[1]
    failures = results(name)["verdict"].to_pylist().count("fail")
    assert (f"failed {failures} of" if failures else "passed all") in said
    assert ("Cluster 0" in Path(name, "report.html").read_text()) == (name == "prt")


@in_0_2
def test_a_triages_rule_still_heads_its_report():
    (rule, *_) = json.loads(Path("rules/rules.json").read_text())
    headline = command("report rules")[1].splitlines()[0]
    assert all(name in headline for name in rule["conditions"])


@every_run
def test_a_run_replays_and_resumes_with_the_rows_that_its_release_gave(
    release, name, same_libraries, one_ray
):
    if may_learn(Run(name).manifest.settings.generator) and not repeats_its_cases(name):
        record_again(release, name)
    version = Run(name).manifest.format_version
    assert command(f"replay {name} 3")[0] == 0
    assert command(f"resume {name} --cases {2 * RUNS[name][1]} --workers 1")[0] == 0
    assert results(name) == as_it_was_continued(name)
    assert len({pq.read_schema(part) for part in Path(name).glob("results/*")}) == 1
    assert (Run(name).manifest.format_version, Run(name).manifest.control) == (version, None)


@in_0_2
@pytest.mark.parametrize("name", WRONG_RUNS)
def test_a_run_with_wrong_results_opens_but_nothing_adds_to_it(name, same_libraries):
    before = results(name)
    assert len(before) == json.loads(command(f"status {name} --json")[1])["cases"] == 3
    for line in (
        f"resume {name} --cases 6",
        f"launch {WRONG_RUNS[name]} --cases 3 --out {name} --resume --check",
        f"triage {name}",
    ):
        with pytest.raises(BadInput, match=r"results that were wrong, .*\. \w.*\. Play its cases"):
            command(line)
    assert results(name) == before


@in_0_2
def test_a_corrected_run_says_why_it_does_not_replay_and_is_played_again(same_libraries, one_ray):
    code, said = command("replay windy 0")
    assert code == 1 and "was wrong, and has been corrected" in said and "reset" in said
    assert command("launch windy --out corrected --workers 1")[0] == 0
    found = json.loads(command("diff windy corrected --json")[1])
    assert found["shared"] == 3 and "A is from before a correction" in " ".join(found["warnings"])
    assert results("corrected")["trajectory_hash"] != results("windy")["trajectory_hash"]


@every_release
def test_a_triaged_runs_shrunk_case_replays(same_libraries):
    case_id = pq.read_table("prt/shrunk.parquet")["case_id"][0]
    assert command(f"replay prt {case_id} --shrunk")[0] == 0


@in_0_1
def test_a_run_is_launched_again_and_triaged_as_it_was_played(same_libraries, one_ray):
    assert command("launch mountain-car-v0 --out again --workers 1")[0] == 0
    stored = results("mountain-car-v0")
    assert results("again").select(stored.column_names) == stored
    assert command("triage mountain-car-v0 --budget 100 --workers 1")[0] == 0
    assert set(pq.read_table("mountain-car-v0/triage.parquet")["confirmed"].to_pylist()) <= {
        True,
        None,
    }


@in_0_1
def test_a_relaunch_in_which_nothing_can_fail_is_refused():
    given = {"env_args": {"terminate_when_unhealthy": False}}
    with pytest.raises(BadInput, match="never terminates"):
        campaign_from("hopper", given).gather()


@in_0_2
@pytest.mark.parametrize("name", ["vary", "wind"])
def test_a_run_from_before_todays_defaults_is_paired_with_its_relaunch(
    name, same_libraries, one_ray
):
    assert command(f"launch {name} --out again --workers 1")[0] == 0
    assert has_the_rows_of("again", name)
    found = json.loads(command(f"diff {name} again --json")[1])
    assert not found["only_in_a"] and not [w for w in found["warnings"] if "differ in" in w]


@in_0_2
def test_a_noisy_case_file_without_seeds_plays_as_it_did(same_libraries, one_ray):
    assert command("launch vary.toml --from-file cases.csv --out again --workers 1")[0] == 0
    assert has_the_rows_of("again", "listed")
    assert any("same seed" in notice for notice in Run("again").manifest.notices)


@in_0_1
def test_a_study_grows_as_its_release_grew_it(same_libraries, one_ray):
    assert command(f"{STUDY} 3 --workers 1")[0] == 0
    grown, expected = (
        pq.read_table(f"{folder}/first_failure.parquet").drop_columns("seconds_to_first_failure")
        for folder in ("study", "../continued")
    )
    assert grown.select(expected.column_names) == expected
    # 0.1.0 gave MountainCar-v0 999 steps, and the new repeat must have them too.
    row = results("study/runs/mountain-car/random/repeat-2").to_pylist()[0]
    assert row["margin"] == 1 - row["steps"] / 999


@in_0_2
def test_a_noisy_study_grows_without_seeds_as_it_began(same_libraries, one_ray):
    assert command(f"{NOISY_STUDY} 3 --workers 1")[0] == 0
    added = list(Path("noisy-study/runs").glob("*/*/repeat-2"))
    assert len(added) == 2
    for run in added:
        twin = Path("../continued/noisy-study", run.relative_to("noisy-study/runs"))
        assert has_the_rows_of(run, twin)


@every_run
def test_a_job_that_is_retried_after_an_upgrade_finds_its_campaign(name):
    words, cases = RUNS[name]
    assert command(f"launch {words} --cases {cases} --out {name} --resume")[0] == 0


@every_release
@pytest.mark.parametrize("name", ["guided", "map-elites"])
def test_a_new_agent_is_given_the_cases_of_its_learning_generator(name):
    setup = campaign_from(name, {"agent": "own.py:rock"}).gather()[0]
    listed = pq.read_table(io.BytesIO(setup.files[CASES]))
    assert listed.equals(results(name).select(setup.domain.columns))
