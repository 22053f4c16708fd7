"""Misbehaving subjects, lost workers and short memory, on a real Ray."""

import os
import shutil
import subprocess
import sys
from collections import Counter

import pytest
from fault_toys import set_free_memory
from support import PRT_RAY, TOYS, cli, results, status, stored, toy, wait_for

FAULT_TOYS = TOYS.with_name("fault_toys.py")


def fault_toy(name, **subject_args):
    settings = [f"--set=subject_args.{key}={value}" for key, value in subject_args.items()]
    return [f"{FAULT_TOYS}:{name}", "--agent", f"{TOYS}:agent", *settings]


def unjudged(run):
    rows = results(run).to_pylist()
    return {
        row["case_id"]: (row["verdict"], row["reason"])
        for row in rows
        if row["verdict"] not in ("pass", "fail")
    }


def test_each_misbehaving_case_gets_its_verdict_and_harms_no_other(tmp_path):
    # The hangs lie far apart, so that no worker holds one of them when it dies of another.
    troubles = {3: "raise", 5: "exit", 8: "nan", 13: "sleep", 3000: "lock up", 5999: "crash"}
    rows = [f"{i / 9000},0.9,{troubles.get(i, 'well')}" for i in range(6000)]
    (tmp_path / "cases.csv").write_text("\n".join(["a,b,how", *rows]))
    words = [*fault_toy("Traced", trace=tmp_path / "trace"), "--from-file", "cases.csv"]
    words += ["--set", "case_timeout=4", "--workers", 1, "--out", "run", "--check", "--verbose"]
    said = cli("launch", *words, cwd=tmp_path, code=3).stderr
    assert "--check cannot pass: 6 of 6,000" in said
    assert unjudged(tmp_path / "run") == {
        3: ("error", "ValueError: no such state"),
        5: ("error", "SystemExit: 1"),
        8: ("error", "the simulation went unstable (a reward is not finite)"),
        13: ("timeout", "no result within 4 s"),
        3000: ("timeout", "no result within 4 s"),
        5999: ("error", "killed its worker"),
    }
    starts = Counter((tmp_path / "trace").read_text().splitlines())
    assert (starts["sleep"], starts["lock up"]) == (1, 1), "a hang costs one time-out"
    assert "whose worker is slow, hung or cut off; case_timeout is 4 s" in said
    assert "[central actor] Lost worker" in said
    assert all(f"] about to {how}\n" in said for how in troubles.values())


def test_a_subject_that_always_errs_ends_early_with_its_first_traceback(tmp_path):
    words = [*toy("Broken"), "--generator", "random", "--cases", 1_000_000, "--workers", 1]
    said = cli("launch", *words, "--out", tmp_path, code=3).stderr
    assert 'raise KeyError("a typo")' in said and "case 0: Traceback" in said
    assert "[worker" not in said and "[central actor]" not in said
    assert (status(tmp_path)["state"], stored(tmp_path)) == ("aborted", 20)


def test_a_run_without_the_kernel_says_so_once(tmp_path):
    words = [*toy("Corner"), "--cases", 20, "--workers", 1, "--out", tmp_path]
    said = cli("launch", *words, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}).stderr
    assert said.count("The same cases come from NumPy") == 1 and stored(tmp_path) == 20


def test_short_memory_is_named_and_waited_out(tmp_path):
    """Ray's own memory monitor does the killing. It reads a stand-in for /proc/meminfo."""
    jail = ["unshare", "--mount", "--map-root-user", "sh", "-c"]
    if not shutil.which("unshare") or subprocess.run([*jail, "true"]).returncode:
        pytest.skip("needs a mount namespace")
    run, meminfo, log = tmp_path / "run", tmp_path / "meminfo", tmp_path / "log"
    meminfo.touch()
    set_free_memory(meminfo, 0.9)
    script = 'mount --bind "$0" /proc/meminfo && mount -t tmpfs none /sys/fs/cgroup && exec "$@"'
    words = ["launch", *toy("Corner"), "--set", "subject_args.sleep=0.01", "--generator", "random"]
    words += ["--cases", "1000000", "--workers", "1", "--out", run]
    with log.open("w") as file:
        launch = subprocess.Popen([*jail, script, meminfo, *PRT_RAY, *words], stderr=file)
    try:
        wait_for(lambda: stored(run) or launch.poll(), 300)
        set_free_memory(meminfo, 0.001)
        wait_for(lambda: "memory is short, so Ray has killed the central actor" in log.read_text())
        set_free_memory(meminfo, 0.9)
        before = stored(run)
        wait_for(lambda: stored(run) > before + 200)
    finally:
        launch.terminate()
    assert launch.wait() == 130 and not unjudged(run)
    assert "Note: Memory ran short on this machine" in log.read_text()


def test_a_worker_imports_no_large_library_that_its_campaign_does_not_use():
    code = "import sys, prt_ray.runtime.worker; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    large = {"torch", "mujoco", "scipy", "numba", "pyarrow", "matplotlib", "onnxruntime", "Box2D"}
    assert "gymnasium" in modules and not large & set(modules)
