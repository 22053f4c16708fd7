"""What 0.1.0 stored still opens and goes on as it would have, and its interface still holds.

record.py made the archive, by running that release.
"""

import io
import json
import tarfile
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from record import RUNS, STUDY, command, interface
from support import TIMING, results

from prt_ray.runtime.connection import Connection, Placement
from prt_ray.setup import CASES
from prt_ray.versions import library_differences, library_versions
from prt_ray.workflows.plan import campaign_from


@pytest.fixture(scope="module")
def one_ray():
    with Connection(Placement(1)) as connection:
        connection.join()
        yield


@pytest.fixture(autouse=True)
def release(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("0.1.0.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path / "stored")


@pytest.fixture
def same_libraries():
    recorded = json.loads(Path("prt/manifest.json").read_text())["versions"]
    if found := library_differences(library_versions(), recorded):
        pytest.skip(f"the runs repeat only under their own libraries, and here is {found[0]}")


def as_it_was_continued(name):
    return pq.read_table(f"../continued/{name}").drop_columns(TIMING).sort_by("case_id")


def test_its_names_arguments_flags_settings_and_json_keys_are_all_kept(same_libraries):
    recorded = set(Path("interface.txt").read_text().splitlines())
    assert len(recorded) > 200
    assert recorded - interface() == set()


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_whole(name):
    cases = RUNS[name][1]
    assert results(name) == as_it_was_continued(name).slice(0, cases)
    status = json.loads(command(f"status {name} --json")[1])
    assert (status["state"], status["cases"]) == ("finished", cases)
    assert json.loads(command(f"diff {name} {name} --json")[1])["shared"] > cases / 2
    assert f"{cases} cases" in command(f"stop {name}")[1]


@pytest.mark.parametrize("name", ["prt", "guided", "custom", "mountain-car-v0"])
def test_a_run_is_reported(name):
    said = command(f"report {name}")[1]
    failures = results(name)["verdict"].to_pylist().count("fail")
    assert (f"failed {failures} of" if failures else "passed all") in said
    assert ("Cluster 0" in Path(name, "report.html").read_text()) == (name == "prt")


@pytest.mark.parametrize("name", RUNS)
def test_a_run_replays_and_resumes_with_the_rows_that_its_release_gave(
    name, same_libraries, one_ray
):
    assert command(f"replay {name} 3")[0] == 0
    assert command(f"resume {name} --cases {2 * RUNS[name][1]} --workers 1")[0] == 0
    assert results(name) == as_it_was_continued(name)
    assert len({pq.read_schema(part) for part in Path(name).glob("results/*")}) == 1


def test_a_triaged_runs_shrunk_case_replays(same_libraries):
    case_id = pq.read_table("prt/shrunk.parquet")["case_id"][0]
    assert command(f"replay prt {case_id} --shrunk")[0] == 0


def test_a_run_is_launched_again_and_triaged_as_it_was_played(same_libraries, one_ray):
    assert command("launch mountain-car-v0 --out again --workers 1")[0] == 0
    stored = results("mountain-car-v0")
    assert results("again").select(stored.column_names) == stored
    assert command("triage mountain-car-v0 --budget 100 --workers 1")[0] == 0
    assert set(pq.read_table("mountain-car-v0/triage.parquet")["confirmed"].to_pylist()) <= {
        True,
        None,
    }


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


@pytest.mark.parametrize("name", RUNS)
def test_a_job_that_is_retried_after_an_upgrade_finds_its_campaign(name):
    words, cases = RUNS[name]
    assert command(f"launch {words} --cases {cases} --out {name} --resume")[0] == 0


@pytest.mark.parametrize("name", ["guided", "map-elites"])
def test_a_new_agent_is_given_the_cases_of_its_learning_generator(name):
    setup = campaign_from(name, {"agent": "own.py:rock"}).gather()[0]
    listed = pq.read_table(io.BytesIO(setup.files[CASES]))
    assert listed.equals(results(name).select(setup.domain.columns))
