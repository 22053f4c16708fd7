"""What counts as a failure in an environment that a campaign names and says little else about."""

import math

import gymnasium as gym
import pytest
from support import cli, loaded_setup, results, setup_of

from prt_ray import BadInput
from prt_ray.rollout.case_env import ENDED_BY_WRAPPER
from prt_ray.rollout.loaded import Request
from prt_ray.rollout.plain import PlainLoop

pytestmark = pytest.mark.filterwarnings("ignore:.*Overriding environment")

OWN = """
import gymnasium as gym
import numpy as np
from gymnasium.envs.box2d.bipedal_walker import BipedalWalkerHeuristics
from gymnasium.envs.mujoco.half_cheetah_v5 import HalfCheetahEnv
from gymnasium.envs.mujoco.hopper_v5 import HopperEnv

from prt_ray import Real, Subject


def zero(observation): return 0
def one(observation): return 1
def swing(observation): return 2 if observation[5] > 0 else 0
def cross(cell): return {0: 1, 4: 1, 8: 2, 9: 1, 13: 2, 14: 2}[int(cell)]
def edge(cell): return 0 if cell == 36 else 2 if cell == 35 else 1
def limp(observation): return np.zeros({11: 3, 17: 6, 24: 4, 348: 17, 376: 17}[len(observation)])
def shove(observation): return np.ones(1)


class Walk:
    def __init__(self):
        self.walker = BipedalWalkerHeuristics()

    def __call__(self, observation):
        return self.walker.step_heuristic(observation)


class Coin(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(2)

    def __init__(self, key="heads"):
        self.key = key

    def reset(self, *, seed=None, options=None):
        self.seed, self.steps = seed, 0
        return 0, {}

    def step(self, action):
        self.steps += 1
        info = {self.key: self.seed % 2 == 0, "stats": {"late": self.seed > 2}}
        if self.seed == 5:
            info["rare"] = True
        return 0, 1.0, self.steps == 3 and self.seed != 3, False, info


class Flipping(HalfCheetahEnv):
    def step(self, action):
        observation, reward, _, truncated, info = super().step(action)
        return observation, reward, bool(self.data.time > 0.1), truncated, info


class Endless(HalfCheetahEnv):
    def step(self, action):
        terminated = False
        observation, reward, *_ = super().step(action)
        return observation, reward, terminated, False, {}


class Raised(HopperEnv):
    def reset_model(self):
        qpos = self.init_qpos + self.np_random.uniform(low=-0.01, high=0.01, size=6)
        qvel = self.init_qvel + self.np_random.uniform(low=-0.01, high=0.01, size=6)
        qpos[1] += 0.5
        self.set_state(qpos, qvel)
        return self._get_obs()


class Halt(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, True, truncated, info | {"halted": True}


class Swinging(Subject):
    env_id, domain = "Pendulum-v1", {"a": Real(0, 1)}

    def reset(self, env, case, seed):
        return env.reset(seed=seed)[0]


for kind in (Coin, Flipping, Endless, Raised):
    gym.register(f"{kind.__name__}-v0", kind, max_episode_steps=20)
"""


@pytest.fixture(autouse=True)
def own_code(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(OWN)
    monkeypatch.chdir(tmp_path)
    yield
    for name in ("Coin", "Flipping", "Endless", "Raised"):
        gym.registry.pop(f"{name}-v0", None)


def reasons(env, agent, seeds=(0,), **settings):
    loaded = loaded_setup(env=env, agent=f"own:{agent}", **settings)
    domain, loop = loaded.setup.domain, PlainLoop(loaded)
    cases = [[seed] if domain.names == ["seed"] else domain.nominal.tolist() for seed in seeds]
    outcomes = [loop.play(Request(0, case)) for case in cases]
    assert all(outcome.was_judged for outcome in outcomes), outcomes[0].reason
    return [outcome.reason for outcome in outcomes]


STILL = {"env_args": {"is_slippery": False}}


@pytest.mark.parametrize(
    ("env", "agent", "settings", "reason"),
    [
        ("Acrobot-v1", "swing", {}, None),
        ("Acrobot-v1", "one", {}, "never swung up"),
        ("BipedalWalker-v3", "limp", {}, "fell"),
        ("BipedalWalker-v3", "limp", {"max_steps": 5}, None),
        ("FrozenLake-v1", "cross", STILL, None),
        ("FrozenLake-v1", "one", STILL, "fell into a hole"),
        ("FrozenLake-v1", "zero", STILL, "never reached the goal"),
        ("CliffWalking-v1", "edge", {}, None),
        ("CliffWalking-v1", "one", {}, "fell off the cliff"),
        ("CliffWalking-v1", "zero", {}, "never reached the goal"),
        ("Taxi-v4", "zero", {}, "never delivered"),
        ("Hopper-v5", "limp", {}, "became unhealthy: torso angle below -0.2"),
        (
            "Hopper-v4",
            "limp",
            {"env_args": {"healthy_z_range": [1.24, math.inf]}},
            "became unhealthy: height below 1.24",
        ),
        ("Humanoid-v4", "limp", {}, "fell"),
        (
            "Humanoid-v4",
            "limp",
            {"env_args": {"healthy_z_range": [1, 1.3]}},
            "became unhealthy: height above 1.3",
        ),
        ("InvertedPendulum-v5", "shove", {}, "became unhealthy: pole angle beyond 0.2"),
        ("own:Flipping-v0", "limp", {}, "became unhealthy"),
        ("Acrobot-v1", "swing", {"fail_when": "terminated"}, "terminated"),
        ("Acrobot-v1", "swing", {"min_return": -5}, "return below -5"),
    ],
)
def test_the_oracle_needs_no_setting(env, agent, settings, reason):
    assert reasons(env, agent, **settings) == [reason]


def test_a_walker_that_reaches_the_end_terminates_and_passes(monkeypatch):
    monkeypatch.setattr("gymnasium.envs.box2d.bipedal_walker.TERRAIN_GRASS", 188)
    loaded = loaded_setup(env="BipedalWalker-v3", agent="own:Walk")
    outcome = PlainLoop(loaded).play(Request(0, [0]))
    assert outcome.verdict == "pass" and outcome.steps < 1600


def test_a_case_is_the_reset_seed_and_the_run_says_what_fails():
    loaded = loaded_setup(env="Acrobot-v1", agent="own:swing")
    assert loaded.setup.domain.columns == ["x_seed"]
    assert loaded.setup.oracle == (
        "A case fails if the tip does not reach the line. An episode has at most 500 steps."
    )
    for seed in (1, 2):
        env, steps, is_over = gym.make("Acrobot-v1"), 0, False
        observation, _ = env.reset(seed=seed)
        while not is_over:
            observation, _, is_over, _, _ = env.step(2 if observation[5] > 0 else 0)
            steps += 1
        assert PlainLoop(loaded).play(Request(0, [seed])).steps == steps


@pytest.mark.parametrize(
    ("settings", "failing"),
    [
        ({"env_args": {"key": "is_success"}}, [1, 3, 5]),
        ({"env_args": {"key": "success"}, "min_return": 4}, [0, 1, 2, 3, 4, 5]),
        ({"fail_when": "info.heads"}, [0, 2, 4]),
        ({"fail_when": "not info.stats.late"}, [0, 1, 2]),
        ({"fail_when": "terminated"}, [0, 1, 2, 4, 5]),
        ({"fail_when": ["truncated", "info.rare"]}, [3, 5]),
    ],
)
def test_success_keys_and_fail_when_choose_the_oracle(settings, failing):
    found = reasons("own:Coin-v0", "zero", range(6), **settings)
    assert [seed for seed, reason in enumerate(found) if reason] == failing


NO_FALL = {"env_args": {"terminate_when_unhealthy": False}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"env": "own:Coin-v0"}, "fail_when=info.heads.*fail_when=terminated.*min_return=3"),
        ({"env": "own:Coin-v0", "fail_when": "info.haeds"}, "Did you mean 'heads'"),
        ({"env": "own:Coin-v0", "fail_when": "crashed"}, '"info.KEY"'),
        ({"env": "own:Endless-v0"}, "never terminates"),
        ({"env": "Pendulum-v1", "fail_when": "terminated"}, "no case could fail"),
        ({"env": "Pendulum-v1", "fail_when": "truncated"}, "every case would fail"),
        ({"subject": "own:Swinging"}, "never terminates"),
        ({"subject": "humanoid"} | NO_FALL, "terminate_when_unhealthy=true"),
        ({"subject": "humanoid-v5"} | NO_FALL, "terminate_when_unhealthy=true"),
        ({"env": "Ant-v5", "env_args": {"healthy_z_range": [-math.inf, math.inf]}}, "never termi"),
    ],
)
def test_an_oracle_that_is_unknown_or_cannot_fire_is_refused(settings, message):
    with pytest.raises(BadInput, match=message):
        setup_of(agent="own:zero", **settings)


def test_a_reset_that_is_more_than_noise_is_left_to_the_environment():
    assert setup_of(env="own:Raised-v0", agent="own:limp").domain.names == ["seed"]
    assert len(setup_of(env="own:Flipping-v0", agent="own:limp").domain) == 18


def test_an_ending_that_only_a_wrapper_gives_is_never_a_silent_pass():
    common = {"wrappers": ["own:Halt"]}
    loaded = loaded_setup(env="HalfCheetah-v5", agent="own:limp", **common)
    assert PlainLoop(loaded).play(Request(0, [0] * 18))[:2] == ("error", ENDED_BY_WRAPPER)
    for condition in ("terminated", "info.halted"):
        assert reasons("HalfCheetah-v5", "limp", fail_when=condition, **common)[0]


def test_an_installed_packages_environment_plays_from_its_id_alone(tmp_path):
    (tmp_path / "grid.py").write_text("def act(o): return 2 if o['image'][3, 5, 0] != 2 else 1")
    (tmp_path / "c.toml").write_text(
        "env = 'MiniGrid-Empty-Random-5x5-v0'\nagent = 'grid.py:act'\nfail_when = 'truncated'"
    )
    cli("launch", "c.toml", "--cases", 20, "--workers", 1, "--out", "run", "--set", "max_steps=5")
    rows = results("run").to_pylist()
    assert {(row["verdict"], row["episode_return"] > 0) for row in rows} == {
        ("pass", True),
        ("fail", False),
    }
    assert "matches" in cli("replay", "run", 0, "--video", "grid.gif").stdout
    assert (tmp_path / "grid.gif").read_bytes().startswith(b"GIF")
