"""Whatever decides a user's code beside its run is made to repeat, or is named."""

import os
import shutil

import gymnasium as gym
import numpy as np
import pytest
from in_process import stored_run
from support import ODD_ENVS, cli, results, setup_of

from prt_ray import BadInput
from prt_ray.rollout.self_check import load_and_check
from prt_ray.workflows.playable import require_playable

GOOD, BAD = [0.1, 0.3, 3, 1], [0, 0, -3, -1]
ACT = "\ndef act(observation):\n    return int(np.dot(WEIGHTS, observation) > 0)\n"
OWN_HOPPER = """
from gymnasium.envs.mujoco.hopper_v5 import HopperEnv

class OwnHopper(HopperEnv):
    def __init__(self):
        super().__init__("{}")
"""
SETS = """
from prt_ray import Real, Subject

class Sets(Subject):
    env_id, max_steps = "CartPole-v1", 30
    domain = {name: Real(-0.1, 0.1) for name in set("abcdefgh")}

    def reset(self, env, case, seed):
        env.reset(seed=seed)
        env.unwrapped.state[:] = [case[name] for name in set("hgfedcba")][:4]
        return env.unwrapped.state.astype("float32")

def act(observation):
    return int(observation[2] > 0)
"""


def agent_with(folder, weights):
    source = f"import numpy as np\nfrom pathlib import Path\nWEIGHTS = {weights}{ACT}"
    (folder / "agent.py").write_text(source)
    return {"agent": f"{folder}/agent.py:act", "max_steps": 50}


def checked(**settings):
    return load_and_check(setup_of("cartpole", **settings))[1]


def test_a_file_outside_the_run_is_named_and_an_included_one_is_not(tmp_path):
    np.save(weights := tmp_path / "weights.npy", GOOD)
    found = checked(**agent_with(tmp_path, f"np.load({str(weights)!r})"))
    assert list(found.outside_files) == [str(weights)]
    assert str(weights) in found.notices[-1] and "'include'" in found.notices[-1]
    beside = agent_with(tmp_path, "np.load(Path(__file__).with_name('weights.npy'))")
    found = checked(**beside, include=[str(weights)])
    assert not (found.outside_files or found.notices)


def test_randomness_while_the_code_is_imported_is_named(tmp_path):
    drawn = "np.random.default_rng({}).normal(size=4) * 0.2 + [0.1, 0.3, 3, 1]"
    (notice,) = checked(**agent_with(tmp_path, drawn.format(""))).notices
    assert "loaded twice, it gave two results" in notice
    assert checked(**agent_with(tmp_path, drawn.format(0))).notices == []


def test_a_retried_gate_does_not_pass_on_weights_that_have_been_replaced(tmp_path):
    np.save(weights := tmp_path / "weights.npy", GOOD)
    agent = agent_with(tmp_path, f"np.load({str(weights)!r})")["agent"]
    gate = ["launch", "cartpole", "--agent", agent, "--set", "max_steps=50", "--cases", 5]
    gate += ["--workers", 1, "--out", tmp_path / "run", "--resume", "--check"]
    cli(*gate)
    cli(*gate)
    np.save(weights, BAD)
    assert "weights.npy, which has changed" in cli(*gate, code=2).stderr
    assert "weights.npy, which has changed" in cli("triage", tmp_path / "run", code=2).stderr
    assert "weights.npy, which has changed" in cli("replay", tmp_path / "run", 0, code=1).stdout


def test_a_finished_run_notices_an_input_that_no_checksum_covers(tmp_path, monkeypatch):
    monkeypatch.setenv("SIGN", "1")
    settings = agent_with(tmp_path, f"np.array({GOOD}) * int(__import__('os').environ['SIGN'])")
    run = stored_run(tmp_path / "run", "cartpole", 3, **settings)
    run.manifest = run.manifest.changed(canary={"hash": "any", "probe_seed": 0})
    assert require_playable(run, run.setup(), is_complete=True).canary == "any"
    monkeypatch.setenv("SIGN", "-1")
    with pytest.raises(BadInput, match=r"Case 0 of .* has another result today"):
        require_playable(run, run.setup(), is_complete=True)


def test_a_subject_that_loops_over_sets_repeats_in_every_launch_and_replay(tmp_path):
    (tmp_path / "sets.py").write_text(SETS)
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONHASHSEED": "random"}}
    for out in ("one", "two"):
        words = ["sets.py:Sets", "--agent", "sets.py:act", "--cases", 4, "--workers", 1]
        cli("launch", *words, "--out", out, **options)
    assert results(tmp_path / "one") == results(tmp_path / "two")
    cli("replay", "one", 3, **options)


def test_the_model_of_an_unregistered_mujoco_environment_is_named(tmp_path):
    model = shutil.copy(gym.make("Hopper-v5").unwrapped.fullpath, tmp_path)
    (tmp_path / "own.py").write_text(OWN_HOPPER.format(model))
    settings = {"env": f"{tmp_path}/own.py:OwnHopper", "agent": f"{ODD_ENVS}:limp", "max_steps": 5}
    assert list(load_and_check(setup_of(**settings))[1].outside_files) == [str(model)]
