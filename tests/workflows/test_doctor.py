"""doctor on this machine. test_cluster.py runs it on a cluster."""

import os
import resource
import sys

import pytest
from support import cli

from prt_ray.rollout.self_check import NOT_FAITHFUL, Fingerprint, SelfCheck
from prt_ray.runtime.inspection import Inspection, NodeSettings
from prt_ray.runtime.nodes import Node
from prt_ray.workflows import doctor
from prt_ray.workflows.doctor import OK, PROBLEM, WARNING


def inspected(name, canary="abc", cores=1, notices=(), **changes):
    found = SelfCheck(Fingerprint({"mujoco": "4.2.0"}, canary, 0), "an agent", 1, list(notices))
    settings = NodeSettings(is_head=False, requires_token=True, open_files=65_536)
    return Inspection(Node(name, name, cores), found, settings._replace(**changes))


def test_a_sound_installation_passes_in_surroundings_that_would_mislead_ray(tmp_path):
    (tmp_path / "gymnasium.py").write_text("raise ImportError('a user file hid a library')")
    of_a_cluster = {
        "RAY_ADDRESS": "127.0.0.1:9",
        "RAY_AUTH_MODE": "disabled",
        "RAY_REDIS_ADDRESS": "127.0.0.1:9",
        "RAY_OVERRIDE_RESOURCES": '{"CPU": 0}',
    }
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    done = cli(
        "doctor",
        cwd=tmp_path,
        env=os.environ | of_a_cluster | {"MUJOCO_GL": "disable"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (256, hard)),
    )
    *lines, last = done.stdout.splitlines()
    assert [line.split()[:2] for line in lines] == [
        [OK, "versions"],
        [OK, "authentication"],
        [OK, "cores"],
        [OK, "files"],
        [OK, "canary"],
        [WARNING, "rendering"],
    ]
    assert f"at least {min(hard, 65_536):,} " in lines[3]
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


def test_a_missing_box2d_is_only_a_warning(monkeypatch):
    monkeypatch.setitem(sys.modules, "Box2D", None)
    assert list(doctor.check_requirements(["box2d>=99"])) == []
    [check] = doctor.check_box2d()
    assert check.grade == WARNING and "pip install" in check.text


def test_a_bad_address_is_bad_input():
    assert "HOST:6379" in cli("doctor", "--address", "nonsense", code=2).stderr


def test_a_cluster_without_a_token_or_without_cores_is_a_problem():
    [check] = doctor.check_authentication([inspected("a"), inspected("b", requires_token=False)])
    assert check.grade == PROBLEM and "RAY_AUTH_MODE=token" in check.text
    idle = doctor.check_cores([inspected("head", cores=0)])
    assert idle.grade == PROBLEM and "ray start" in idle.text


def test_nothing_is_claimed_of_a_node_that_did_not_answer():
    silent = [Inspection(Node("a", "a", 1), "it does not answer.")]
    assert list(doctor.check_authentication(silent)) == []
    assert list(doctor.check_open_files(silent, is_private=False)) == []


@pytest.mark.parametrize(
    ("head_files", "node_files", "node_cores", "expected"),
    [
        (65_536, 1024, 128, [(OK, "Ray may open at least 1,024")]),
        (1024, 1024, 8, [(WARNING, "head: Ray may open 1,024 files, which holds the cluster")]),
        (1024, 1024, 128, [(PROBLEM, "head: Ray may open 1,024 files, and needs about 1,408")]),
        (65_536, 1024, 256, [(PROBLEM, f"node {n}: ") for n in range(4)]),
    ],
)
def test_a_head_needs_files_for_all_workers_and_a_node_for_its_own(
    head_files, node_files, node_cores, expected
):
    head = inspected("head", cores=0, is_head=True, open_files=head_files)
    nodes = [inspected(f"node {n}", cores=node_cores, open_files=node_files) for n in range(4)]
    checks = doctor.check_open_files([head, *nodes], is_private=False)
    for check, (grade, beginning) in zip(checks, expected, strict=True):
        assert check.grade == grade and check.text.startswith(beginning)
        assert ("ulimit -n 65536" in check.text) == (grade != OK)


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
