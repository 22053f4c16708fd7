"""Stops, kills and failing storage: the results stay those of an undisturbed run."""

import json
import os
import shutil
import signal
import subprocess
import sys

import psutil
import pytest
from support import ROOT, cli, results, start, status, stored, toy, wait_for

CAMPAIGN = [*toy("Triangle"), "--seed", 3]
ENDLESS = [*CAMPAIGN, "--set", "subject_args.sleep=0.01", "--cases", 100_000]
TOTAL = 3000


@pytest.fixture(scope="module")
def calm(tmp_path_factory):
    run = tmp_path_factory.mktemp("calm") / "run"
    cli("launch", *CAMPAIGN, "--cases", TOTAL, "--workers", 1, "--out", run)
    return run


@pytest.fixture
def copy(calm, tmp_path):
    return shutil.copytree(calm, tmp_path / "moved")


def edit_manifest(run, change):
    manifest = json.loads((run / "manifest.json").read_text())
    change(manifest)
    (run / "manifest.json").write_text(json.dumps(manifest))


def all_gone(processes):
    return not [it for it in processes if it.is_running() and it.status() != psutil.STATUS_ZOMBIE]


def test_kills_of_each_kind_lose_nothing():
    script = [sys.executable, ROOT / "scripts/kill_test.py", "--kills", "5"]
    done = subprocess.run(script, capture_output=True, text=True)
    assert "equal an undisturbed run's" in done.stdout, done.stdout + done.stderr


def test_signals_save_and_leave_no_process_and_a_moved_run_resumes(calm, tmp_path):
    run, words = tmp_path / "run", ["launch", *ENDLESS, "--out", tmp_path / "run"]
    for number, state in (
        (signal.SIGINT, "stopped"),
        (signal.SIGTERM, "stopped"),
        (signal.SIGKILL, "dead"),
    ):
        before, launch = stored(run), start(*words, start_new_session=True)
        wait_for(lambda before=before: stored(run) > before)
        family = psutil.Process(launch.pid).children(recursive=True)
        os.killpg(launch.pid, number)  # as a terminal does
        said = launch.communicate(timeout=60)[0]
        if number == signal.SIGKILL:
            wait_for(lambda family=family: all_gone(family), 20)
            said = cli("status", run).stdout
        else:
            assert launch.returncode == 130 and all_gone(family)
        assert len(family) > 4 and f"prt-ray resume {run}" in said and status(run)["state"] == state
        words = ["resume", run, "--workers", 1]
    moved = run.rename(tmp_path / "moved")
    total = stored(moved) + 50
    cli("resume", moved, "--cases", total, "--workers", 3)
    assert results(moved).equals(results(calm).slice(0, total))


def test_a_full_disk_ends_with_3_and_the_run_resumes(calm, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    # A real, small file system, in a mount namespace that ends with this shell.
    script = 'mount -t tmpfs -o size=128k none disk && "$@"; code=$?; cp -r disk/run .; exit $code'
    words = [
        "launch",
        *CAMPAIGN,
        "--set",
        "subject_args.sleep=0.005",
        "--cases",
        TOTAL,
        "--out",
        "disk/run",
    ]
    jail = ["unshare", "--mount", "--map-root-user", "sh", "-c"]
    if not shutil.which("unshare") or subprocess.run([*jail, "true"]).returncode:
        pytest.skip("needs a mount namespace")
    command = [*jail, script, "-", sys.executable, "-m", "prt_ray", *map(str, words)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 3, done.stderr
    assert "No space left" in done.stderr and "prt-ray resume disk/run" in done.stderr
    assert "Traceback" not in done.stderr and stored(tmp_path / "run") < TOTAL
    total = stored(tmp_path / "run") + 50
    cli("resume", tmp_path / "run", "--cases", total)
    assert results(tmp_path / "run").equals(results(calm).slice(0, total))


@pytest.mark.parametrize(
    ("spoil", "words", "message"),
    [
        (lambda run: (run / "inputs/code/toys.py").write_text(""), [], "toys.py has been changed"),
        (
            lambda run: edit_manifest(run, lambda it: it["campaign"].update(seed=4)),
            [],
            "has been changed",
        ),
        (
            lambda run: edit_manifest(run, lambda it: it["versions"].update(numpy="1.0")),
            [],
            "instead of 1.0",
        ),
        (
            lambda run: edit_manifest(run, lambda it: it["canary"].update(hash="other")),
            [],
            "canary",
        ),
        (
            lambda run: edit_manifest(run, lambda it: it.update(format_version=99)),
            [],
            "newer prt-ray",
        ),
        (lambda run: (run / "manifest.json").write_text("{"), [], "manifest.json cannot be read"),
        (lambda run: next(run.glob("results/part-*")).write_text("x"), [], "cannot be read"),
        (
            lambda run: min(run.glob("results/part-*")).rename(run / "results/part-9.parquet"),
            [],
            "has a hole",
        ),
        (lambda run: None, ["--set", "seed=9"], "'seed' cannot change"),
        (lambda run: None, ["--cases", 5], "--cases is the total"),
    ],
)
def test_resume_refuses_what_would_change_the_results(copy, spoil, words, message):
    spoil(copy)
    parts = sorted(copy.glob("results/*"))
    assert message in cli("resume", copy, "--cases", TOTAL + 9, *words, code=2).stderr
    assert sorted(copy.glob("results/*")) == parts


def test_a_differing_machine_may_resume_by_opting_in_and_the_manifest_says_so(copy):
    edit_manifest(copy, lambda it: it["versions"].update(numpy="1.0"))
    cli("resume", copy, "--cases", TOTAL + 9, "--set", "allow_mixed=true")
    assert stored(copy) == TOTAL + 9
    assert "instead of 1.0" in json.loads((copy / "manifest.json").read_text())["mixed"][0]


def test_launch_kill_and_resume_in_object_storage(calm, bucket):
    run = f"{bucket}/runs/one"
    launch = start("launch", *ENDLESS, "--out", run)
    try:
        wait_for(lambda: stored(run))
        assert status(run)["state"] == "running"
        assert "Another prt-ray" in cli("resume", run, code=2).stderr
    finally:
        launch.kill()
    launch.wait()
    assert status(run)["state"] == "dead"
    assert "not empty" in cli("launch", *ENDLESS, "--out", run, code=2).stderr
    assert (
        "Cannot write" in cli("launch", *ENDLESS, "--out", "s3://no-such-bucket/x", code=2).stderr
    )
    total = stored(run) + 50
    cli("resume", run, "--cases", total)
    assert results(run).equals(results(calm).slice(0, total))
