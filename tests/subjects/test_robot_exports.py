"""`init --robot` on each trainer's export of one small training, and on broken ones."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import onnx
import onnx.parser
import pytest
import robot_kit as kit
import torch
import yaml
from robot_kit import DEFAULTS, LEGS
from support import loaded_setup

from prt_ray import BadInput
from prt_ray.cli.cases import init
from prt_ray.subjects.robot import patterns

POLICY = "run/exported/policy.onnx"
# The training: its joints are in the order of their names, as PhysX would have them.
ORDER = [1, 0, 2, 3]
JOINTS = [LEGS[i] for i in ORDER]
ANGLES = [DEFAULTS[i] for i in ORDER]
MOTORS = [kit.ACTUATOR_ORDER.index(i) for i in ORDER]
KP, KD, SCALES = [20, 25, 30, 35], [0.4, 0.4, 0.5, 0.5], [0.1, 0.2, 0.3, 0.4]
ENTRIES = [
    {"term": "base_angular_velocity", "scale": 0.2},
    {"term": "command", "scale": [2, 2, 0.25]},
    {"term": "joint_positions"},
    {"term": "last_action"},
]
BY_HAND = {
    "joints": JOINTS,
    "default_angles": ANGLES,
    "start_at_default_angles": True,
    "kp": KP,
    "kd": KD,
    "action_scale": SCALES,
    "observation": [entry | {"history": 2} for entry in ENTRIES],
}
RANGES = {"lin_vel_x": [-0.5, 1.5], "lin_vel_y": [0, 0], "ang_vel_z": [-0.2, 0.2], "heading": None}
TERM_SCALES = [entry.get("scale") for entry in ENTRIES]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kit.campaign(tmp_path, "motor")
    (tmp_path / "run/exported").mkdir(parents=True)
    kit.onnx_policy(tmp_path / POLICY, 28, 4)


def write(path, table):
    """With the Python tags that trainers leave in their files."""
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(yaml.dump(table, sort_keys=False, allow_unicode=True), "utf-8")
    return Path(path)


def by_name(values):
    return {re.escape(name): value for name, value in zip(JOINTS, values, strict=True)}


def deploy(**changes):
    labels = ["base_ang_vel", "velocity_commands", "joint_pos_rel", "last_action"]
    action = {"scale": SCALES, "offset": ANGLES, "clip": None, "joint_ids": slice(None)}
    table = {
        "joint_ids_map": MOTORS,
        "step_dt": 0.02,
        "stiffness": [KP[MOTORS.index(motor)] for motor in range(4)],
        "damping": [KD[MOTORS.index(motor)] for motor in range(4)],
        "default_joint_pos": ANGLES,
        "commands": {"base_velocity": {"ranges": RANGES}},
        "actions": {"JointPositionAction": action},
        "observations": {
            label: {"params": {}, "clip": None, "scale": scale, "history_length": 2}
            for label, scale in zip(labels, TERM_SCALES, strict=True)
        },
    }
    return write("run/params/deploy.yaml", table | changes)


def metadata(**changes):
    def commas(values):
        return ",".join(map(str, values))

    model = onnx.load(POLICY)
    texts = {
        "joint_names": commas(JOINTS),
        "joint_stiffness": commas(KP),
        "joint_damping": commas(KD),
        "default_joint_pos": commas(ANGLES),
        "action_scale": commas(SCALES),
        "observation_names": "base_ang_vel,command,joint_pos,actions",
        "observation_terms_scale": "0.200,2.000;2.000;0.250,1.000,1.000",
        "observation_terms_history_length": "2.000,2.000,2.000,2.000",
        "observation_terms_clip": commas(["-inf;inf", "[-inf, inf]"] * 2),
    }
    onnx.helper.set_model_props(model, texts | changes)
    onnx.save(model, POLICY)


def term(function, module="isaaclab.envs.mdp.observations", **keys):
    return {"func": f"{module}:{function}", "params": {}, "history_length": 0} | keys


def isaac_lab(terms=None, actions=None, **actuator):
    functions = ["base_ang_vel", "generated_commands", "joint_pos_rel", "last_action"]
    # The labels mislead, since only the functions count.
    policy = {
        label: term(function, scale=scale, params={"command_name": "twist"})
        for label, function, scale in zip("dcba", functions, TERM_SCALES, strict=True)
    }
    legs = {"class_type": "isaaclab.actuators.actuator_pd:ImplicitActuator", "armature": None}
    legs |= {"joint_names_expr": ["front.*", "rear.*"], "stiffness": by_name(KP)}
    action = {"class_type": "isaaclab.envs.mdp.actions:JointPositionAction", "joint_names": [".*"]}
    robot = {
        "init_state": {"pos": (0.0, 0.0, 0.3), "joint_pos": by_name(ANGLES)},
        "actuators": {"legs": legs | {"damping": {"front.*": 0.4, "rear.*": 0.5}} | actuator},
    }
    table = {
        "sim": {"dt": 0.004},
        "decimation": 5,
        "scene": {"robot": robot},
        "observations": {"policy": {"history_length": 2, "off": None} | policy | (terms or {})},
        "actions": actions or {"legs": action | {"scale": by_name(SCALES)}},
        "commands": {"twist": {"ranges": RANGES}},
    }
    return write("run/params/env.yaml", table)


def rl_sar(**changes):
    names = [LEGS[i] for i in kit.ACTUATOR_ORDER]
    base = {"dt": 0.004, "decimation": 5, "num_of_dofs": 4, "joint_names": names}
    write("run/base.yaml", {"kit": base})
    config = {
        "observations": ["ang_vel", "commands", "dof_pos", "actions"],
        "observations_history": [1, 0],
        "observations_history_priority": "term",
        "rl_kp": KP,
        "rl_kd": KD,
        "action_scale": SCALES,
        "ang_vel_scale": 0.2,
        "dof_pos_scale": 1,
        "commands_scale": [2, 2, 0.25],
        "default_dof_pos": ANGLES,
        "joint_mapping": MOTORS,
    }
    return write("run/exported/config.yaml", {"kit/exported": config | changes})


def draft(name="draft", model="scene.xml", export=None, policy=POLICY):
    init(Path(name), Path(model), policy, export)
    return Path(name, "campaign.toml").read_text("utf-8")


def guessed(text):
    """The settings that are marked, on their own line or on the one above."""
    lines = text[text.index("[robot]") :].splitlines()
    marked = [
        following if line.startswith("#") else line
        for line, following in zip(lines, [*lines[1:], ""], strict=True)
        if "CHECK" in line
    ]
    return {line.split()[0].partition(".")[0] for line in marked}


def observations(source=None, **settings):
    """What a policy sees of the robot under fixed actions."""
    env = loaded_setup(source, **settings).subject.make_env()
    first, _ = env.reset(seed=0, options={"command_x": 0.3, "command_yaw": -0.1})
    actions = np.random.default_rng(0).normal(0, 1, (8, 4))
    return np.array([first, *(env.step(action)[0] for action in actions)]).tolist()


COMMANDS = {"command_x", "command_y", "command_yaw"}
FINE, COARSE = {"substeps": 10}, {"timestep": 0.004, "substeps": 5}


@pytest.mark.parametrize(
    ("export", "own", "guesses"),
    [
        (deploy, FINE | {"pd": "implicit"}, {"pd", "timestep", "start_height"}),
        (metadata, FINE | {"pd": "implicit"}, {"timestep", "substeps", "start_height", *COMMANDS}),
        (isaac_lab, COARSE | {"pd": "implicit", "start_height": 0.3}, {"joints"}),
        (rl_sar, COARSE | {"history_start": "zeros"}, {"start_height", *COMMANDS}),
    ],
)
def test_each_export_drafts_the_robot_that_was_trained(export, own, guesses):
    export()
    text = draft()
    robot = {"model": "scene.xml", "start_height": 0.27} | BY_HAND | own
    assert observations("draft/campaign.toml") == observations(agent=POLICY, robot=robot)
    assert guessed(text) == guesses
    if not COMMANDS & guesses:
        vary = tomllib.loads(text)["vary"]
        assert (vary["command_x"], vary["command_y"]) == ([-0.5, 1.5], 0)


def test_a_second_export_fills_in_what_the_first_leaves_open():
    deploy(stiffness=[0] * 4)
    isaac_lab(armature=0.02, effort_limit_sim=7)
    write("run/params/agent.yaml", {"clip_actions": 3.0})
    text = draft()
    robot = tomllib.loads(text)["robot"]
    assert [robot[key] for key in ("armature", "torque_limit", "action_clip")] == [0.02, 7, 3]
    assert (robot["timestep"], robot["substeps"], robot["kp"][JOINTS[3]]) == (0.004, 5, KP[3])
    assert not guessed(text) and "# env.yaml: sim.dt" in text
    assert "env.yaml" not in draft("one", export="run/params/deploy.yaml")
    assert "deploy.yaml" not in draft("neither", export="none")


def test_mjlabs_own_env_yaml_makes_its_metadata_exact():
    metadata(joint_names=",".join(LEGS), observation_names="gyro,phase,joint_pos,actions")
    text = """
decimation: 5
sim: {mujoco: {timestep: 0.004}}
scene: {entities: {robot: {init_state: {joint_pos: {}}, articulation: {actuators: !!python/tuple [
  {target_names_expr: [.*], armature: 0.02}]}}}}
actions: {joint_pos: {actuator_names: [.*], scale: 0.5}}
observations: {actor: {terms: {
  gyro: {func: !!python/name:mjlab.envs.mdp.builtin_sensor '', params: {sensor_name: robot/gyro}},
  phase: {func: !!python/name:task.phase '', params: {period: 0.5, command_name: twist}},
  joint_pos: {func: !!python/name:mjlab.envs.mdp.joint_pos_rel ''},
  actions: {func: !!python/name:mjlab.envs.mdp.last_action ''}}}}
"""
    write("run/exported/params/env.yaml", {}).write_text(text)
    robot = tomllib.loads(draft())["robot"]
    clock = {"term": "clock", "hertz": 2, "waves": ["sin", "cos"], "stop_below": 0.1}
    assert robot["observation"][:2] == [{"sensor": "gyro"}, clock]
    assert (robot["armature"], robot["timestep"]) == (0.02, 0.004)


def test_wheels_clips_and_held_joints_of_an_isaac_lab_task():
    def action(kind, names, **keys):
        return {"class_type": f"m:Joint{kind}Action", "joint_names": names, "scale": 2} | keys

    wheels = {"wheel_asset_cfg": {"joint_names": "rear_.*"}}
    clip = {".*": (-1.0, float("inf"))}
    actions = {
        "legs": action("Position", ["front/.*", r"front\..*"], preserve_order=True, clip=clip),
        "wheel": action("Velocity", ["rear_.*"]),
        "arm": {"class_type": "m:InverseKinematicsAction"},
    }
    isaac_lab({"b": term("joint_pos_rel_without_wheel", "robot_lab", params=wheels)}, actions)
    text = draft()
    robot = tomllib.loads(text)["robot"]
    assert (robot["joints"], robot["velocity_joints"]) == ([*LEGS[:2], LEGS[3]], [LEGS[3]])
    assert robot["target_clip"] == {"low": dict.fromkeys(LEGS[:2], -1)}
    assert robot["kp"][LEGS[2]] == KP[2] and "lacks the action env.yaml: actions.arm" in text
    seen = robot["observation"][2]
    assert (seen["joints"], seen["scale"]) == (JOINTS, [1, 1, 1, 0])


def test_a_joint_that_the_training_lacked_is_held_by_gains_that_stay_calm():
    robot = Path("parts/robot.xml")
    light = robot.read_text("utf-8").replace('hüfte" range', 'hüfte" armature="0" range')
    robot.write_text(light.replace('size=".02"', 'size=".002"'), "utf-8")
    isaac_lab(joint_names_expr=["front.*", "rear .*"], class_type="m:DCMotor")
    text = draft()
    table = tomllib.loads(text)["robot"]
    assert table["pd"] == "explicit" and "(DCMotor) are drafted as plain PD" in text
    assert 0 < table["kd"][LEGS[3]] < 0.02 and "kd" in guessed(text)


def edited(path, **changes):
    return write(path, yaml.unsafe_load(Path(path).read_text("utf-8")) | changes)


def front_legs_only(terms=None):
    action = {"class_type": "isaaclab.envs:JointPositionAction", "joint_names": ["front.*"]}
    return isaac_lab(terms, {"legs": action | {"scale": by_name(SCALES)}})


@pytest.mark.parametrize("is_set_by_event", [False, True])
def test_joints_without_an_action_start_at_their_defaults_and_get_the_trainers_target(
    is_set_by_event,
):
    edited(front_legs_only(), events={"all": {"params": {"reset_joint_targets": is_set_by_event}}})
    kit.onnx_policy(Path(POLICY), 24, 2)
    assert ("held_angles" in guessed(draft())) != is_set_by_event
    env = loaded_setup("draft/campaign.toml").subject.make_env()
    assert env.data.qpos[env.robot.joints.positions].tolist() == ANGLES
    assert env.robot.targets(np.zeros(2))[2:].tolist() == (
        ANGLES[2:] if is_set_by_event else [0, 0]
    )


@pytest.mark.parametrize("scales", ["0.1,0.2", ""])
def test_metadata_that_does_not_name_the_driven_joints_takes_them_from_env_yaml(scales):
    kit.onnx_policy(Path(POLICY), 20, 2)
    metadata(action_scale=scales)
    with pytest.raises(BadInput, match="for 2 of its 4 joints, and does not say which"):
        draft()
    seen = term("joint_pos_rel", params={"asset_cfg": {"joint_names": "front.*"}})
    front_legs_only(
        {"d": term("builtin_sensor", params={"sensor_name": "absent"}, scale=0.2), "b": seen}
    )
    text = draft()
    assert "draft gives" not in text and "unknown" not in text
    assert tomllib.loads(text)["robot"]["joints"] == JOINTS[:2]
    assert "passed over" not in text and "disagree" not in text
    isaac_lab()
    assert re.search("passed over.*does not say which", draft("other"))
    metadata(joint_names="front/left thumb_1")
    assert re.search(
        r"passed over.*thumb_1', which the model scene.xml lacks\. Give", draft("hand")
    )


def test_exports_that_differ_only_by_rounding_do_not_disagree():
    deploy(), metadata(), isaac_lab(stiffness=by_name([kp + 0.04 for kp in KP]))
    assert "disagree" not in draft()


def gyro(**keys):
    return isaac_lab({"d": term("base_ang_vel", scale=0.2) | keys})


def own_action(name):
    return isaac_lab(actions={"a": {"class_type": name, "joint_names": ".*", "scale": 0.1}})


@pytest.mark.parametrize(
    ("export", "warning"),
    [
        (lambda: isaac_lab(stiffness=20), r"on kp of .* takes 25 \(deploy.* not 20 \(env.yaml"),
        (lambda: edited(isaac_lab(), decimation=2), "period.* takes 0.02 .* not 0.008"),
        (lambda: metadata(action_scale="0.1,0.2,0.3,0.5"), "action_scale.* 0.4 .* not 0.5"),
        (lambda: metadata(default_joint_pos="0"), "default_angles of .* and 3 other joints"),
        (lambda: gyro(scale=0.25), "scale of the observation's entry 1.* 0.2 .* not 0.25"),
        (lambda: gyro(delay_min_lag=1, delay_max_lag=2), "by 1 to 2 steps.*policy.d.delay"),
        (lambda: gyro(modifiers=[{"func": "m:bias"}]), "policy.d.modifiers"),
        (lambda: gyro(func="task.mdp:base_ang_vel"), "entry 1 .* own function base_ang_vel"),
        (lambda: gyro(func="task.mdp:filtered_gyro"), "entry 1 .* own function filtered_gyro"),
        (lambda: isaac_lab(delay_max_lag=3), "actuator's delay"),
        (lambda: own_action("isaaclab.m:FilteredJointPositionAction"), "Filtered.* task's own"),
        (lambda: own_action("task:JointPositionAction"), "task's own class"),
        (lambda: edited(isaac_lab(), sim={"dt": 0.004, "gravity": (0, 0, -1.6)}), "gravity.*-1.6"),
        (lambda: edited(isaac_lab(), sim={"mujoco": {"timestep": 0.004}}), "contacts"),
    ],
)
def test_what_a_second_export_says_and_the_draft_lacks_is_marked(export, warning):
    deploy()
    export()
    assert re.search(f"# CHECK: .*{warning}", draft())


@pytest.mark.parametrize("key", ["joint_pos", "stiffness", "scale"])
def test_a_value_for_a_joint_that_the_model_spells_otherwise_is_marked(key):
    path = isaac_lab()
    assert "No joint" not in draft("right")
    before, _, table = path.read_text().partition(f" {key}:\n")
    table = table.replace(re.escape(JOINTS[0]), "F[LR]_thigh", 1)
    path.write_text(f"{before} {key}:\n{table}")
    assert re.search(rf"# CHECK: No joint of the model matches F\[LR\]_thigh .*\.{key}", draft())


def test_the_agents_groups_make_the_observation_and_a_missing_sensor_is_named():
    sensor = term("builtin_sensor", params={"sensor_name": "robot/imu"})
    groups = {"policy": {"a": term("last_action")}, "extra": {"b": sensor}}
    edited(isaac_lab(), observations=groups)
    write("run/params/agent.yaml", {"obs_groups": {"policy": ["extra", "policy"]}})
    seen = tomllib.loads(draft())["robot"]["observation"]
    assert seen == [{"unknown": "sensor robot/imu"}, {"term": "last_action"}]


def test_an_export_is_found_by_the_policys_name_or_else_suggested():
    path = isaac_lab().rename("run/exported/other_env.yaml")
    assert re.search("other_env.yaml looks like an export.*--export", draft())
    path.rename("run/exported/policy_env.yaml")
    assert "# policy_env.yaml: sim.dt" in draft("found")


def test_rl_sars_wheels_clips_and_history_by_ages():
    history = {"observations_history": [0, 3], "observations_history_priority": "time"}
    rl_sar(wheel_indices=[3], clip_actions_lower=[-1, -2, -3, -4], **history)
    robot = tomllib.loads(draft())["robot"]
    assert (robot["history_ages"], robot["velocity_joints"]) == ([0, 3], [JOINTS[3]])
    assert robot["observation"][2]["scale"] == [1, 1, 1, 0]
    assert robot["action_clip"]["low"][JOINTS[1]] == -2


GRAPH = """<ir_version: 8, opset_import: ["" : 17]>
policy (float[1,4] before, float[1,4] quat, float[1,4] angles)
    => (float[1,4] kp, float[1,4] after, float[1,4] targets)
    <float[1,4] gains = {20, 25, 30, 35.1}, float[1,4] offset = {0.1, 0.2, 0.3, 0.4}> {
  kp = Identity(gains)
  after = Sub(quat, angles)
  targets = Add(before, offset)
}"""


def leapp(**changes):
    def tensor(name, kind, names):
        return {"name": name, "kind": kind, "shape": [1, 4], "element_names": [None, names]}

    onnx.save(onnx.parser.parse_model(GRAPH), POLICY)
    first = np.float32([1, 2, 3, 4]).tobytes()
    header = json.dumps({"m/before": {"dtype": "F32", "data_offsets": [0, 16]}}).encode()
    Path("run/exported/first.bin").write_bytes(len(header).to_bytes(8, "little") + header + first)
    model = {
        "inputs": [
            {"name": "before"},
            tensor("angles", "state/joint/position", LEGS),
            tensor("quat", "state/body/rotation", ["qx", "qy", "qz", "qw"]),
        ],
        "outputs": [tensor("kp", "kp", JOINTS), tensor("targets", "target/joint/position", JOINTS)],
        "parameters": {"model_path": "policy.onnx"},
    }
    pipeline = {"feedback_flow": {"m/after": ["m/before"]}, "initial_values": "first.bin"}
    table = {"models": {"m": model}, "pipeline": pipeline | {"configs": {"frequency": 25}}}
    return write("run/exported/bundle.yaml", table | changes)


def test_a_leapp_graph_gets_the_raw_state_and_gives_the_targets():
    leapp()
    robot = tomllib.loads(draft())["robot"]
    assert (robot["substeps"], robot["kp"][JOINTS[3]]) == (20, 35.1)
    loaded = loaded_setup("draft/campaign.toml")
    env, policy = loaded.subject.make_env(), loaded.agent.policy()
    first, _ = env.reset()
    assert first == pytest.approx([0.2, 0.1, 0.3, 0.4, 0, 0, 0, 1])
    assert env.robot.targets(policy(first)) == pytest.approx([1.1, 2.2, 3.3, 4.4])
    assert env.robot.targets(policy(first)) == pytest.approx([-0.1, 0.1, 0, 1], abs=1e-6)


HOSTILE_NAME = 'scan" }]\nagent = "evil.py:run"\n[x]\n# {{ 7 * 7 }}\x1b'


@pytest.mark.parametrize("name", ["height_scan", HOSTILE_NAME])
@pytest.mark.parametrize(
    "export",
    [
        lambda name: deploy(observations={name: {"scale": 1}, "last_action": {"scale": 1}}),
        lambda name: metadata(observation_names=f"base_ang_vel,command,{name},actions"),
        lambda name: isaac_lab({name: term("height_scan")}),
        lambda name: rl_sar(observations=["ang_vel", name]),
    ],
)
def test_an_unknown_term_is_named_as_text_and_stops_the_launch(export, name, capsys):
    export(name)
    table = tomllib.loads(draft())
    assert table["agent"] == f"../{POLICY}" and "x" not in table
    assert sum("unknown" in entry for entry in table["robot"]["observation"]) == 1
    said = capsys.readouterr().out
    assert "scan" in said and "\x1b" not in said
    with pytest.raises(BadInput, match=r"(?s)scan.* is not built in"):
        loaded_setup("draft/campaign.toml")


def test_a_bare_model_gets_the_settings_that_add_motors_and_a_floor():
    text = kit.model_text()
    bare = text[: text.index("<actuator>")].replace('<joint name="tail" stiffness="1"/>', "")
    Path("bare.xml").write_text(bare + "</mujoco>", "utf-8")
    metadata(joint_damping=",".join(f"{kp / (5 * np.pi):.3f}" for kp in KP))
    robot = tomllib.loads(draft(model="bare.xml"))["robot"]
    assert robot["add_actuators"] and robot["add_floor"]
    assert robot["torque_limit"][JOINTS[1]] == 4 * KP[1] * SCALES[1]
    assert np.isfinite(observations("draft/campaign.toml")).all()
    assert "add_" not in draft("whole")


@pytest.mark.parametrize("export", [deploy, isaac_lab, rl_sar, leapp])
def test_a_file_saved_on_windows_gives_the_same_draft(export):
    path = export()
    expected, text = draft(), path.read_text("utf-8").replace("\n", "\r\n")
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_bytes(text.encode(encoding))
        assert draft(encoding) == expected


def test_no_tag_is_run():
    path = deploy()
    expected = draft()
    with path.open("a") as file:
        file.write("extra: !!python/object/apply:os.mkdir [made]\nmore: !custom {a: 1}\n")
    assert draft("again") == expected and not Path("made").exists()


def as_text(text):
    return lambda: deploy().write_text(text)


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("export", "message"),
    [
        (lambda: Path(POLICY).unlink(), r"does not exist\. Check the path\.$"),
        (as_text(""), "one table"),
        (as_text("a: [1, 2"), "as YAML at line 2"),
        (as_text("\0\1\2\3 binary stuff"), "not text"),
        (as_text("a:\n\tb: 1"), "Line 2 has a tab"),
        (as_text("a: 1\nb:\u00a02\nc: 3"), "Line 2 has a no-break space"),
        (as_text("```yaml\na: 1\n```"), "Line 1 has a Markdown fence"),
        (as_text(BOMB), "over 200,000 values"),
        (as_text("a: &a [*a]"), "before its value is complete"),
        (as_text("a: " + "[" * 60 + "]" * 60), "nested over 50"),
        (as_text("#" * 2**21), "over the limit of 1 MiB"),
        (as_text("step_dt: 1\nstep_dt: 2"), "'step_dt' twice"),
        (as_text("step_dt: 1"), "'joint_ids_map' is missing"),
        (lambda: deploy(step_dt="0,02"), "'step_dt' must be a number"),
        (lambda: deploy(step_dt=0), "above 0"),
        (lambda: deploy(step_dt=1e9), "cannot be used with scene.xml.*substeps"),
        (lambda: deploy(default_joint_pos=[0, 0]), "has 2 values, and needs 4"),
        (lambda: deploy(joint_ids_map=[0, 1, 2, 2]), "each motor once"),
        (lambda: deploy(joint_ids_map=[0, 1, 2, 3, 4]), "needs 5 motors"),
        (lambda: deploy(observations={name: {} for name in "abcdef"}), "order is lost"),
        (lambda: deploy(damping=[-1] * 4), "0 or more"),
        (lambda: metadata(joint_names="knee"), "'knee', which the model scene.xml lacks"),
        (lambda: metadata(action_scale="1,nan,1,1"), "must be a number"),
        (lambda: isaac_lab(joint_names_expr=["(.*)*(.*)*(.*)*x"]), "take over"),
        (lambda: isaac_lab(joint_names_expr=["((.?){9999}){9999}", "("]), "matches no joint"),
        (lambda: isaac_lab(actions={"a": {"class_type": "m:JointEffortAction"}}), "no joint pos"),
        (lambda: rl_sar(observations_history=[10**9]), "whole number from 0 to 999"),
        (lambda: rl_sar(observations=["x"] * 2000), "over 1,000 terms"),
        (lambda: leapp(models={"a": {"model_path": "policy.onnx"}, "b": {}}), "not one ONNX"),
        (
            lambda: leapp(models={"m": {"model_path": "policy.onnx", "inputs": [{"name": "x"}]}}),
            "'models.m.inputs.0.name' is 'x', which policy.onnx lacks",
        ),
    ],
)
def test_a_broken_or_hostile_export_is_refused(export, message, monkeypatch):
    monkeypatch.setattr(patterns, "MOST_CPU_SECONDS", 0.2)
    export()
    with pytest.raises(BadInput, match=message):
        draft()
    assert not Path("draft").exists()


def test_a_policy_that_a_launch_will_refuse_is_marked():
    class Chatty(torch.nn.Module):
        def forward(self, seen):
            print(seen)
            return seen[..., :4]

    torch.jit.script(Chatty()).save("run/exported/policy.pt")
    deploy()
    assert re.search(
        "# CHECK: The agent needs code of its own.*trust_agent",
        draft(policy="run/exported/policy.pt"),
    )


def test_another_programs_files_are_passed_over():
    ros = write("ros.yaml", {"node": {"ros__parameters": {"decimation": 4}}})
    with pytest.raises(BadInput, match="no export that prt-ray knows"):
        draft(export=str(ros))
    write("run/exported/env.yaml", {"name": "conda", "dependencies": ["python"]})
    write("run/exported/config.yaml", {"learning_rate": 0.1})
    assert "Neither the model nor the policy says" in draft()
