"""Which Ray a command uses, and what it says when it cannot. No test here starts a Ray."""

import json
import re
import socket
import sys
import threading
import types
from pathlib import Path

import psutil
import pytest
from support import ROOT

from prt_ray.errors import BadInput
from prt_ray.runtime.connection import JOB_VARIABLE, Connection, Placement, warn_if_in_job_folder


@pytest.fixture(autouse=True)
def no_ray_yet(monkeypatch):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setitem(sys.modules, "ray", None)


@pytest.fixture
def port():
    """A socket on loopback. It refuses connections until it is told to listen."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield reserved


def address_of(port):
    return f"127.0.0.1:{port.getsockname()[1]}"


def refusal(address):
    with pytest.raises(BadInput) as caught, Connection(Placement(address=address)) as connection:
        connection.join()
    return str(caught.value)


def pretend_processes(monkeypatch, *names):
    processes = [types.SimpleNamespace(info={"name": name}) for name in names]
    monkeypatch.setattr(psutil, "process_iter", lambda _: processes)


def pretend_ray(monkeypatch, init):
    ray = types.SimpleNamespace(is_initialized=lambda: False, init=init, shutdown=lambda: None)
    monkeypatch.setitem(sys.modules, "ray", ray)
    monkeypatch.setitem(sys.modules, "ray.job_config", types.SimpleNamespace(JobConfig=object))
    pretend_processes(monkeypatch, "raylet")


@pytest.mark.parametrize(
    "address", ["nonsense", "local", "ray://127.0.0.1:10001", "127.0.0.1:70000", "127.0.0.1:²"]
)
def test_what_is_not_an_address_is_bad_input(address):
    assert "HOST:6379" in refusal(address)


def test_auto_never_starts_a_ray_of_its_own(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "local")
    assert "'local' is not the address of a Ray head" in refusal("auto")


def test_an_address_where_nothing_listens_is_bad_input(port):
    assert "No Ray head answers" in refusal(address_of(port))


def test_a_machine_that_is_not_a_node_is_told_at_once(monkeypatch):
    pretend_processes(monkeypatch, "bash")
    assert "This machine is not a node" in refusal("auto")


def test_a_job_goes_to_its_cluster_and_ray_address_alone_does_not(monkeypatch, port):
    monkeypatch.setenv("RAY_ADDRESS", address_of(port))
    assert Connection(Placement()).is_private
    monkeypatch.setenv(JOB_VARIABLE, "{}")
    assert f"No Ray head answers at {address_of(port)}" in refusal(None)
    assert "'elsewhere' is not the address" in refusal("elsewhere")


@pytest.mark.parametrize(
    ("runtime_env", "out", "is_lost"),
    [
        ({"working_dir": "gcs://copy.zip"}, "runs/first", True),
        ({"working_dir": "gcs://copy.zip"}, "../first", False),
        ({}, "runs/first", False),
    ],
)
def test_a_run_that_would_go_with_the_jobs_folder_is_warned_of(
    monkeypatch, tmp_path, caplog, runtime_env, out, is_lost
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(JOB_VARIABLE, json.dumps({"runtime_env": runtime_env}))
    warn_if_in_job_folder(Path(out))
    assert ("Give --out an absolute path" in caplog.text) == is_lost


def test_a_cluster_with_other_versions_is_named_with_them(monkeypatch):
    from_ray = (
        "Version mismatch: The cluster was started with:\n    Ray: 2.55.1\n    Python: 3.12.3\n"
        "This process on node 127.0.0.1 was started with:\n    Ray: 2.61.0\n    Python: 3.11.7\n"
    )

    def init(*_, **__):
        raise RuntimeError(from_ray)

    pretend_ray(monkeypatch, init)
    said = refusal("auto")
    assert "runs Ray 2.55.1 on Python 3.12.3" in said and "'ray==2.55.1'" in said


def test_what_rays_threads_print_goes_to_the_log(monkeypatch, capsys, caplog):
    pretend_ray(monkeypatch, lambda *_, **__: None)
    caplog.set_level("INFO", "prt_ray")
    with Connection(Placement(address="auto")) as connection:
        connection.join()
        for name in ("ray_listen_error_messages", "a user's"):
            thread = threading.Thread(target=print, args=[f"from {name}"], name=name)
            thread.start()
            thread.join()
    assert capsys.readouterr().out == "from a user's\n"
    assert "Ray says: from ray_listen_error_messages" in caplog.messages


def test_only_the_private_ray_uses_rays_private_interface():
    private = re.compile(r"(?<!\w)ray(\.\w+)*\._(?!_)|from ray[\w.]* import (.*\W)?_[a-z]")
    files = (ROOT / "prt_ray").rglob("*.py")
    using = {file.name for file in files if private.search(file.read_text())}
    assert using == {"quick_start.py", "private.py"}
