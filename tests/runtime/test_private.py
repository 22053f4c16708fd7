"""The private Ray: both ways to start it, and that it reaches nobody and leaves nothing."""

import os
import re
import shutil
import signal
import socket
import stat
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from support import PRT_RAY, TOYS, results, stored, wait_for

from prt_ray import scratch
from prt_ray.errors import RunAborted
from prt_ray.runtime import head, private, public_start, quick_start

# With only loopback to reach, a regression here still sends nothing anywhere.
JAIL = ["unshare", "--net", "--map-root-user", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
TRACE = ["strace", "-f", "--seccomp-bpf", "-e", "trace=bind,connect,sendto,sendmsg,sendmmsg"]
FORKING = [f"{TOYS.with_name('fault_toys.py')}:Forking", "--agent", f"{TOYS}:agent"]

IN_THE_HEAD = """
import sys
if "prt_ray.runtime.head" in sys.orig_argv:
    from prt_ray.runtime import processes, public_start, quick_start
    {}
"""
FIRST_WORKER_DIES = """
import os, sys
if "--node-ip-address=127.0.0.1" in sys.orig_argv and not os.path.exists("died"):
    open("died", "w").close()
    os._exit(1)
"""


@pytest.fixture
def temp():
    """A TMPDIR that is short enough to hold Ray's sockets."""
    with tempfile.TemporaryDirectory(prefix="t", dir="/tmp") as folder:
        yield Path(folder)


@pytest.fixture
def jail():
    if not shutil.which("unshare") or subprocess.run([*JAIL, "true"]).returncode:
        pytest.skip("needs a network namespace")
    return JAIL


def customised(folder, code):
    """The variable that has every Python process run `code` first."""
    (site := folder / "site").mkdir()
    (site / "sitecustomize.py").write_text(code)
    paths = [str(site), os.environ.get("PYTHONPATH")]
    return {"PYTHONPATH": os.pathsep.join(filter(None, paths))}


def working_in(folder):
    """The processes of a command that was started in `folder`."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            found += [process] * (process.cwd() == str(folder))
    return found


def traced_launch(folder, temp, variables):
    """Launch, require that all stayed on loopback and that nothing is left, and return the log."""
    (home := folder / "home").mkdir()
    (folder / "spy.py").write_text(
        f"import os\ndef agent(_):\n    assert os.environ['HOME'] == {str(home)!r}\n    return 0"
    )
    words = [f"{TOYS}:Corner", "--agent", "spy.py:agent", "--set", "subject_args.sleep=0.01"]
    words += ["--generator", "random", "--cases", "200", "--workers", "1", "--out", "run", "-v"]
    plain = {key: value for key, value in os.environ.items() if not key.startswith("RAY_")}
    done = subprocess.run(
        [*JAIL, *TRACE, "-o", "trace", *PRT_RAY, "launch", *words],
        cwd=folder,
        env=plain | {"HOME": str(home), "TMPDIR": str(temp)} | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    calls = (folder / "trace").read_text()
    assert re.search(r"bind\(.*AF_INET", calls) and re.search(r"connect\(.*AF_INET", calls)
    addresses = set(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', calls))
    assert addresses and addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert "htons(53)" not in calls
    assert not [*home.iterdir(), *temp.iterdir(), *working_in(folder)]
    return done.stderr


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_both_ways_stay_on_loopback_and_give_the_same_rows(tmp_path, temp, jail):
    (quick := tmp_path / "quick").mkdir()
    (public := tmp_path / "public").mkdir()
    assert "started in the quick way" in traced_launch(quick, temp, {})
    # It fails half-way, when Ray's first process is running already.
    broken = customised(tmp_path, IN_THE_HEAD.format("quick_start._lean = None"))
    assert "started through its public interface" in traced_launch(public, temp, broken)
    rows = results(quick / "run")
    assert set(rows["verdict"].to_pylist()) == {"pass", "fail"}
    assert rows.equals(results(public / "run"))


@pytest.mark.parametrize("version", ["2.61.3", "2.62.0", "2.610.0", "2.61.0rc1", "3.0.0.dev0"])
def test_only_a_tested_series_is_started_quickly(monkeypatch, version):
    monkeypatch.setattr(head.metadata, "version", lambda _: version)
    first = quick_start.start if version == "2.61.3" else public_start.start
    assert head.ways_to_start() == [first, public_start.start]


def test_a_listener_beyond_loopback_is_noticed(jail):
    code = """
import socket
from prt_ray.runtime.public_start import open_ports
held = [socket.create_server((host, port)) for host, port in [("127.0.0.1", 7), ("0.0.0.0", 8)]]
print(open_ports())
"""
    assert subprocess.check_output([*jail, sys.executable, "-c", code]) == b"['0.0.0.0:8']\n"


@pytest.mark.parametrize(
    ("start", "cause"),
    [("1 / 0", "ZeroDivisionError"), ("processes.time.sleep(1000)", "not ready after 0.5 s")],
)
def test_a_start_that_fails_or_hangs_ends_and_leaves_nothing(monkeypatch, tmp_path, start, cause):
    both_ways = f"quick_start.start = public_start.start = lambda *_: {start}"
    code = IN_THE_HEAD.format(f"processes.START_UP_PATIENCE_S = 0.5; {both_ways}")
    monkeypatch.setattr(tempfile, "tempdir", "/tmp")
    open_files, children = psutil.Process().num_fds(), psutil.Process().children()
    ray = private.PrivateRay(1, customised(tmp_path, code))
    with pytest.raises(RunAborted, match=f"Ray did not start: .*{cause}"):
        ray.wait_until_started()
    ray.close()
    assert psutil.Process().num_fds() <= open_files
    assert set(psutil.Process().children()) <= set(children)


@pytest.mark.parametrize(("victim", "code"), [("head", 3), ("driver", -signal.SIGKILL)])
def test_whatever_is_killed_or_forked_nothing_is_open_or_left(tmp_path, temp, jail, victim, code):
    words = ["launch", *FORKING, "--set", "subject_args.crashed=crashed", "--generator", "random"]
    words += ["--cases", "10000000", "--workers", "1", "--out", "run"]
    variables = os.environ | {"TMPDIR": str(temp)} | customised(tmp_path, FIRST_WORKER_DIES)
    variables["RAY_worker_register_timeout_seconds"] = "6"  # until Ray replaces that worker
    driver = psutil.Popen([*jail, *PRT_RAY, *words], cwd=tmp_path, env=variables)
    try:
        wait_for(lambda: stored(tmp_path / "run") or driver.poll() is not None)
        assert (tmp_path / "died").exists() and (tmp_path / "crashed").exists()
        assert {stat.S_IMODE(path.stat().st_mode) for path in temp.iterdir()} == {0o700}
        assert sum(process.name() == "sleep" for process in working_in(tmp_path)) >= 2
        (its_head,) = (p for p in driver.children() if head.__name__ in p.cmdline())
        {"head": its_head, "driver": driver}[victim].kill()
        assert driver.wait(60) == code
        wait_for(lambda: not [*working_in(tmp_path), *temp.iterdir()], 20)
    finally:
        for process in working_in(tmp_path):
            with suppress(psutil.Error):
                process.kill()


def test_only_the_folders_of_dead_processes_on_this_machine_are_removed(tmp_path, monkeypatch):
    def made_by(pid, host):
        with monkeypatch.context() as pretend:
            pretend.setattr(os, "getpid", lambda: pid)
            pretend.setattr(socket, "gethostname", lambda: host)
            return scratch.folder(parent=str(tmp_path))

    (ended := subprocess.Popen(["true"])).wait()
    here = socket.gethostname()
    owners = [(os.getpid(), here), (ended.pid, "another host"), (ended.pid, here)]
    folders = [made_by(*owner) for owner in owners]
    (users := tmp_path / "prt-results").mkdir()
    scratch.remove_abandoned(str(tmp_path))
    assert set(tmp_path.iterdir()) == {users, *(Path(kept.name) for kept in folders[:2])}
