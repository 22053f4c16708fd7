"""doctor on this machine. test_cluster.py runs it on a cluster."""

import os
import socket

import pytest
from support import cli

from prt_ray.rollout.self_check import NOT_FAITHFUL, Fingerprint, SelfCheck
from prt_ray.runtime.inspection import Inspection
from prt_ray.runtime.nodes import Node
from prt_ray.workflows import doctor
from prt_ray.workflows.doctor import OK, PROBLEM, WARNING


def inspected(name, canary="abc", cores=1, notices=()):
    found = SelfCheck(Fingerprint({"mujoco": "4.2.0"}, canary, 0), "an agent", 1, list(notices))
    return Inspection(Node(name, name, cores), found)


def test_a_sound_installation_passes_even_if_it_cannot_render(tmp_path):
    (tmp_path / "gymnasium.py").write_text("raise ImportError('a user file hid a library')")
    done = cli("doctor", cwd=tmp_path, env=os.environ | {"MUJOCO_GL": "disable"})
    *lines, last = done.stdout.splitlines()
    assert [line.split()[:2] for line in lines] == [
        [OK, "versions"],
        [OK, "authentication"],
        [OK, "cores"],
        [OK, "canary"],
        [WARNING, "rendering"],
    ]
    assert "libosmesa6" in lines[-1]
    assert last == "Ready to run campaigns."


def test_an_unsupported_library_is_named_with_the_command_that_mends_it(tmp_path):
    (old := tmp_path / "gymnasium-0.29.1.dist-info").mkdir()
    (old / "METADATA").write_text("Name: gymnasium\nVersion: 0.29.1\n")
    done = cli("doctor", code=3, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert "gymnasium 0.29.1 is not supported. Run: pip install 'gymnasium[" in done.stdout
    assert "Found 1 problem." in done.stderr


def test_a_missing_library_is_a_problem_unless_it_is_an_extra():
    [check] = doctor.check_requirements(["absent>=1", "optional; extra == 'dev'", "numpy>=2"])
    assert check == (PROBLEM, "versions", "absent is not installed. Run: pip install 'absent>=1'")


@pytest.mark.parametrize("address", ["nonsense", "local", "ray://127.0.0.1:10001"])
def test_what_is_not_an_address_is_bad_input(address):
    assert "HOST:6379" in cli("doctor", "--address", address, code=2).stderr


def test_auto_never_starts_a_ray_of_its_own():
    done = cli("doctor", "--address", "auto", code=2, env=os.environ | {"RAY_ADDRESS": "local"})
    assert "'local' is not the address of a Ray head" in done.stderr


def test_an_address_where_nothing_listens_is_bad_input():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{reserved.getsockname()[1]}"
        assert "No Ray head answers" in cli("doctor", "--address", address, code=2).stderr


def test_a_cluster_without_a_token_or_without_cores_is_a_problem():
    open_door = doctor.check_authentication(requires_token=False)
    assert open_door.grade == PROBLEM and "RAY_AUTH_MODE" in open_door.text
    idle = doctor.check_cores([inspected("head", cores=0)])
    assert idle.grade == PROBLEM and "ray start" in idle.text


def test_each_canary_is_held_against_this_machines():
    home, odd, moody, slow, slow_note = doctor.check_canaries(
        [
            inspected("home"),
            inspected("odd", canary="xyz"),
            inspected("moody", canary=None),
            inspected("slow", notices=[NOT_FAITHFUL]),
        ]
    )
    assert (home.grade, slow.grade, slow_note.grade) == (OK, OK, WARNING)
    assert odd.grade == PROBLEM and "another hash" in odd.text and "allow_mixed" in odd.text
    assert moody.grade == PROBLEM and "gave two results" in moody.text
