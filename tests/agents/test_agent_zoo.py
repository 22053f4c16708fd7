"""An RL Zoo config gives the agent what SB3's own wrappers gave it."""

from collections import OrderedDict
from functools import partial

import gymnasium as gym
import pytest
import yaml
from agent_kit import IMAGE, VECTOR, Noise, bits, load, play, play_with_sb3, save, save_on
from gymnasium import spaces
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from prt_ray.errors import BadInput


def write_config(folder, **settings):
    (folder / "Env-v0").mkdir(exist_ok=True)
    settings = OrderedDict(policy="MlpPolicy", n_timesteps=1e5, net=(64, 64), **settings)
    (folder / "Env-v0/config.yml").write_text(yaml.dump(settings))


def pendulum(**settings):
    return gym.make("Pendulum-v1", **settings)


@pytest.mark.parametrize(
    "wrapper",
    [
        "sb3_contrib.common.wrappers.TimeFeatureWrapper",
        ["utils.wrappers.TimeFeatureWrapper", "stable_baselines3.common.monitor.Monitor"],
        [{"rl_zoo3.wrappers.TimeFeatureWrapper": {"test_mode": False}}],
    ],
)
def test_time_feature_then_normaliser_then_stack(wrapper, tmp_path):
    normaliser = VecNormalize(DummyVecEnv([lambda: TimeFeatureWrapper(pendulum())]))
    model = save_on(VecFrameStack(normaliser, 3), tmp_path / "Env-v0.zip")
    write_config(tmp_path, env_wrapper=wrapper, frame_stack=3, normalize=True)
    normaliser.save(tmp_path / "Env-v0/vecnormalize.pkl")
    normaliser.training = False
    shortened = pendulum(max_episode_steps=50)
    assert bits(play(load(tmp_path), shortened)) == bits(play_with_sb3(model, model.get_env()))


def test_a_stack_given_as_a_vec_env_wrapper_lies_below_the_normaliser(tmp_path):
    env = VecNormalize(VecFrameStack(DummyVecEnv([pendulum]), 2))
    model = save_on(env, tmp_path / "Env-v0.zip")
    stack = {"stable_baselines3.common.vec_env.VecFrameStack": {"n_stack": 2}}
    write_config(tmp_path, vec_env_wrapper=[stack], normalize="{'norm_reward': False}")
    env.save(tmp_path / "Env-v0/vecnormalize.pkl")
    env.training = False
    assert bits(play(load(tmp_path), pendulum())) == bits(play_with_sb3(model, env))


@pytest.mark.parametrize(
    ("space", "policy"),
    [(IMAGE, "CnnPolicy"), (spaces.Dict(a=VECTOR, b=IMAGE), "MultiInputPolicy")],
)
def test_stacked_images_and_dicts(space, policy, tmp_path):
    env = VecFrameStack(DummyVecEnv([partial(Noise, space)]), 4)
    model = save_on(env, tmp_path / "Env-v0.zip", policy=policy)
    write_config(tmp_path, frame_stack=4)
    assert bits(play(load(tmp_path), Noise(space))) == bits(play_with_sb3(model, env))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"env_wrapper": "rl_zoo3.wrappers.HistoryWrapper"}, "HistoryWrapper.*trust_agent"),
        ({"env_wrapper": "mine.TimeFeatureWrapper"}, "mine.TimeFeatureWrapper"),
        ({"vec_env_wrapper": "mine.VecOdd"}, "mine.VecOdd"),
        ({"env_wrapper": [3]}, "config.yml"),
        ({"env_wrapper": {"gymnasium.wrappers.RescaleAction": {"x": 1}}}, "RescaleAction"),
        ({"frame_stack": 10**9}, "frame_stack"),
        ({"frame_stack": "four"}, "frame_stack"),
    ],
)
def test_what_cannot_be_applied_is_refused_by_name(settings, message, tmp_path):
    save(tmp_path / "Env-v0.zip")
    write_config(tmp_path, **settings)
    with pytest.raises(BadInput, match=message):
        load(tmp_path).wrap(Noise())


def test_any_wrapper_works_with_trust(tmp_path):
    model = save(
        tmp_path / "Env-v0.zip", make_env=lambda: gym.wrappers.TimeAwareObservation(pendulum())
    )
    write_config(tmp_path, env_wrapper="gymnasium.wrappers.TimeAwareObservation")
    agent = load(tmp_path, trust=True)
    assert bits(play(agent, pendulum())) == bits(play_with_sb3(model, model.get_env()))
