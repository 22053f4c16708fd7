"""The actuators that [robot] sets up, against models that were written that way by hand."""

from contextlib import closing

import mujoco
import numpy as np
import pytest
import robot_kit as kit
from robot_kit import DEFAULTS, LEGS
from support import loaded_setup, setup_of

from prt_ray import BadInput
from prt_ray.rollout.trials import trial_notes

ACTIONS = np.random.default_rng(0).normal(0, 0.5, (15, 4))
GAINS = {"kp": 30, "kd": 0.5}
WEAK_MOTOR = 'motor gear="4" ctrlrange="-0.5 0.5"'


def make_env(folder, actuator="motor", edit=None, **robot):
    """`edit` is a text in the robot's file, and what replaces it."""
    settings = kit.campaign(folder, actuator, robot=robot)
    if edit:
        text = kit.model_text(actuator)
        assert edit[0] in text
        (folder / "parts/robot.xml").write_text(text.replace(*edit), "utf-8")
    return setup_of(**settings).subject.make_env()


def walk(env, actions=ACTIONS, **case):
    """The positions after each step, and the largest torque."""
    env.reset(seed=0, options=case)
    positions, torque = [], 0
    for action in actions:
        env.step(action)
        positions.append(env.data.qpos.copy())
        torque = max(torque, abs(env.data.qfrc_actuator).max())
    return np.array(positions), torque


@pytest.mark.parametrize(
    "actuator", ["motor", 'motor gear="-4"', 'position kp="3" ctrlrange="0 1"']
)
def test_implicit_pd_and_armature_equal_servos_written_by_hand(tmp_path, actuator):
    edit = (
        'armature=".01"/>',
        'armature=".03"/></default><option integrator="implicitfast"/><default>',
    )
    by_hand = walk(make_env(tmp_path, 'position kp="30" kv="0.5"', edit))[0]
    armature = {".*": 0.03}
    same_tail = 'name="tail" stiffness', 'name="tail" armature=".03" stiffness'
    ours = make_env(tmp_path, actuator, same_tail, pd="implicit", armature=armature, **GAINS)
    assert walk(ours)[0] == pytest.approx(by_hand, abs=1e-9)
    explicit = make_env(tmp_path, actuator, same_tail, armature=armature, **GAINS)
    assert walk(explicit)[0] != pytest.approx(by_hand, abs=1e-4)


def test_implicit_pd_does_not_chatter_where_explicit_pd_does(tmp_path):
    stiff = {"kp": 30, "kd": 20, "timestep": 0.005, "start_height": 50}
    speeds = {}
    for pd in ("explicit", "implicit"):
        env = make_env(tmp_path, 'motor ctrlrange="-8 8"', pd=pd, **stiff)
        walk(env, np.full((15, 4), 0.1))
        speeds[pd] = abs(env.data.joint(LEGS[0]).qvel[0])
    assert speeds["implicit"] < 0.25 < speeds["explicit"]


@pytest.mark.parametrize(
    ("actuator", "robot", "largest"),
    [
        (WEAK_MOTOR, GAINS, 2),
        (WEAK_MOTOR, GAINS | {"pd": "implicit"}, 2),
        (WEAK_MOTOR, GAINS | {"torque_limit": 1}, 1),
        (WEAK_MOTOR, GAINS | {"torque_limit": 5}, 5),
        (WEAK_MOTOR, GAINS | {"torque_limit": 5, "pd": "implicit"}, 5),
        (kit.SERVO + ' forcerange="-2 2"', {"torque_limit": 5}, 5),
    ],
)
def test_the_users_torque_limit_holds_and_else_the_models(tmp_path, actuator, robot, largest):
    assert walk(make_env(tmp_path, actuator, **robot))[1] == pytest.approx(largest)


@pytest.mark.parametrize(("limit", "was_wrong"), [(2, False), (5, True)])
def test_an_earlier_run_was_wrong_only_if_the_models_limit_was_lower(tmp_path, limit, was_wrong):
    robot = GAINS | {"torque_limit": limit}
    subject = setup_of(**kit.campaign(tmp_path, WEAK_MOTOR, robot=robot)).subject
    with closing(subject.make_env()) as env:
        assert bool(subject.earlier_fault(env)) == was_wrong


@pytest.mark.parametrize("pd", ["explicit", "implicit"])
def test_a_wheel_reaches_its_velocity(tmp_path, pd):
    robot = {"kp": {".*": 30, "rear.*": 0}, "kd": 2, "action_scale": 5, "start_height": 50}
    edit = ' range="-0.8 0.8"', ' damping="0"'
    env = make_env(tmp_path, edit=edit, pd=pd, velocity_joints=["rear.*"], **robot)
    walk(env, [[0, 0, 0.4, -0.2]] * 15)
    speeds = [env.data.joint(name).qvel[0] for name in LEGS]
    assert speeds == pytest.approx([0, 0, 2, -1], abs=0.05)


def test_actions_that_have_no_effect_are_named(tmp_path):
    robot = {"kp": {".*": 30, LEGS[3]: 0}, "kd": 1, "joints": LEGS}
    notes = trial_notes(loaded_setup(**kit.campaign(tmp_path, "motor", robot=robot)))
    assert f"no effect on {LEGS[3]}." in notes[0]


def test_an_action_is_clipped_scaled_offset_and_clipped_again(tmp_path):
    robot = {"action_clip": {"low": -1, "high": [1, 2, 3, 4]}, "action_scale": 0.1}
    robot |= {"action_offset": {"front.*": 0.5}, "target_clip": {"high": {LEGS[3]: 0.3}}}
    env = make_env(tmp_path, kit.SERVO, **robot)
    targets = env.robot.targets(env.robot.clipped([-9, 9, 9, 9]))
    assert targets == pytest.approx([0.4, 0.7, DEFAULTS[2] + 0.3, 0.3])
    walk(env, ACTIONS[:1], action_delay=1)
    assert env.data.ctrl[env.robot.actuators] == pytest.approx(DEFAULTS)


def test_a_bare_model_is_refused_or_gets_motors_and_a_floor(tmp_path):
    expected = walk(make_env(tmp_path, **GAINS))[0]
    text = kit.model_text()
    bare = text[: text.index("<actuator>")] + text[text.index("<sensor>") :]
    # The parts that are added must not take on the file's defaults.
    bare = bare.replace("</default>", '<position kp="9" gear="3" ctrlrange="0 1"/></default>')
    (tmp_path / "bare.xml").write_text(bare.replace('ctrl=".2 -.1 .25 -.15"', ""), "utf-8")
    robot = GAINS | {"model": str(tmp_path / "bare.xml"), "joints": LEGS}
    with pytest.raises(BadInput, match=r"no actuators.*robot\.add_actuators"):
        make_env(tmp_path, **robot)
    with pytest.raises(BadInput, match=r"no floor.*robot\.add_floor"):
        make_env(tmp_path, **robot, add_actuators=True)
    adding = {"add_actuators": True, "add_floor": True}
    assert walk(make_env(tmp_path, **robot, **adding))[0] == pytest.approx(expected, abs=1e-9)
    whole = make_env(tmp_path, **GAINS, **adding).model
    assert (whole.nu, sum(whole.geom_type == mujoco.mjtGeom.mjGEOM_PLANE)) == (4, 1)


@pytest.mark.parametrize(("slide", "is_refused"), [("", True), ('range="-1 1"', False)])
def test_a_root_that_slides_down_needs_a_floor_too(tmp_path, slide, is_refused):
    root = f'<joint type="slide" axis="0 0 1" {slide}/><joint type="ball"/><site'
    text = kit.model_text().replace("<freejoint/><site", root)
    (tmp_path / "bare.xml").write_text(text[: text.index("<keyframe>")] + "</mujoco>", "utf-8")
    robot = {"model": str(tmp_path / "bare.xml"), "keyframe": None}
    if is_refused:
        with pytest.raises(BadInput, match="no floor"):
            make_env(tmp_path, **robot)
    else:
        assert walk(make_env(tmp_path, **robot))[0][-1, 7] < -0.3
