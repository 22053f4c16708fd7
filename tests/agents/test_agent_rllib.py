"""Checkpoints that RLlib wrote, against what it played. rllib/record.py made both."""

import pickle
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from agent_kit import Marker, bits, checked, load, rllib_checkpoints
from in_process import stored_run
from support import results, setup_of

from prt_ray.errors import BadInput
from prt_ray.workflows.plan import campaign_from

MODULES = "learner_group/learner/rl_module"
ENVS = {
    "ppo-hopper-filter": "Hopper-v5",
    "ppo-pendulum-remote": "Pendulum-v1",
    "ppo-pendulum-unnormalised": "Pendulum-v1",
    "ppo-pendulum-lstm": "Pendulum-v1",
    "ppo-cartpole": "CartPole-v1",
    "ppo-blackjack": "Blackjack-v1",
    "sac-pendulum": "Pendulum-v1",
    "dqn-acrobot": "Acrobot-v1",
    "dqn-acrobot-atoms": "Acrobot-v1",
    "dqn-acrobot-plain": "Acrobot-v1",
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = rllib_checkpoints(tmp_path_factory.mktemp("rllib"))
    # The old stack's files name the folder that they were saved in, so only its layout is kept.
    (policy := folder / "old-stack/policies/default_policy").mkdir(parents=True)
    for file in (policy / "policy_state.pkl", policy.parents[1] / "algorithm_state.pkl"):
        file.touch()
        file.with_name("rllib_checkpoint.json").write_text("{}")
    return folder


def assert_acts_as_rllib_did(agent, saved, name):
    env, played = checked(agent, gym.make(ENVS[name])), np.load(saved / f"{name}.npz")
    see = getattr(env, "observation", lambda observation: observation)
    observations, policy = np.array([see(raw) for raw in played["observations"]]), agent.policy()
    actions = np.array([policy(observation) for observation in observations])
    assert len(np.unique(actions)) > 1
    assert actions.dtype in (played["actions"].dtype, np.int64)
    # Another kind of CPU may round a product differently from the one that recorded these.
    np.testing.assert_allclose(actions, played["actions"], rtol=0, atol=1e-5)
    return observations, actions


@pytest.mark.parametrize("name", ENVS)
def test_acts_as_rllib_did_alone_and_in_a_batch(saved, name):
    agent = load(saved / name)
    observations, actions = assert_acts_as_rllib_did(agent, saved, name)
    batch = agent.batch_policy(16)
    assert (batch is None) == ("lstm" in name)
    if batch:
        assert bits(batch(observations[:16])) == bits(actions[:16])
    assert agent.notes == []
    assert "ray.rllib" not in sys.modules


def test_any_path_to_a_checkpoint_finds_it(saved, tmp_path):
    name = "ppo-hopper-filter"
    whole = shutil.copytree(saved / name, tmp_path / "trial" / "checkpoint_000003")
    archive = Path(shutil.make_archive(tmp_path / "packed", "gztar", whole.parent))
    module = whole / MODULES / "default_policy"
    for path in (whole.parent, archive, whole / "rllib_checkpoint.json", module):
        assert_acts_as_rllib_did(load(path), saved, name)
    shutil.copytree(whole, whole.with_name("checkpoint_000004"))
    with pytest.raises(BadInput, match=r"several agents: .*000003.*000004"):
        load(whole.parent)


def test_the_checkpoint_gives_the_environment_and_its_run_can_be_launched_again(saved, tmp_path):
    agent = str(shutil.copytree(saved / "ppo-hopper-filter", tmp_path / "checkpoint"))
    setup = setup_of(agent=agent)
    assert (setup.campaign.env, setup.campaign.env_args) == ("Hopper-v5", {"frame_skip": 2})
    assert setup.trained.error > 0 < setup.trained.mean
    run = stored_run(tmp_path / "run", None, 2, agent=agent)
    shutil.rmtree(agent)
    assert campaign_from(str(run), {}).gather()[0].files == setup.files
    assert set(results(tmp_path / "run")["verdict"].to_pylist()) == {"fail"}


def test_a_module_alone_needs_what_its_connectors_would_say(saved, tmp_path):
    name = "ppo-pendulum-remote"
    module = shutil.copytree(saved / name / MODULES / "default_policy", tmp_path / "module")
    with pytest.raises(BadInput, match=r"agent_args.normalize=false.*agent_args.rescale=true"):
        checked(load(module), gym.make(ENVS[name]))
    statistics = saved / name / "env_to_module_connector/MeanStdFilter/state.pkl"
    assert_acts_as_rllib_did(load(module, str(statistics), rescale=True), saved, name)


def test_one_of_several_agents_plays_alone(saved):
    agent = load(saved / "several-agents" / MODULES / "p1", normalize=False)
    env = checked(agent, gym.make("CartPole-v1"))
    assert agent.policy()(env.reset(seed=0)[0]) in env.action_space


def test_playing_without_the_filter_gives_a_note(saved):
    checked(agent := load(saved / "dqn-acrobot", "none"), gym.make("Acrobot-v1"))
    assert "without it" in agent.notes[0]


def test_other_action_bounds_are_refused(saved):
    env = gym.wrappers.RescaleAction(gym.make("Pendulum-v1"), np.float32(-1), np.float32(1))
    with pytest.raises(BadInput, match="action bounds"):
        checked(load(saved / "sac-pendulum"), env)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("own-module", "custom module OwnModule.*torch.jit.trace"),
        ("other-connector", "connector PrevActionsPrevRewards.*wrapper"),
        ("several-agents", "several agents.*rl_module/p0.*rl_module/p1"),
        ("old-stack", "old API stack.*torch.jit.trace"),
        ("old-stack/policies/default_policy", "old API stack"),
    ],
)
def test_what_is_not_the_default_is_refused_with_a_way_in(saved, name, message):
    with pytest.raises(BadInput, match=message):
        load(saved / name)


def test_a_damaged_checkpoint_is_refused_or_unharmed_and_runs_no_code(saved, tmp_path):
    name, marker = "dqn-acrobot", Marker(tmp_path / "marker")
    folder, refusals = shutil.copytree(saved / name, tmp_path / name), 0
    for file in sorted(folder.rglob("*.pkl")):
        whole = file.read_bytes()
        for damaged in (whole[: len(whole) // 2], pickle.dumps(marker)):
            file.write_bytes(damaged)
            try:
                agent = load(folder, trust=True)
            except BadInput:
                refusals += 1
            else:
                assert_acts_as_rllib_did(agent, saved, name)
        file.write_bytes(whole)
    assert refusals == 2 * 5  # the module's two files, both pipelines and the filter
    assert not marker.path.exists()
