"""One writer a run, on a disk and on S3, whatever flock and the clocks do."""

import errno
import fcntl
import json
import os
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import psutil
import pytest
from support import wait_for

from prt_ray import BadInput, RunAborted
from prt_ray.store import lock
from prt_ray.store.folder import Folder
from prt_ray.store.lock import Lock


@pytest.fixture(params=["local to a node", "missing"])
def two_nodes(request, monkeypatch):
    """Each lock seems to be on another machine, with a flock that does not help."""

    def flock(file, mode):
        if request.param == "missing":
            raise OSError(errno.ENOSYS, "Function not implemented")

    hosts = (f"node{number} pid:[1]" for number in range(10**9))
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_machine", lambda: next(hosts))
    monkeypatch.setattr(lock, "HEARTBEAT_S", 0.1)


@pytest.fixture
def acquired():
    locks = []

    def acquire(location):
        locks.append(Lock(Folder(location)))
        locks[-1].acquire()
        return locks[-1]

    yield acquire
    for held in locks:
        held.release()


@pytest.mark.parametrize("skew_s", [-3600, 3600])
def test_a_live_writer_on_another_node_is_seen_whatever_its_clock_says(
    location, two_nodes, acquired, monkeypatch, skew_s
):
    skewed = SimpleNamespace(time=lambda: time.time() + skew_s, sleep=time.sleep)
    monkeypatch.setattr(lock, "time", skewed)
    holder, rival = acquired(location), Lock(Folder(location))
    assert rival.is_held()
    with pytest.raises(BadInput, match=rf"Another prt-ray .*process {os.getpid()} on node"):
        rival.acquire()
    holder.confirm()
    holder.release()
    assert not rival.is_held() and not rival.has_holder()


def test_a_disk_that_stamps_files_by_a_slow_clock_does_not_lose_its_writer(
    tmp_path, two_nodes, acquired, monkeypatch
):
    acquired(tmp_path)
    monkeypatch.setattr(Folder, "now", lambda folder: time.time() + 3600)
    with pytest.raises(BadInput, match="Another prt-ray"):
        acquired(tmp_path)


def test_a_silent_writer_is_replaced_and_writes_nothing_when_it_wakes(
    location, two_nodes, acquired, monkeypatch
):
    monkeypatch.setattr(lock, "HEARTBEAT_S", 1000)
    paused = acquired(location)
    with monkeypatch.context() as patch:
        patch.setattr(lock, "LEASE_S", 0.3)
        wait_for(lambda: not Lock(Folder(location)).is_held())
        successor = acquired(location)
    with pytest.raises(RunAborted, match="taken over"):
        Folder(location).write("part", b"stale", guard=paused.confirm)
    paused.release()
    successor.confirm()
    assert not Folder(location).exists("part")


def test_of_many_that_race_for_a_folder_one_wins(location, two_nodes):
    rivals, winners = [Lock(Folder(location)) for _ in range(6)], []

    def race(rival):
        try:
            rival.acquire()
            winners.append(rival)
        except BadInput:
            pass

    threads = [threading.Thread(target=race, args=[rival]) for rival in rivals]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert len(winners) == 1
    winners[0].confirm()
    winners[0].release()


def test_a_writer_killed_on_this_machine_is_replaced_without_a_wait(location, acquired, caplog):
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        pass
    held = acquired(location)
    record = json.loads(held._record()) | {"pid": dead.pid}
    held.release()
    Folder(location).write(held._name, json.dumps(record).encode())
    assert not Lock(Folder(location)).is_held()
    acquired(location)
    assert "Waiting" not in caplog.text


def test_release_0_1_0_and_this_one_keep_each_other_out_of_a_disk(tmp_path, acquired):
    with (tmp_path / ".lock").open("ab") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert Lock(Folder(tmp_path)).is_held()
        with pytest.raises(BadInput, match="Another prt-ray"):
            acquired(tmp_path)
        fcntl.flock(file, fcntl.LOCK_UN)
        acquired(tmp_path)
        with pytest.raises(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_a_moved_folder_is_not_made_again(tmp_path, acquired):
    held = acquired(tmp_path / "a")
    (tmp_path / "a").rename(tmp_path / "b")
    with pytest.raises(RunAborted, match="was moved"):
        Folder(tmp_path / "a").write("results/part", b"", guard=held.confirm)
    assert not (tmp_path / "a").exists()


def test_a_studys_runs_share_its_heartbeat(location, two_nodes, acquired):
    study, runs = acquired(location), [f"{location}/runs/a/repeat-{n}" for n in range(12)]
    files = psutil.Process().num_fds()
    held = [acquired(run) for run in runs]
    assert not any(inner._heartbeat.is_alive() for inner in held)
    assert psutil.Process().num_fds() < files + len(runs) / 2
    lock._beating.remove(study)  # as another process sees it
    assert Lock(Folder(runs[0])).is_held()
    with pytest.raises(BadInput, match="Another prt-ray"):
        acquired(runs[0])
    lock._beating.append(study)
    study.release()
    assert not Lock(Folder(runs[0])).is_held()
    acquired(location)
    acquired(runs[0]).confirm()
    with pytest.raises(RunAborted, match="taken over"):
        held[0].confirm()
