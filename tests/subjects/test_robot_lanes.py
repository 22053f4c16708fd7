"""RobotLanes against the plain loop, for each thing that a description can ask for."""

import pytest
import robot_kit as kit
from lanes_kit import assert_faithful
from support import loaded_setup

from prt_ray.rollout.lanes import own_lanes
from prt_ray.subjects.robot.lanes import RobotLanes

EVERY_TERM = [
    *("base_linear_velocity", "base_angular_velocity", "gravity", "command", "last_action"),
    {"term": "gravity", "site": "imu"},
    {"sensor": "speed", "select": [2, 0], "clip": 0.1},
    {"term": "joint_positions", "joints": ["tail"], "absolute": True, "history": 3},
    {"term": "joint_velocities", "scale": 0.05},
    {"term": "clock", "hertz": 1.5, "waves": ["sin", "-cos"]},
    {"term": "clock", "hertz": 1, "waves": ["cos"], "hertz_per_speed": 2, "stop_below": 0.7},
    *("euler_angles", "quaternion", {"term": "base_position", "history_ages": [4, 0]}),
    {"term": "gravity", "clip": [-0.99, 0.01]},
    {"term": "constant", "values": [1, 2]},
]
DISTURBED = {
    "seed": True,
    "command_x": [-1, 1],
    "command_yaw": [-1, 1],
    "mass": [0.5, 2],
    "friction": [0.5, 1.5],
    "motor_strength": [0.3, 1],
    "push": [0, 4],
    "action_delay": [0, 2],
    "action_noise": [0, 0.3],
    "observation_noise": [0, 0.1],
}
GAINS = {"kp": 25, "kd": 0.4, "joints": kit.LEGS[::-1]}
WHEELS = {"velocity_joints": "rear.*", "target_clip": {"high": 0.22}, "action_offset": 0.1}
IMPLICIT = GAINS | {"pd": "implicit", "armature": 0.02}


@pytest.mark.parametrize(
    ("robot", "reason"),
    [
        ({"max_tilt": 12, "history": 2, "history_start": "repeat", "action_clip": 0.1}, "fell"),
        ({"min_height": 0.255, "observation_clip": 0.5, "noise_shape": "uniform"}, "fell"),
        (GAINS | {"min_joint_clearance": 0.35}, "joint at its limit"),
        (GAINS | {"torque_limit": 6, "max_saturation": 0.02}, "torque saturated"),
        (GAINS | WHEELS | {"max_tilt": 12, "history_ages": [0, 3]}, "fell"),
        (IMPLICIT | WHEELS | {"torque_limit": 6, "max_saturation": 0.02}, "torque saturated"),
        ({"max_velocity_error": 0.7, "tracking_window": 0.06}, "velocity error"),
    ],
)
def test_they_have_the_plain_loops_bits(tmp_path, robot, reason):
    settings = kit.campaign(tmp_path, robot=robot | {"observation": EVERY_TERM}, vary=DISTURBED)
    reasons = [
        outcome.reason or "" for outcome in assert_faithful(loaded_setup(**settings), RobotLanes)
    ]
    assert any(reason in each for each in reasons)


def test_what_reads_the_whole_simulation_is_left_to_other_lanes(tmp_path):
    function = {"function": f"{tmp_path}/controller.py:height_change"}
    for robot in ({"observation": [function]}, {"no_floor_contact": ["trunk"]}):
        assert not own_lanes(loaded_setup(**kit.campaign(tmp_path, robot=robot)))
