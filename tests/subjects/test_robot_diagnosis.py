"""What a launch says about a robot's description that may be wrong."""

import re

import pytest
import robot_kit as kit
from robot_kit import LEGS
from support import loaded_setup

from prt_ray import BadInput
from prt_ray.rollout.self_check import self_check

MOTOR = 'motor gear="4" ctrlrange="-5 5"'


@pytest.mark.parametrize(
    ("inputs", "actions", "message"),
    [
        (21, 4, r"takes 21 .* 18: gravity 3 \+ command 3 \+ joint_positions 4 .* 3 too few"),
        (15, 4, "without one of: gravity, command"),
        (90, 4, "history = 5"),
        (18, 6, "gives 6 actions, but the description drives 4 joints"),
    ],
)
def test_a_policy_of_another_size_is_set_beside_the_entries(tmp_path, inputs, actions, message):
    agent = kit.onnx_policy(tmp_path / "policy.onnx", inputs, actions)
    with pytest.raises(BadInput, match=message):
        loaded_setup(**kit.campaign(tmp_path) | {"agent": agent})


@pytest.mark.parametrize(
    ("actuator", "robot", "vary", "message"),
    [
        (MOTOR, {"min_height": 0.23}, {}, "falls after .* nominal(.|\n)*kp and kd are missing"),
        (kit.SERVO, {"default_angles": 30, "min_height": 0.23}, {}, "outside their ranges"),
        (kit.SERVO, {}, {"push": 4, "push_step": 0, "push_direction": 1.57}, "no disturbance at"),
        (kit.SERVO, {}, {"command_x": [0, 2]}, "forwards at 1 m/s.* moves 0.0"),
        (
            MOTOR.split(" ctrl")[0],
            {"kp": 1e7, "kd": 1e5, "max_tilt": 180, "min_height": -1e9},
            {},
            "goes unstable",
        ),
        (kit.SERVO, {"substeps": None}, {}, "500 times a second"),
        (kit.SERVO, {"joints": None}, {}, "actuators in another order"),
        (kit.SERVO + ' gear="2"', {}, {}, "divided by its gear"),
    ],
)
def test_the_trial_before_a_campaign_names_likely_causes(tmp_path, actuator, robot, vary, message):
    robot = {"joints": LEGS} | robot
    settings = kit.campaign(tmp_path, actuator, "still", robot, max_steps=40, vary=vary)
    notices = self_check(loaded_setup(**settings))[1].notices
    assert any(re.search(message, notice) for notice in notices), notices
