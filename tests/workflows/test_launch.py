"""`launch` and `status`, as a user runs them."""

import json
import os
import pty
import re
import shutil
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from support import ROOT, TOYS, cli, results, start, status, stored, toy, wait_for

from prt_ray import agents
from prt_ray.runtime.cores import usable_cores

SHORT_HUMANOID = ["humanoid-wide", "--set", "width=0.08", "--set", "max_steps=100", "--cases", 60]


@pytest.fixture(scope="module")
def humanoid(tmp_path_factory):
    run = tmp_path_factory.mktemp("humanoid") / "run"
    return run, cli("launch", *SHORT_HUMANOID, "--workers", 1, "--out", run)


def test_one_worker_and_two_agree_also_under_a_failure_limit(humanoid, tmp_path):
    one = results(humanoid[0])
    failures = np.flatnonzero(one["verdict"].to_numpy() == "fail")
    assert 3 < len(failures) < len(one) == 60
    limit = len(failures) - 1
    done = cli(
        "launch",
        *SHORT_HUMANOID,
        "--workers",
        2,
        "--max-failures",
        limit,
        "--check",
        "--json",
        "--out",
        tmp_path,
        code=1,
    )
    assert results(tmp_path).equals(one.slice(0, failures[limit - 1] + 1))
    assert json.loads(done.stdout).items() >= {"failures": limit, "why": "failure limit"}.items()


def test_a_normal_run_prints_progress_a_summary_and_nothing_else(humanoid):
    run, done = humanoid
    oracle = status(run)["oracle"]
    progress = [line for line in done.stderr.splitlines() if line != oracle]
    assert all(
        line.startswith((f"{run} (humanoid-wide, prt", "Found a failure")) for line in progress
    )
    assert done.stdout.startswith("Finished") and f"prt-ray triage {run}" in done.stdout
    assert cli("status", run).stdout == done.stdout


def test_the_stored_format(humanoid):
    run = humanoid[0]
    types = {field.name: str(field.type) for field in pq.read_table(run / "results").schema}
    assert [name for name in types if name.startswith("x_")][::46] == [
        "x_root_x",
        "x_left_elbow_velocity",
    ]
    assert {name: kind for name, kind in types.items() if not name.startswith("x_")} == {
        "case_id": "int64",
        "verdict": "string",
        "reason": "string",
        "steps": "int32",
        "episode_return": "double",
        "margin": "double",
        "exec_seed": "int64",
        "trajectory_hash": "string",
        "distance": "double",
        "weight": "double",
        "unmeasured": "int64",
        "warmup": "bool",
        "duration_s": "double",
        "finished_at": "timestamp[us]",
        "node": "string",
    }
    manifest = json.loads((run / "manifest.json").read_text())
    assert (manifest["format_version"], manifest["state"], manifest["lanes"] > 1) == (
        3,
        "finished",
        True,
    )
    assert manifest["agent_checksum"] == manifest["inputs"]["agent/model.zip"]
    frame = pd.read_parquet(run / "results")
    assert ((frame.margin <= 0) == (frame.verdict == "fail")).all()


def test_generate_writes_the_cases_that_launch_plays(humanoid, tmp_path):
    cli(
        "generate",
        "humanoid-wide",
        "--set",
        "width=0.08",
        "--cases",
        60,
        "--out",
        tmp_path / "c.parquet",
    )
    generated = pq.read_table(tmp_path / "c.parquet")
    assert generated.equals(results(humanoid[0]).select(generated.column_names))


def test_the_readmes_lines_read_a_run_while_it_runs(tmp_path, monkeypatch):
    lines = re.search(r"```python\n(import duckdb.*?)```", (ROOT / "README.md").read_text(), re.S)[
        1
    ]
    monkeypatch.chdir(tmp_path)
    launch = start(
        "launch",
        *toy("Corner"),
        "--set",
        "subject_args.sleep=0.01",
        "--time-limit",
        "10m",
        "--out",
        "runs/first",
    )
    try:
        wait_for(lambda: stored("runs/first"))
        exec(lines, names := {})
        assert list(names["results"].case_id) == list(range(len(names["results"]))) != []
        assert duckdb.sql(
            "select count(*) from read_parquet('runs/first/results/*.parquet')"
        ).fetchall()[0][0]
        watcher = start("status", "runs/first", "--watch")
        assert status("runs/first").items() >= {"state": "running", "planned": None}.items()
        assert "Another prt-ray is writing" in cli("resume", "runs/first", code=2).stderr
        assert "prt-ray resume runs/first" in cli("stop", "runs/first").stdout
        assert watcher.communicate(timeout=60)[0].startswith("Stopped")
        assert launch.wait(60) == 130
    finally:
        launch.kill()


def test_a_terminal_gets_a_live_display_a_new_folder_and_a_time_limit(tmp_path):
    screen, terminal = pty.openpty()
    words = [*toy("Corner"), "--set", "subject_args.sleep=0.01", "--time-limit", "2s"]
    launch = start(
        "launch", *words, cwd=tmp_path, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    )
    os.close(terminal)
    shown = b""
    with pytest.raises(OSError):  # how a terminal says that its other end has closed
        while True:
            shown += os.read(screen, 65536) or os.close(screen)
    assert launch.communicate()[0].startswith("Finished (time limit): runs/corner-")
    assert all(
        word in shown.decode() for word in ("Latest failures", "cases/s", "left", "worker", "\x1b[")
    )
    assert stored(next((tmp_path / "runs").iterdir())) > 0


def test_a_filtered_results_file_is_a_regression_suite(tmp_path):
    cli("launch", *toy("Mixed"), "--cases", 200, "--out", tmp_path / "a")
    frame = pd.read_parquet(tmp_path / "a/results")
    assert ((frame.verdict == "fail") == ((frame.x_gear == 5) & (frame.x_road == 2))).all()
    assert set(frame.x_load) == {0.5, 2, 10}
    passes = frame[frame.verdict == "pass"][::-1]
    passes.to_csv(tmp_path / "passes.csv", sep=";", decimal=",", encoding="utf-16")
    cli(
        "launch",
        *toy("Mixed"),
        "--from-file",
        tmp_path / "passes.csv",
        "--check",
        "--out",
        tmp_path / "b",
    )
    assert results(tmp_path / "b")["trajectory_hash"].to_pylist() == list(passes.trajectory_hash)


def test_the_guide_to_custom_subjects_works_word_for_word(tmp_path):
    guide = (ROOT / "docs/custom-subjects.md").read_text()
    path = f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"
    blocks = re.findall(r"(?:`(\S+)`:\n\n)?```(sh|python|toml)\n(.*?)```", guide, re.S)
    for name, language, text in blocks:
        if language == "sh":
            subprocess.run(
                ["bash", "-ec", text], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True
            )
        elif name:
            (tmp_path / name).write_text(text)
    runs = [status(path.parent) for path in tmp_path.rglob("manifest.json")]
    assert len(runs) == 2
    assert all(
        run["failures"] and run["passes"] and not run["errors"] + len(run["notices"])
        for run in runs
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["humanod"], "Did you mean 'humanoid'"),
        (["--set", "widht=1"], "Did you mean 'width'"),
        (["--set", "width"], "key=value"),
        (["--workers", "0"], "--workers must be"),
        (["--agent", "nowhere.zip"], "nowhere.zip"),
        (["--agent", TOYS], "toys.py"),
        (["humanoid-v5"], "--agent PATH"),
        (["humanoid-v5", "--agent", agents.bundled("humanoid")], "376"),
        (["--address", "127.0.0.1:1"], "No Ray head answers"),
        ([*toy("Impossible"), "--generator", "random"], "rejected 10,000 cases"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(tmp_path, words, message):
    done = cli("launch", *words, "--out", "run", cwd=tmp_path, code=2)
    assert message in done.stderr.splitlines()[-1] and not done.stdout
    assert not list(tmp_path.iterdir())


def test_an_agent_without_the_normaliser_that_it_needs_is_refused(tmp_path):
    shutil.copy(agents.bundled("humanoid") / "model.zip", tmp_path)
    assert "--vecnormalize" in cli("launch", "--agent", "model.zip", cwd=tmp_path, code=2).stderr


def test_nothing_is_overwritten_and_an_unwritable_folder_is_refused(tmp_path):
    (tmp_path / "notes.csv").write_text("mine")
    for out, message in (
        (".", "not empty"),
        ("notes.csv", "is a file"),
        ("notes.csv/run", "Cannot write"),
    ):
        assert message in cli("launch", "cartpole", "--out", out, cwd=tmp_path, code=2).stderr
    cli("generate", "--dims", 2, "--cases", 1, "--out", "notes.csv", cwd=tmp_path, code=2)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("notes.csv", "mine")]
    assert "is not a run" in cli("status", tmp_path, code=2).stderr


def test_light_commands_import_nothing_heavy(humanoid, tmp_path):
    generate = ["generate", "humanoid", "--cases", 3, "--out", tmp_path / "c.csv"]
    for words in (["--help"], ["launch", "--help"], ["status", humanoid[0]], generate):
        log = cli(*words, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
        imported = set(re.findall(r"\| +(\w+)", log))
        assert "typer" in imported and not imported & {"ray", "torch", "mujoco"}


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs CPU affinity")
def test_cores_are_limited_by_affinity_and_by_any_control_group_above(tmp_path):
    allowed = os.sched_getaffinity(0)
    assert usable_cores(tmp_path) == len(allowed)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert usable_cores(tmp_path) == 1
    finally:
        os.sched_setaffinity(0, allowed)
    for name, text in {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/step/cpu.max": "max 100000",
        "sys/fs/cgroup/job/cpu.max": "50000 100000",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_cores(tmp_path) == 1
