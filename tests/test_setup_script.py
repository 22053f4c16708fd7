"""How scripts/setup chooses a Python. Stand-ins make the environment, so nothing is installed."""

import os
import shutil
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from support import ROOT

STAND_IN = """#!/bin/sh
case "$1 $2" in
  "-c import os"*) echo {name} ;;
  "-m venv") rm -rf "$4" && mkdir -p "$4/bin" && cp "$0" "$4/bin/python" && cp "$0" "$4/bin/pip" ;;
  "-m pip") echo {name} >>"$(dirname "$0")/../installs" ;;
esac
"""


@pytest.fixture
def checkout(tmp_path):
    folder = tmp_path / "a checkout"
    (folder / "scripts").mkdir(parents=True)
    for name in ("scripts/setup", "pyproject.toml", "requirements.txt"):
        shutil.copy(ROOT / name, folder / name)
    for name in ("python3", "other python"):
        (tmp_path / name).write_text(STAND_IN.format(name=name))
        (tmp_path / name).chmod(0o755)
    return folder


def set_up(checkout, python=""):
    path = f"{checkout.parent}:{os.defpath}"
    return subprocess.run(
        [checkout / "scripts/setup"],
        cwd=checkout.parent,
        env={"PATH": path, "PYTHON": python},
        capture_output=True,
        text=True,
    )


def installs(checkout):
    return (checkout / ".venv/installs").read_text().splitlines()


def test_naming_another_python_makes_the_environment_anew_and_only_once(checkout):
    assert set_up(checkout).returncode == 0
    assert set(installs(checkout)) == {"python3"}
    assert "made anew" in set_up(checkout, "./other python").stderr
    done = installs(checkout)
    assert set(done) == {"other python"}
    for python in ("./other python", ""):
        assert set_up(checkout, python).stderr == ""
    assert installs(checkout) == done


@pytest.mark.parametrize("python", ["no-such-python", "false"])
def test_a_python_that_will_not_do_is_refused_and_the_environment_kept(checkout, python):
    set_up(checkout)
    refused = set_up(checkout, python)
    assert refused.returncode == 2 and f"PYTHON={python} is not a Python from" in refused.stderr
    assert set(installs(checkout)) == {"python3"}


def test_an_environment_of_the_named_python_is_kept(checkout):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", checkout / ".venv"], check=True)
    shutil.copy(checkout.parent / "python3", checkout / ".venv/bin/pip")
    stamp = 'echo "$PWD $(cat requirements.txt pyproject.toml | cksum)"'
    with (checkout / ".venv/installed-requirements.txt").open("w") as file:
        subprocess.run(["bash", "-c", stamp], cwd=checkout, stdout=file, check=True)
    done = set_up(checkout, sys.executable)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    ("python", "machine", "has_wheel"),
    [("3.11", "x86_64", 1), ("3.13", "x86_64", 1), ("3.14", "x86_64", 0), ("3.11", "aarch64", 0)],
)
def test_box2d_is_asked_for_just_where_it_has_a_wheel(python, machine, has_wheel):
    here = {"python_version": python, "platform_machine": machine, "sys_platform": "linux"}
    ranges = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    for lines in (ranges, (ROOT / "requirements.txt").read_text().splitlines()):
        [box2d] = [Requirement(line) for line in lines if "box2d" in line]
        assert box2d.marker.evaluate(here) == has_wheel
