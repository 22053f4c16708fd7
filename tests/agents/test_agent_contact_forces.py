"""An agent is not shown inputs that were constant in its training, or else the user is told."""

import gymnasium as gym
import numpy as np
import pytest
from agent_kit import bits, checked, load, play, play_with_sb3
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from support import loaded_setup

from prt_ray import agents
from prt_ray.errors import BadInput
from prt_ray.rollout import input_check

pytestmark = pytest.mark.filterwarnings("ignore:.*is out of date")

FORCES = {"use_contact_forces": True}
ZEROS = FORCES | {"contact_force_range": (0, 0)}


def ant(**arguments):
    return gym.make("Ant-v4", **arguments)


def blinded(env, entries):
    seen = np.ones(env.observation_space.shape)
    seen[entries] = 0
    return gym.wrappers.TransformObservation(env, lambda o: np.where(seen, o, 0), None)


def train(folder, env, env_id=None, normalise=True, algorithm=PPO, frames=None):
    """A briefly trained agent, saved as the Zoo saves it."""
    env = DummyVecEnv([lambda: env])
    env = normaliser = VecNormalize(env) if normalise else env
    env = VecFrameStack(env, frames) if frames else env
    small = {"n_steps": 64, "n_epochs": 1} if algorithm is PPO else {"learning_starts": 60}
    small |= {} if algorithm is PPO else {"buffer_size": 64}
    model = algorithm("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [4]}, **small).learn(64)
    # As if its last step had been in the air.
    model._last_obs = np.zeros_like(model._last_obs)
    model._last_original_obs = model._last_obs if normalise else None
    model.save(folder / "a.zip")
    if normalise:
        normaliser.save(folder / "vecnormalize.pkl")
        normaliser.training = False
    (folder / "config.yml").write_text(f"normalize: {normalise}\nframe_stack: {frames or 0}")
    (folder / "args.yml").write_text(f"env: {env_id}" if env_id else "")
    return model


@pytest.mark.parametrize("arguments", [ZEROS, FORCES], ids=["zeros", "forces"])
@pytest.mark.parametrize(("algorithm", "normalise"), [(PPO, True), (PPO, False), (SAC, False)])
def test_an_old_ant_plays_as_it_was_trained(arguments, algorithm, normalise, tmp_path):
    model = train(tmp_path, ant(**arguments), "Ant-v3", normalise, algorithm)
    loaded = loaded_setup(None, agent=str(tmp_path))
    assert (loaded.campaign.env, loaded.campaign.env_args) == ("Ant-v4", arguments)
    assert not loaded.is_wrapped
    assert bool(loaded.agent.notes) == (arguments == ZEROS)
    env = loaded.setup.make_env(loaded.subject)
    assert bits(play(loaded.agent, env, 30)) == bits(play_with_sb3(model, model.get_env(), 30))
    assert loaded.agent.earlier_fault(loaded.make_env()[0]) is None


@pytest.mark.parametrize(
    ("env_id", "arguments", "had_forces"),
    [("Ant-v4", FORCES, True), ("Ant-v4", {}, False), ("Ant-v5", {}, True)],
)
def test_any_other_ant_shows_it_zeros_too(env_id, arguments, had_forces, tmp_path):
    model = train(tmp_path, ant(**ZEROS), "Ant-v3")
    agent, env = load(tmp_path), gym.make(env_id, **arguments)
    assert bits(play(agent, env, 30)) == bits(play_with_sb3(model, model.get_env(), 30))
    assert bool(agent.earlier_fault(checked(agent, env))) == had_forces


@pytest.mark.parametrize("is_blind", [True, False])
def test_an_old_humanoid_plays_as_it_was_trained(is_blind, tmp_path):
    unseen = slice(-84, None) if is_blind else slice(0)
    model = train(tmp_path, blinded(gym.make("Humanoid-v4"), unseen), "Humanoid-v3")
    agent, env = load(tmp_path), gym.make("Humanoid-v4")
    assert bits(play(agent, env)) == bits(play_with_sb3(model, model.get_env()))
    assert bool(agent.earlier_fault(checked(agent, env))) == is_blind


def test_the_user_can_say_whether_it_saw_forces(tmp_path):
    train(tmp_path, ant(**ZEROS), "Ant-v3")
    for saw_them, arguments in ((True, FORCES), (False, ZEROS)):
        loaded = loaded_setup(None, agent=str(tmp_path), agent_args={"contact_forces": saw_them})
        assert loaded.campaign.env_args == arguments
        assert not loaded.agent.notes


def test_an_old_ant_without_its_settings_is_refused_with_advice_that_works(tmp_path):
    train(tmp_path, ant(**ZEROS))
    with pytest.raises(BadInput, match=r"`env: Ant-v3` in an args\.yml"):
        loaded_setup(None, agent=str(tmp_path), env="Ant-v4")
    (tmp_path / "args.yml").write_text("env: Ant-v3")
    assert loaded_setup(None, agent=str(tmp_path), env="Ant-v4").campaign.env_args == ZEROS


@pytest.mark.parametrize("frames", [None, 3])
def test_inputs_that_never_varied_in_training_are_named(frames, tmp_path):
    train(tmp_path, blinded(gym.make("Hopper-v5"), [7, 9]), "Hopper-v5", frames=frames)
    (notice,) = input_check.changed_constants(loaded_setup(None, agent=str(tmp_path)))
    assert "2 inputs that never varied" in notice
    assert "observation[7]" in notice
    assert "observation[9]" in notice


def test_inputs_that_are_still_constant_get_no_note():
    loaded = loaded_setup("humanoid")
    assert not list(input_check.changed_constants(loaded))
    assert loaded.agent.changed_constants([np.ones(376)])


def test_an_agent_without_constant_inputs_needs_no_trial():
    observations = iter([np.ones(4)])
    assert not load(agents.bundled("cartpole")).changed_constants(observations)
    assert list(observations)
