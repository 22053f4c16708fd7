"""An overdue block is overdue whatever it does with the interruption."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from prt_ray.rollout import deadline as module
from prt_ray.rollout.deadline import Overdue, deadline, read_hang


def swallows():
    with suppress(BaseException):
        time.sleep(1000)


def converts():
    try:
        time.sleep(1000)
    except BaseException as error:
        raise RuntimeError("the simulator's call failed") from error


def ignores():
    signal.signal(signal.SIGALRM, signal.SIG_IGN)
    time.sleep(0.1)


@pytest.mark.parametrize("episode", [lambda: time.sleep(1000), swallows, converts, ignores])
def test_a_late_block_is_overdue(episode):
    with pytest.raises(Overdue), deadline(0.05):
        episode()


def test_an_error_in_time_stays_what_it_is():
    with pytest.raises(KeyError), deadline(1000):
        raise KeyError


WATCHED = """
import os, pathlib, signal, sys, time
from contextlib import suppress
from prt_ray.rollout import deadline as module
from prt_ray.rollout.deadline import Overdue, Watchdog, deadline
module.GRACE_S = module.CLEAN_UP_S = module.SUSPENDED_S = 0.2
def hang():
    signal.signal(signal.SIGALRM, signal.SIG_IGN)
    time.sleep(1000)
with Watchdog(pathlib.Path(sys.argv[1])).watching(1000):
    with deadline(1000, "sound"):
        pass
    exec(sys.argv[2])
"""


@pytest.mark.parametrize(
    ("code", "key"),
    [
        ("with deadline(0.1, (0, 7)): hang()", "(0, 7)"),
        ("with deadline(0.1): hang()", ""),
        ("with suppress(Overdue), deadline(0.1, 7): time.sleep(1000)\nhang()", "7"),
    ],
    ids=["in a case", "in lockstep", "when closing after a time-out"],
)
def test_the_watchdog_ends_a_deaf_process_and_names_the_case(tmp_path, code, key):
    subprocess.run([sys.executable, "-c", WATCHED, tmp_path / "record", code], timeout=100)
    named, stacks = read_hang(tmp_path / "record")
    assert named == key and "in hang" in stacks


def test_a_process_that_was_suspended_past_its_deadline_blames_no_case(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "SUSPENDED_S", 0.2)
    code = "with suppress(Overdue), deadline(0.5, 7): os.kill(os.getpid(), signal.SIGSTOP)"
    with subprocess.Popen([sys.executable, "-c", WATCHED, tmp_path / "record", code]) as process:
        os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
        time.sleep(1.5)
        process.send_signal(signal.SIGCONT)
    assert process.returncode == 1 and "Timeout" in (tmp_path / "record").read_text()
    assert read_hang(tmp_path / "record") is None
