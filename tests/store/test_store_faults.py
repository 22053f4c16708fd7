"""Stops, kills and failing storage: the results stay those of an undisturbed run."""

import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import psutil
import pytest
from support import ROOT, cli, results, start, status, stored, toy, wait_for

from prt_ray import BadInput
from prt_ray.runtime.connection import Placement
from prt_ray.store.folder import Folder
from prt_ray.store.run import Run
from prt_ray.store.writer import require_unused
from prt_ray.workflows.launch import resume
from prt_ray.workflows.playable import fingerprint_of
from prt_ray.workflows.replay import replay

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
    return all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in processes)


def test_kills_of_each_kind_lose_nothing():
    script = [sys.executable, ROOT / "scripts/kill_test.py", "--kills", "5", "--storage", "s3"]
    done = subprocess.run(script, capture_output=True, text=True)
    assert "are as if undisturbed" in done.stdout, done.stdout + done.stderr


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
    edit_manifest(moved, lambda manifest: manifest["versions"].update({"prt-ray": "0.0.1"}))
    total = stored(moved) + 50
    cli("resume", moved, "--cases", total, "--workers", 2)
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
    ("spoil", "changes", "message"),
    [
        (lambda run: (run / "inputs/code/toys.py").write_text(""), {}, "toys.py has been changed"),
        (
            lambda run: edit_manifest(run, lambda m: m["campaign"].update(seed=4)),
            {},
            "has been changed",
        ),
        (
            lambda run: edit_manifest(run, lambda m: m["versions"].update(numpy="1.0")),
            {},
            "instead of 1.0",
        ),
        (
            lambda run: edit_manifest(run, lambda m: m.update(format_version=99)),
            {},
            "newer prt-ray",
        ),
        (lambda run: (run / "manifest.json").write_text("{"), {}, "manifest.json cannot be read"),
        (lambda run: next(run.glob("results/part-*")).write_text("x"), {}, "cannot be read"),
        (
            lambda run: min(run.glob("results/part-*")).rename(run / "results/part-9.parquet"),
            {},
            "has a hole",
        ),
        (lambda run: None, {"seed": 9}, "'seed' cannot change"),
        (lambda run: None, {"cases": 5}, "--cases is the total"),
    ],
)
def test_resume_refuses_what_would_change_the_results(copy, spoil, changes, message):
    spoil(copy)
    parts = sorted(copy.glob("results/*"))
    with pytest.raises(BadInput, match=message):
        resume(str(copy), {"cases": TOTAL + 9} | changes, Placement(1), lambda status: None)
    assert sorted(copy.glob("results/*")) == parts


def test_the_canary_decides_whether_another_prt_ray_may_resume(copy):
    edit_manifest(copy, lambda m: m["versions"].update({"prt-ray": "0.0.1"}))
    reference = fingerprint_of(Run(copy))
    older_node = replace(reference, versions=reference.versions | {"prt-ray": "0.0.1"})
    assert older_node.differences(reference)[0].startswith("prt-ray 0.0.1 instead of")
    assert replay(str(copy), 0, False, None).version_differences == []
    edit_manifest(copy, lambda m: m["canary"].update(hash="other"))
    said = cli("resume", copy, "--cases", TOTAL + 9, "--workers", 1, code=2).stderr
    assert "it has a canary episode with another hash" in said and stored(copy) == TOTAL


def test_a_differing_machine_may_resume_by_opting_in_and_the_manifest_says_so(copy):
    edit_manifest(copy, lambda m: m["versions"].update(numpy="1.0"))
    cli("resume", copy, "--cases", TOTAL + 9, "--set", "allow_mixed=true")
    assert stored(copy) == TOTAL + 9
    assert "instead of 1.0" in json.loads((copy / "manifest.json").read_text())["mixed"][0]


def test_a_launch_on_s3_says_that_it_rides_out_an_outage_and_can_be_stopped(calm, s3, bucket):
    def refuse_results(request):
        return 503 if "/part-" in request["PATH_INFO"] else None

    s3.intercept = refuse_results
    with pytest.raises(BadInput, match="Cannot write"):
        require_unused(Folder("s3://no-such-bucket/x"))
    launch = start("launch", *ENDLESS, "--workers", 1, "--out", bucket)
    try:
        assert any("unavailable: S3 answered 503" in line for line in launch.stderr)
        s3.intercept = None
        assert Run(bucket).state() == "running"
        assert cli("stop", bucket).stdout.startswith("Stopped (asked to stop)")
        assert launch.wait(60) == 130
    finally:
        launch.kill()
    table = results(bucket)[:TOTAL]
    assert len(table) and table.equals(results(calm)[: len(table)])
