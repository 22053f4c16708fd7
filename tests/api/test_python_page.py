"""The Python page's examples as they are printed, in a real pytest and a real Jupyter kernel."""

import re
import shlex
import shutil
import subprocess
import sys

import nbclient
import nbformat
import numpy as np
from support import ROOT, TOYS, cli

import prt_ray
from prt_ray import agents

GATE, *NOTEBOOK = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)

FAILING_GATE = """
def test_an_agent_that_always_falls(tmp_path):
    prt_ray.launch("cartpole", agent=lambda observation: 0, cases=3, workers=1, check=True)
"""

BEFORE = """
import os, signal, torch
def surroundings():
    handlers = signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)
    return dict(os.environ), handlers
torch.set_num_threads(2)
before = surroundings()
"""
AFTER = "assert before == surroundings()"

OWN_SESSION = """
import gymnasium as gym, pytest, ray, toys
from gymnasium.envs.classic_control import CartPoleEnv
from prt_ray.runtime.connection import Connection, Placement

assert torch.get_num_threads() == 2 and not ray.is_initialized()

class Mine(toys.Corner):
    def failure(self, episode):
        return episode.case["a"] > 0.5

class Heavy(CartPoleEnv):
    def __init__(self, **args):
        super().__init__(**args)
        self.gravity = 30

gym.register("Heavy-v0", Heavy, max_episode_steps=20)
quiet = {"workers": 1, "progress": False}
def launch_mine(out):
    return prt_ray.launch(Mine(), agent=lambda observation: 1, cases=30, lam=5, out=out, **quiet)

private = launch_mine("private")
with Connection(Placement(2)) as own:  # the caller's session, on loopback
    own.join()
    kept = ray.put("mine")
    assert launch_mine("mine")["trajectory_hash"].equals(private["trajectory_hash"])
    settings = {"fail_when": "terminated", "generator": "random", "max_rate": 0.01, "cases": 4}
    with pytest.warns(UserWarning, match="max_rate is not met.*`check=True`"):
        prt_ray.launch(env="Heavy-v0", agent=lambda o: 0, out="heavy", **settings, **quiet)
    with pytest.raises(prt_ray.CheckFailed, match="upper bound, 100%"):
        prt_ray.resume("heavy", cases=6, check=True, **quiet)
    assert ray.get(kept) == "mine"
    assert ray.get(ray.remote(num_cpus=2)(lambda: "all cores are free").remote(), timeout=60)
"""


def test_the_gate_passes_a_good_agent_and_gives_the_replay_of_a_bad_one(tmp_path):
    assert len(GATE.splitlines()) < 10
    shutil.copytree(agents.bundled("cartpole"), tmp_path, dirs_exist_ok=True)
    (tmp_path / "test_gate.py").write_text(GATE + FAILING_GATE)
    command = [sys.executable, "-m", "pytest", "-q", "--basetemp", tmp_path / "temp"]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert "1 failed, 1 passed" in said, said
    assert "CheckFailed: `check=True` fails: the agent failed 3 of 3 cases." in said
    replay = shlex.split(re.search(r"prt-ray (replay .*) --video", said)[1])
    assert "fail" in cli(*replay, cwd=tmp_path).stdout


def test_a_notebook_goes_from_training_to_a_report_and_is_left_as_it_was(tmp_path):
    shutil.copy(TOYS, tmp_path)
    train, launch, *steps = NOTEBOOK
    codes = [train, BEFORE, launch, AFTER, *steps, OWN_SESSION]
    cells = [nbformat.v4.new_code_cell(code) for code in codes]
    client = nbclient.NotebookClient(
        nbformat.v4.new_notebook(cells=cells), resources={"metadata": {"path": tmp_path}}
    )
    shown, keep = [], client._update_display_id
    client._update_display_id = lambda key, message: (shown.append(message), keep(key, message))
    *_, launched, _, triaged, reported, own = (cell.outputs for cell in client.execute().cells)

    bars = [message["content"]["data"].get("text/html", "") for message in shown]
    assert any('max="60"' in bar for bar in bars) and any("budget of 300" in bar for bar in bars)
    assert "prt_ray.triage(" in str(launched) and "cluster" in str(triaged)
    (page,) = tmp_path.glob("runs/*/report.html")
    assert str(page.relative_to(tmp_path)) in str(reported)
    assert prt_ray.status(page.parent)["failures"] > 0
    assert (page.parent / "inputs/agent/vecnormalize.pkl").exists()
    assert all(output.get("name") == "stderr" for output in own)  # only notes

    (tmp_path / "toys.py").unlink()
    table = prt_ray.open_run(tmp_path / "mine").to_pandas()
    assert len(table) == 30 and ((table.verdict == "fail") == (table.x_a > 0.5)).all()
    assert np.array_equal(table[["x_a", "x_b"]], prt_ray.PrtSampler(2, lam=5).sample(30))
    assert prt_ray.replay(tmp_path / "mine", 3)["matches"]
    assert prt_ray.replay(tmp_path / "heavy", 5)["matches"]
