"""[robot], on a small robot of our own: against a separate loop, its oracles, and its mistakes."""

import math
import shutil
import tomllib
from pathlib import Path

import mujoco
import numpy as np
import pytest
import robot_kit as kit
from robot_kit import DEFAULTS, LEGS
from support import loaded_setup, setup_of

from prt_ray import BadInput
from prt_ray.campaign.reading import anchored
from prt_ray.campaign.settings import Campaign
from prt_ray.cli.cases import init
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.rollout.self_check import self_check
from prt_ray.rollout.trials import trial_notes
from prt_ray.setup import gather
from prt_ray.subjects.robot import patterns

MOTOR = 'motor gear="4" ctrlrange="-5 5"'
CASE = {
    "command_x": 0.4,
    "command_yaw": -0.2,
    "push": 0.5,
    "push_step": 3,
    "push_direction": 2.0,
    "action_delay": 2,
    "motor_strength": 0.5,
}


def play(loaded, **changes):
    """The outcome of the nominal case with these changes. Its summary is the episode."""
    domain = loaded.setup.domain
    case = dict(zip(domain.names, domain.nominal.tolist(), strict=True)) | changes
    outcome = PlainLoop(loaded).play(Request(0, list(case.values()), lambda _, episode: episode))
    assert outcome.was_judged, outcome.traceback
    return outcome


def separate_loop(folder, order, gains, scale, clip):
    """The observations of CASE, with the first leg's angle offset, from MuJoCo alone."""
    (folder / "parts/robot.xml").write_text(
        kit.model_text("motor" if gains else kit.SERVO), "utf-8"
    )
    model = mujoco.MjModel.from_xml_path(str(folder / "scene.xml"))
    data = mujoco.MjData(model)
    if not gains:
        model.actuator_gainprm *= 0.5
        model.actuator_biasprm *= 0.5
    mujoco.mj_resetDataKeyframe(model, data, 0)
    joints = [data.joint(LEGS[i]) for i in order]
    controls, default = [kit.ACTUATOR_ORDER.index(i) for i in order], np.array(DEFAULTS)[order]
    data.joint(LEGS[0]).qpos += 0.03
    mujoco.mj_forward(model, data)
    act, last, seen = kit.controller(), np.zeros(4), []
    queue = [last, last]

    def legs():
        return np.hstack([j.qpos for j in joints]), np.hstack([j.qvel for j in joints])

    for step in range(20):
        inverse, down, velocity = data.qpos[10:14] * [1, -1, -1, -1], np.empty(3), np.empty(3)
        mujoco.mju_rotVecQuat(down, np.array([0.0, 0, -1]), inverse)
        mujoco.mju_rotVecQuat(velocity, data.qvel[6:9], inverse)
        parts = [velocity, data.qvel[9:12], data.sensor("gyro").data, down, [0.8, 0, -0.05]]
        seen.append(np.hstack([*parts, legs()[0] - default, legs()[1] * 0.05, last]).astype("f"))
        last = act(seen[-1]).astype(float).clip(-clip, clip)
        queue.append(last)
        target = default + np.array(scale) * queue.pop(0)
        if step == 3:
            data.qvel[6:8] += 0.5 * math.cos(2), 0.5 * math.sin(2)
        for _ in range(10):
            torque = gains and gains[0] * (target - legs()[0]) - gains[1] * legs()[1]
            data.ctrl[controls] = 0.5 * torque if gains else target
            mujoco.mj_step(model, data)
    return np.array(seen)


GAINS = np.array([20, 25, 30, 35]), 0.4


@pytest.mark.parametrize(
    ("actuator", "robot", "order", "gains", "scale", "clip"),
    [
        (kit.SERVO, {}, [0, 1, 2, 3], None, 1, 9),
        (kit.SERVO, {"action_scale": [1, 0.5, 0.3, 2]}, [3, 0, 2, 1], None, [1, 0.5, 0.3, 2], 9),
        (kit.SERVO, {"action_clip": 0.02}, [0, 1, 2, 3], None, 1, 0.02),
        (MOTOR, {"kp": [20, 25, 30, 35], "kd": 0.4}, [1, 3, 0, 2], GAINS, 1, 9),
        (kit.SERVO, {"kp": [20, 25, 30, 35], "kd": 0.4}, [0, 1, 2, 3], GAINS, 1, 9),
        (
            MOTOR,
            {"kp": {".*": 35, "front.*": 20, LEGS[1]: 25, LEGS[2]: 30}, "kd": {".*": 0.4}},
            *([0, 1, 2, 3], GAINS, 1, 9),
        ),
    ],
)
def test_an_episode_equals_a_separate_loop(tmp_path, actuator, robot, order, gains, scale, clip):
    observation = [
        *("base_linear_velocity", "base_angular_velocity", {"sensor": "gyro"}, "gravity"),
        *({"term": "command", "scale": [2, 2, 0.25]}, "joint_positions"),
        *({"term": "joint_velocities", "scale": 0.05}, "last_action"),
    ]
    robot = robot | {"observation": observation}
    if order != sorted(order):
        robot["joints"] = [LEGS[i] for i in order]
    loaded = loaded_setup(**kit.campaign(tmp_path, actuator, robot=robot, vary=CASE))
    episode = play(loaded, **{LEGS[0]: 0.03}).summary
    expected = separate_loop(tmp_path, order, gains, scale, clip)
    assert episode.observations[:-1].tolist() == expected.tolist()


def observations(folder, entries, vary=None, **robot):
    settings = kit.campaign(folder, agent="still", robot=robot | {"observation": entries})
    return play(loaded_setup(**settings, vary=vary or {})).summary.observations


def test_the_further_terms(tmp_path):
    entries = [
        {"term": "clock", "hertz": 2, "waves": ["-sin", "cos"]},
        {"term": "constant", "values": [7, -3], "clip": 5, "scale": 2},
        {"term": "joint_positions", "joints": ["tail", LEGS[3]], "absolute": True},
        {"term": "gravity", "site": "imu", "select": [2]},
        {"function": f"{tmp_path}/controller.py:height_change"},
    ]
    seen = observations(tmp_path, entries, observation_clip=8)
    assert seen[0].tolist() == pytest.approx([0, 1, 8, -6, 0.3, 0.25, -1, 0, 0])
    assert seen[5, :2] == pytest.approx([-math.sin(0.4 * math.pi), math.cos(0.4 * math.pi)])
    assert -0.02 < seen[5, 7] < 0 and seen[5, 8] == pytest.approx(0.1)


def test_the_roots_pose_as_angles_and_as_a_quaternion(tmp_path):
    robot = {"observation": ["euler_angles", "quaternion", "base_position"]}
    env = setup_of(**kit.campaign(tmp_path, robot=robot)).subject.make_env()
    angles = [0.3, -0.5, 2.8]
    mujoco.mju_euler2Quat(env.data.qpos[10:14], angles, "XYZ")
    env.state.read_root()
    assert env.inputs.read(env.state) == pytest.approx([*angles, *env.data.qpos[10:14], 0, 0, 0.27])


@pytest.mark.parametrize(("speed", "hertz"), [(0.05, None), (0.5, 1.5), (3, 2)])
def test_a_clock_stops_at_a_small_command_and_follows_a_larger_one(tmp_path, speed, hertz):
    clock = {"term": "clock", "waves": ["cos", "sin"], "stop_below": 0.1, "stopped": [-1, 0]}
    clock |= {"hertz": 1, "hertz_per_speed": 1, "max_hertz": 2}
    vary = {"command_x": 0.6 * speed, "command_yaw": -0.8 * speed}
    phase = math.tau * hertz * 0.1 if hertz else math.pi
    seen = observations(tmp_path, [clock, "command"], vary)
    assert seen[5, :2] == pytest.approx([math.cos(phase), math.sin(phase)], abs=1e-6)


@pytest.mark.parametrize(
    ("own", "robot", "second", "third"),
    [
        (1, {"history": 3}, [1, -1, 1, -1, 2, -2], [1, -1, 2, -2, 3, -3]),
        (1, {"history": 3, "history_start": "zeros"}, [0, 0, 1, -1, 2, -2], [1, -1, 2, -2, 3, -3]),
        (1, {"history": 2, "history_order": "newest_first"}, [2, -2, 1, -1], [3, -3, 2, -2]),
        (1, {"history_ages": [0, 2]}, [2, -2, 1, -1], [3, -3, 1, -1]),
        (3, {}, [1, 1, 2, -1, -1, -2], [1, 2, 3, -1, -2, -3]),
    ],
)
def test_history_is_stacked_by_frame_or_by_entry(tmp_path, own, robot, second, third):
    (tmp_path / "steps.py").write_text("def count(state): return 1 + round(state.data.time * 50)")
    entry = {"function": f"{tmp_path}/steps.py:count", "history": own}
    seen = observations(tmp_path, [entry, entry | {"scale": -1}], **robot)
    assert seen[1:3].tolist() == [second, third]


def test_noise_is_by_entry_before_scale_and_history_and_spares_the_last_action(tmp_path):
    zeros = {"term": "constant", "values": [0] * 200}
    entries = [zeros | {"noise": 0.5, "scale": 10}, zeros, "last_action"]
    vary = {"observation_noise": 2, "action_noise": 0.1}
    for shape, deviation in (("gaussian", 10), ("uniform", 10 / math.sqrt(3))):
        seen = observations(tmp_path, entries, vary, history=2, noise_shape=shape)
        older, newer = np.split(seen, 2, axis=1)
        assert newer[:, :200].std() == pytest.approx(deviation, rel=0.05)
        assert not newer[:, 200:].any() and (older[1:] == newer[:-1]).all()


def test_a_table_holds_the_joints_that_the_policy_does_not_drive(tmp_path):
    robot = {"joints": LEGS[:2], "kp": {".*": 40}, "kd": {".*": 1}, "action_scale": 0}
    robot |= {"default_angles": {"rear.*": 0.1}}
    loaded = loaded_setup(**kit.campaign(tmp_path, MOTOR, "act_on_two", robot))
    assert play(loaded).summary.env.data.joint(LEGS[3]).qpos[0] == pytest.approx(0.1, abs=0.05)
    assert not trial_notes(loaded)
    loose = loaded.setup.changed(robot=loaded.campaign.robot.to_json() | {"kp": 40})
    assert "does not drive rear" in trial_notes(LoadedSetup(loose))[0]


def test_the_start_can_be_the_default_pose_at_a_height(tmp_path):
    robot = {"default_angles": 0.3, "start_at_default_angles": True, "start_height": 0.5}
    env = setup_of(**kit.campaign(tmp_path, robot=robot)).subject.make_env()
    assert (env.data.qpos[9], env.data.qpos[2], env.data.joint(LEGS[2]).qpos[0]) == (0.5, 0.1, 0.3)


@pytest.mark.parametrize(
    ("robot", "agent", "vary", "reason"),
    [
        ({}, "still", {"push": 4, "push_step": 1, "push_direction": 1.57}, "fell"),
        ({"min_height": 0.24}, "splay", {}, "fell"),
        ({"min_joint_clearance": {"rear_.*": 0.05}}, "splay", {}, f"joint at its limit: {LEGS[3]}"),
        (
            {"max_saturation": {LEGS[1]: 0.1}, "torque_limit": 5},
            *("splay", {"motor_strength": 0.8}, f"torque saturated: {LEGS[1]}"),
        ),
        ({"max_velocity_error": 0.3}, "still", {"command_y": 0.4}, "velocity error"),
        ({"max_yaw_rate_error": 0.3}, "still", {"command_yaw": 0.4}, "yaw rate error"),
        (
            {"no_floor_contact": "trunk", "max_tilt": 180},
            *("still", {"push": 4, "push_step": 1, "push_direction": 1.57}),
            "touched the floor: trunk",
        ),
    ],
)
def test_each_oracle_has_its_reason_and_moves_the_margin(tmp_path, robot, agent, vary, reason):
    robot = robot | {"tracking_window": 0.2}
    settings = kit.campaign(tmp_path, agent=agent, robot=robot, max_steps=40)
    failed = play(loaded_setup(**settings, vary=vary))
    assert (failed.verdict, failed.reason) == ("fail", reason) and failed.margin < 0
    calm = play(loaded_setup(**settings | {"agent": f"{tmp_path}/controller.py:still"}))
    assert calm.verdict == "pass" and 0.3 < calm.margin < 1


def test_the_margin_is_the_nearest_oracles(tmp_path):
    robot = {"max_velocity_error": 0.5, "tracking_window": 0.2, "min_height": 0.1}
    settings = kit.campaign(tmp_path, agent="still", robot=robot, vary={"command_x": 0.4})
    assert play(loaded_setup(**settings)).margin == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize(
    "floor",
    [
        '<geom type="plane" size=".01 .01 1" contype="1"/>',
        '<geom type="hfield" hfield="ground" contype="1"/>',
        '<geom type="box" size="3 3 .1" pos="0 0 -.1" contype="1"/>',
    ],
)
@pytest.mark.parametrize("body", ["trunk", "tail"])
def test_a_body_that_cannot_collide_still_touches_any_floor(tmp_path, floor, body):
    robot = {"no_floor_contact": [body], "max_tilt": 180}
    settings = kit.campaign(tmp_path, agent="still", robot=robot)
    terrain = '<asset><hfield name="ground" nrow="4" ncol="4" size="3 3 .1 .1"/></asset>'
    scene = f'<include file="parts/robot.xml"/>{terrain}<worldbody>{floor}</worldbody>'
    (tmp_path / "scene.xml").write_text(f"<mujoco>{scene}</mujoco>")
    env = setup_of(**settings).subject.make_env()
    for height, failure in ((0.27, None), (-0.08, f"touched the floor: {body}")):
        env.reset()
        env.data.qpos[9] = height
        mujoco.mj_forward(env.model, env.data)
        margin, reason = env.score.oracles[0].judge(env.state)
        assert (reason if margin < 0 else None) == failure


def entry(**keys):
    return {"observation": [keys]}


@pytest.mark.parametrize(
    ("robot", "message"),
    [
        ({"model": "nowhere.xml"}, "nowhere.xml does not exist"),
        ({"keyframe": "stnad"}, "Did you mean 'stand'"),
        ({"keyframe": 3}, "keyframe '3'"),
        ({"substep": 3}, "Did you mean 'substeps'"),
        ({"joints": [LEGS[0], LEGS[0]]}, "twice"),
        ({"joints": ["tail"]}, "passive joint"),
        ({"joints": ["joint1"]}, "free or ball"),
        ({"joints": ["front/left hi"]}, "Did you mean 'front/left hip'"),
        ({"kp": [1, 2]}, "2 values, but the policy drives 4 joints"),
        ({"kp": -1}, "0 or more"),
        ({"kp": "stiff"}, "a number, or a list"),
        ({"kp": math.nan}, "a number, or a list"),
        ({"kp": {"front.*": 1}}, "no value for rear"),
        ({"kp": {"hip(": 1}}, "matches no driven joint"),
        ({"kp": {"front.*": 1, ".*left.*": 2}}, "matches each of"),
        ({"kp": {"(.*)*(.*)*(.*)*x": 1}}, "take over 0.05 s"),
        ({"joints": LEGS[:2], "velocity_joints": ".*"}, "policy does not drive"),
        ({"target_clip": {"low": 1, "high": 0}}, "low above its high"),
        ({"action_clip": [1, 2]}, "number above 0, or a table"),
        ({"action_clip": {"min": 1}}, "Unknown setting 'min'"),
        ({"history": 2, "history_ages": [0]}, "place of history"),
        (entry(unknown="height_scan"), "'height_scan' is not built in"),
        (entry(term="command", clip=[2, 1]), "or a pair"),
        (entry(term="clock", hertz=1, waves=["sin"], stopped=1), "needs stop_below"),
        ({"kd": 1}, "needs robot.kp"),
        ({"joints": LEGS[:2], "kp": {".*": 1}, "kd": 1}, "kd gives them no value"),
        ({"max_steps": 5}, r"above the line \[robot\]"),
        ({"decimation": 4}, "Did you mean 'substeps'"),
        ({"command": [1, 0, 0]}, r"go in \[vary\]"),
        ({"min_height": 0.5}, "starts at a height of 0.27"),
        ({"max_tilt": 180}, "cannot fall"),
        ({"max_velocity_error": 1}, "needs 100 steps"),
        ({"max_saturation": 0.1}, "torque_limit"),
        ({"min_joint_clearance": 0.7}, "already within"),
        ({"no_floor_contact": ["leg0"], "start_height": 0.26}, "starts on the floor"),
        ({"no_floor_contact": ["torso"]}, "body 'torso'"),
        ({"observation": []}, "robot.observation"),
        (entry(term="projected_gravity"), "Did you mean 'gravity'"),
        (entry(term="gravity", sensor="gyro"), "exactly one of"),
        (entry(term="command", site="imu"), "'site' is for the term gravity"),
        (entry(term="gravity", site="IMU"), "Did you mean 'imu'"),
        (entry(term="clock", hertz=1), "hertz and waves"),
        (entry(term="command", scale=[1, 2]), "3 values, but its scale has 2"),
        (entry(term="command", select=[3]), "cannot select 3"),
        (entry(sensor="gyr"), "Did you mean 'gyro'"),
        (entry(function="controller.py:nothing"), "returned None"),
        (entry(function="controller.py:act"), r"controller.py, line \d"),
    ],
)
def test_a_wrong_description_is_refused_with_its_cause(tmp_path, monkeypatch, robot, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(patterns, "MOST_CPU_SECONDS", 0.05)
    with pytest.raises(BadInput, match=message):
        setup_of(**kit.campaign(tmp_path, robot=robot))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('contype="1"', 'contype="0"', "no floor"),
        ("parts/robot.xml", "robot.xml", "Put each included file"),
        ('"floor"', '"süd"', "Save its files as UTF-8"),
        ("</mujoco>", "", "cannot load the model scene.xml"),
        ('<include file="parts/robot.xml"/>', "", "no actuators"),
    ],
)
def test_a_wrong_model_is_refused_with_its_cause(tmp_path, old, new, message):
    settings = kit.campaign(tmp_path)
    (tmp_path / "scene.xml").write_text(kit.SCENE.replace(old, new), "cp1252")
    with pytest.raises(BadInput, match=message):
        setup_of(**settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"env": "Ant-v5"}, "its own subject"),
        ({"kp": 20}, "as robot.kp"),
        ({"subject": "cartpole"}, "its own subject"),
        ({"vary": {"command_z": 1}}, "Did you mean 'command_"),
        ({"vary": {"command_x": [0, 1]}, "robot": entry(term="gravity")}, "never reach the policy"),
        ({"vary": {"observation_noise": 1}, "robot": entry(term="command")}, "all of those are 0"),
    ],
)
def test_settings_that_would_do_nothing_are_refused(tmp_path, settings, message):
    with pytest.raises(BadInput, match=message):
        setup_of(**kit.campaign(tmp_path, **settings))


def test_a_right_description_has_no_notes_and_travels_whole(tmp_path):
    (source := tmp_path / "source").mkdir()
    observation = [*kit.OBSERVATION, {"function": f"{source}/controller.py:height_change"}]
    robot = {"joints": LEGS, "observation": observation}
    setup = setup_of(
        **kit.campaign(source, robot=robot, vary={"command_x": [-1, 1], "mass": [1, 2]})
    )
    assert not setup.domain.nominal[:9].any() and len(setup.domain) == 10
    shutil.rmtree(source)
    loaded = LoadedSetup(setup)
    assert not self_check(loaded)[1].notices
    # As `launch RUN` does it: from the stored settings and the run's copy of the files.
    again = gather(Campaign.parse(anchored(setup.campaign.to_json(), setup.code.folder)))
    assert (again.campaign, again.files) == (setup.campaign, setup.files)


@pytest.mark.parametrize(("actuator", "inputs"), [(kit.SERVO, 24), (MOTOR, 69)])
def test_init_drafts_a_campaign_that_plays(tmp_path, monkeypatch, actuator, inputs):
    monkeypatch.chdir(tmp_path)
    kit.campaign(tmp_path, actuator)
    kit.onnx_policy(tmp_path / "policy.onnx", inputs, 4)
    init(Path("draft"), Path("scene.xml"), "policy.onnx")
    robot = tomllib.loads(Path("draft/campaign.toml").read_text("utf-8"))["robot"]
    assert (robot["joints"], robot["keyframe"], robot["substeps"]) == (LEGS, "stand", 10)
    assert ("kp" in robot, robot.get("history")) == ((True, 3) if inputs == 69 else (False, None))
    assert play(loaded_setup("draft/campaign.toml", max_steps=20)).verdict == "pass"
    with pytest.raises(BadInput, match="never overwritten"):
        init(Path("draft"), Path("scene.xml"), "policy.onnx")
