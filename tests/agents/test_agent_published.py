"""Other people's agents score as published, and the bundled ones are ordinary SB3 zips."""

import base64
import json
import re

import gymnasium as gym
import numpy as np
import pytest
from agent_kit import bits, load, members, play, play_with_sb3
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from prt_ray import agents, limits
from prt_ray.errors import BadInput

pytestmark = pytest.mark.filterwarnings("ignore:.*is out of date")

BUNDLED = {
    "humanoid": "Humanoid-v4",
    "cartpole": "CartPole-v1",
    "lunar-lander": "LunarLanderContinuous-v3",
    "mountain-car": "MountainCarContinuous-v0",
}


def episode_return(agent, env_id, seed):
    env = agent.wrap(gym.make(env_id))
    agent.check(env)
    observation, _ = env.reset(seed=seed)
    # The batch has the bits of `policy` and takes a tenth of the time.
    total, over, policy = 0.0, False, agent.batch_policy(1)
    while not over:
        observation, reward, terminated, truncated, _ = env.step(policy(observation[None])[0])
        total, over = total + reward, terminated or truncated
    return total


@pytest.mark.parametrize(
    ("path", "env_id", "episodes", "mean", "deviation"),
    [
        ("humanoid-v5-ppo", "Humanoid-v5", 20, 9832, 949),
        ("zoo/trpo-Hopper-v3", "Hopper-v4", 10, 3624, 5),
        ("zoo/ppo-BipedalWalker-v3", "BipedalWalker-v3", 10, 214, 113),
        ("zoo/a2c-LunarLanderContinuous-v2", "LunarLanderContinuous-v3", 10, 76, 118),
        ("zoo/ppo-LunarLander-v2", "LunarLander-v3", 10, 244, 28),
        ("zoo/dqn-CartPole-v1", "CartPole-v1", 10, 500, 0),
        ("zoo/ars-CartPole-v1", "CartPole-v1", 10, 500, 0),
        ("zoo/sac-MountainCarContinuous-v0", "MountainCarContinuous-v0", 10, 95, 1),
        ("zoo/ddpg-Pendulum-v1", "Pendulum-v1", 10, -131, 81),
    ],
)
def test_scores_as_published(reference, path, env_id, episodes, mean, deviation):
    agent = load(reference / "agents" / path)
    returns = [episode_return(agent, env_id, seed) for seed in range(episodes)]
    # Another CPU rounds differently and so draws other episodes: allow two standard errors.
    assert np.mean(returns) == pytest.approx(mean, abs=1 + 2 * deviation / episodes**0.5)
    assert not agent.notes


@pytest.mark.parametrize(
    ("name", "subject", "algorithm"),
    [
        ("cartpole-ppo", "cartpole", "PPO"),
        ("cartpole-qrdqn", "cartpole", "QR-DQN"),
        ("lunar-lander-ppo", "lunar-lander", "PPO"),
        ("mountain-car-tqc", "mountain-car", "TQC"),
    ],
)
def test_the_papers_agents_load(reference, name, subject, algorithm):
    agent = load(reference / "agents/paper" / name)
    agent.check(gym.make(BUNDLED[subject]))
    assert agent.description == algorithm
    assert not agent.notes


def test_the_papers_agent_that_lost_its_normaliser_is_refused(reference):
    with pytest.raises(BadInput, match="normaliser"):
        agents.gather(reference / "agents/paper/mountain-car-trpo.zip", None)


@pytest.mark.parametrize(("name", "env_id"), BUNDLED.items())
def test_a_bundled_agent_loads_in_sb3_and_acts_the_same(name, env_id):
    folder = agents.bundled(name)
    env = VecNormalize.load(folder / "vecnormalize.pkl", DummyVecEnv([lambda: gym.make(env_id)]))
    expected = play_with_sb3(PPO.load(folder / "model.zip"), env)
    assert bits(play(agent := load(folder), gym.make(env_id))) == bits(expected)
    assert not agent.notes


@pytest.mark.parametrize("name", BUNDLED)
def test_a_bundled_agent_is_small_and_tells_nothing_of_its_host(name):
    files = agents.gather(agents.bundled(name), None)
    assert sum(map(len, files.values())) < limits.MIB
    inside = members(files["model.zip"])
    stored = [value for value in json.loads(inside["data"]).values() if isinstance(value, dict)]
    pickles = [base64.b64decode(value.get(":serialized:", "")) for value in stored]
    for content in [*inside.values(), *pickles, files["vecnormalize.pkl"]]:
        assert not re.search(rb"site-packages|cloudpickle|Linux|\w{3}\.py\b| at 0x", content)


def test_an_unknown_bundled_agent_is_refused():
    with pytest.raises(BadInput, match="Did you mean 'humanoid'"):
        agents.bundled("humanoi")
