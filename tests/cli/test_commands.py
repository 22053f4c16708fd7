"""Every command that a message proposes is built in one place, and works."""

import ast
import contextlib
import inspect
import io
import re
import shlex
import subprocess

import pytest
import robot_kit
import typer
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, cli

from prt_ray import agents, commands
from prt_ray.cli import app
from prt_ray.display.wrapping import wrapped
from prt_ray.runtime.connection import Connection, Placement
from prt_ray.subjects.cartpole import CartPole

RUN = "-first run's"
CAMPAIGN = """
subject = "cartpole"
cases = 40
max_steps = 30
domain.angle.high = 0.3
"""


def test_each_proposed_command_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "NEAREST_CASES", 20)
    monkeypatch.setattr(CartPole, "default_cases", 5)
    (tmp_path / "small.toml").write_text(CAMPAIGN)
    (tmp_path / "robot").mkdir()
    robot_kit.campaign(tmp_path / "robot")
    robot_kit.onnx_policy(tmp_path / "robot/policy.onnx", 21, 4)
    agent, tried = agents.bundled("cartpole"), set()

    def run(propose, *arguments, **options):
        tried.add(propose)
        program, *words = shlex.split(propose(*arguments, **options))
        with contextlib.redirect_stdout(io.StringIO()) as said:
            assert program == "prt-ray" and not app(words, standalone_mode=False), words
        return said.getvalue()

    with Connection(Placement(1)) as connection:
        connection.join()
        run(commands.repeat, ["launch", "small.toml", f"--out=./{RUN}"])
        assert "40 cases" in run(commands.status, RUN, watch=True)
        assert "50 cases" in run(commands.resume, RUN, cases=50)
        run(commands.stop, RUN)
        assert "rules.json" in run(commands.triage, RUN)
        assert "report.html" in run(commands.report, RUN)
        shrunk = re.search(
            r"replay .* (\d+) --shrunk", (tmp_path / RUN / "report.html").read_text()
        )
        assert "Wrote" in run(commands.replay, RUN, int(shrunk[1]), "fall.gif", shrunk=True)
        assert "seed 3" in run(commands.relaunch, RUN, ["max_steps=20"], seed=3)
        assert "corners, seed 1" in run(commands.try_corners, RUN, 1)
        assert "nearest" in run(commands.seek_nearest, RUN, 4)
        run(commands.with_other_agent, RUN, agent, "second")
        run(commands.with_cases_of, "second", RUN, 50, "paired")
        assert "share 50 cases" in run(commands.diff, RUN, "paired")
        assert "Finished" in run(commands.launch, "small.toml")
        assert "Finished" in run(commands.launch_agent, agent, "CartPole-v0")
        assert "campaign.toml" in run(commands.init)
        monkeypatch.chdir(tmp_path / "robot")
        assert "campaign.toml" in run(commands.init_robot, "scene.xml", "policy.onnx")
    assert "Ready" in cli(*shlex.split(commands.doctor())[1:]).stdout
    public = {f for name, f in inspect.getmembers(commands, inspect.isfunction) if name[0] != "_"}
    assert public - tried == {commands.program, commands.doctor}


def test_no_other_message_spells_a_command():
    verbs = "|".join(typer.main.get_command(app).commands)
    spelt = []
    for path in (ROOT / "prt_ray").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings]
        spelt += [(path.name, t) for t in texts if re.search(rf"prt-ray ({verbs})\b", str(t))]
    assert spelt == [("options.py", "Any setting that 'prt-ray settings' lists.")]


@given(st.text("ab /'-=$", min_size=1, max_size=90), st.integers(40, 100))
def test_a_command_that_is_broken_for_a_narrow_terminal_gives_the_shell_the_same_words(run, width):
    line = commands.relaunch(run, ["domain.position.low=-1.8", "vary.push=[0, 1]"], seed=2)
    shown = wrapped(f"Go on with: {line}", width).removeprefix("Go on with:")
    script = shown.replace("prt-ray", "printf '%s\\n'", 1)
    words = subprocess.run(["sh", "-c", script], capture_output=True, text=True).stdout
    assert words.splitlines() == shlex.split(line)[1:]


def test_prose_is_broken_only_between_words():
    text = "The run is in runs/humanoid-wide-20260101-120000/a-long-name, as --set says. " * 3
    lines = wrapped(text, 50).splitlines()
    assert " ".join(lines).split() == text.split() and max(map(len, lines)) <= 50


@pytest.mark.parametrize("flag", ["--agent", "--env"])
def test_a_flag_that_is_given_twice_is_named(flag):
    said = cli("launch", flag, "first", flag, "second", "--resume", code=2).stderr
    assert f"{flag} takes one value and was given 2 times, so only the last is used: second" in said
