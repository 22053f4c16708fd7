"""MujocoLanes against Gymnasium's own `step`, for each walking robot and its arguments."""

from collections import deque
from functools import partial
from pathlib import Path

import gymnasium as gym
import lanes_kit
import pytest
from support import loaded_setup

from prt_ray.rollout.lanes import candidates
from prt_ray.rollout.loaded import Request
from prt_ray.rollout.lockstep import LockstepLoop
from prt_ray.rollout.self_check import self_check
from prt_ray.subjects.mujoco_env.lanes import MujocoLanes

ROBOTS = ("Ant", "HalfCheetah", "Hopper", "Humanoid", "Swimmer", "Walker2d")
AGENT = """
import numpy as np

class Jerky:
    def __init__(self):
        self.phase = 0.0

    def __call__(self, observation):
        self.phase += 0.3 + 0.01 * np.abs(observation).sum() % 0.1
        return (LIMIT * np.sin(self.phase + np.arange(ACTIONS))).astype(DTYPE)
"""
LIVES_ON = {"terminate_when_unhealthy": False, "healthy_reward": 0.7}
SHOWN = {"exclude_current_positions_from_observation": False, "ctrl_cost_weight": 0.3}
DISTURBED = {
    "mass": [0.5, 2],
    "push": [0, 3],
    "action_delay": [0, 2],
    "observation_noise": [0, 0.1],
}


def loaded_with(folder, env, dtype="float32", **settings):
    space = gym.make(env).action_space
    constants = f"ACTIONS, LIMIT, DTYPE = {space.shape[0]}, {space.high[0]}, '{dtype}'\n"
    (folder / "agent.py").write_text(constants + AGENT)
    usual = {"agent": f"{folder}/agent.py:Jerky", "max_steps": 30, "width": 0.3, "min_return": -1e9}
    return loaded_setup(env=env, **usual | settings)


assert_faithful = partial(lanes_kit.assert_faithful, kind=MujocoLanes)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("version", [4, 5])
@pytest.mark.parametrize("robot", ROBOTS)
def test_each_robot_has_gymnasiums_bits(tmp_path, robot, version):
    env, can_fall = f"{robot}-v{version}", robot not in ("HalfCheetah", "Swimmer")
    verdicts = {outcome.verdict for outcome in assert_faithful(loaded_with(tmp_path, env))}
    assert ("fail" in verdicts) == can_fall
    env_args = SHOWN | (LIVES_ON if can_fall else {})
    assert_faithful(loaded_with(tmp_path, env, env_args=env_args, vary=DISTURBED))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("env", "env_args"),
    [
        ("Ant-v4", {"use_contact_forces": True, "contact_force_range": [-2, 3]}),
        ("Ant-v5", {"include_cfrc_ext_in_observation": False, "main_body": 2, "frame_skip": 2}),
        ("Humanoid-v5", {"include_cvel_in_observation": False, "contact_cost_range": [0.01, 0.02]}),
        ("Hopper-v5", {"healthy_state_range": [-3, 3], "healthy_angle_range": [-5, 5]}),
    ],
)
def test_the_environments_arguments_are_followed(tmp_path, env, env_args):
    assert_faithful(loaded_with(tmp_path, env, env_args=env_args))


def test_a_model_of_the_users_own_gets_the_fast_lanes(tmp_path):
    stock = Path(gym.make("Walker2d-v5").unwrapped.fullpath).read_text()
    (tmp_path / "mine.xml").write_text(stock.replace('gear="100"', 'gear="60"'))
    loaded = loaded_with(tmp_path, "Walker2d-v5", env_args={"xml_file": str(tmp_path / "mine.xml")})
    runner, found = self_check(loaded)
    assert type(runner._lockstep.lanes) is MujocoLanes and not found.notices
    assert_faithful(loaded)


def test_actions_of_another_type_stay_in_the_plain_loop_with_no_complaint(tmp_path):
    runner, found = self_check(loaded_with(tmp_path, "Hopper-v5", "float64"))
    assert (runner.width, found.notices) == (1, [])


def test_an_unstable_lane_takes_no_other_with_it(tmp_path):
    loaded = loaded_with(tmp_path, "Hopper-v5", vary={"push": [0, 1e12], "push_step": 2})
    runner, domain = self_check(loaded)[0], loaded.setup.domain
    loop = LockstepLoop(loaded, next(candidates(loaded, 1))(), None)
    nominal = domain.decode(domain.nominal.tolist()) | {"push_direction": 0.0}
    cases = [list((nominal | {"push": push}).values()) for push in (0, 1e12, 0, 1e12, 1e12, 0)]
    waiting, endings = deque(map(Request, range(6), cases)), []
    del loop._free[:-4]
    while waiting or loop.is_busy:
        endings += loop.step(waiting)
    assert sorted(own.key for own, outcome in endings if not outcome) == [1, 3, 4]
    assert runner.plain.play(Request(1, cases[1])).verdict == "error"
