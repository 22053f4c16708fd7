"""What a launch says about a robot's description that may be wrong."""

import re
import shlex

import pytest
import robot_kit as kit
from in_process import diagnosed
from robot_kit import LEGS
from support import ROOT, loaded_setup, published_robot, setup_of

from prt_ray import BadInput
from prt_ray.campaign.reading import merged, parse_assignments
from prt_ray.cli import app
from prt_ray.rollout.self_check import self_check
from prt_ray.rollout.trials import trial_notes
from prt_ray.runtime.connection import Connection, Placement
from prt_ray.store.folder import Folder
from prt_ray.store.run import Run
from prt_ray.subjects.robot.diagnosis import changes
from prt_ray.subjects.robot.diagnosis.trial import BLAME

MOTOR = 'motor gear="4" ctrlrange="-5 5"'


@pytest.mark.parametrize(
    ("inputs", "actions", "message"),
    [
        (21, 4, r"takes 21 .* 18: gravity 3 \+ command 3 \+ joint_positions 4 .* 3 too few"),
        (15, 4, "without one of: gravity, command"),
        (90, 4, "history = 5 .* in each entry"),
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
        (kit.SERVO, {}, {"command_x": [0, 2]}, "go 0.5 m/s forwards.* goes 0 m/s"),
        (
            MOTOR.split(" ctrl")[0],
            {"kp": 1e7, "kd": 1e5, "max_tilt": 180, "min_height": -1e9},
            {},
            "goes unstable",
        ),
        (MOTOR, {"min_height": 0.23, "start_at_default_angles": True}, {}, "start is at those"),
        (kit.SERVO, {"substeps": None}, {}, "500 times a second"),
        (kit.SERVO, {"joints": None}, {}, "actuators in another order"),
        (kit.SERVO + ' gear="2"', {}, {}, "divided by its gear"),
    ],
)
def test_the_trial_before_a_campaign_names_likely_causes(tmp_path, actuator, robot, vary, message):
    robot = {"joints": LEGS} | robot
    settings = kit.campaign(tmp_path, actuator, "still", robot, max_steps=50, vary=vary)
    notices = self_check(loaded_setup(**settings))[1].notices
    assert any(re.search(message, notice) for notice in notices), notices


def pasted(robot, settings):
    """The table `robot`, after `--set` with each of `settings`."""
    return merged(robot, parse_assignments(settings)["robot"])


# A cart stands in for a robot that walks, since its policy can be written down.
CART = """<mujoco><option timestep="0.01" integrator="implicitfast"/><compiler angle="radian"/>
<default><joint axis="0 1 0" armature="0.01"/></default><worldbody><geom type="plane" size="0 0 1"/>
<body pos="0 0 .1"><freejoint/><geom type="box" size=".2 .1 .02" mass="2"/>
  <geom size=".05" pos=".2 0 -.049" condim="1" priority="1" mass=".1"/>
  <geom size=".05" pos="-.2 0 -.049" condim="1" priority="1" mass=".1"/>
  <body pos="0 .2 0"><joint name="left"/><geom size=".1" mass=".5"/></body>
  <body pos="0 -.2 0"><joint name="right"/><geom size=".1" mass=".5"/></body>
</body></worldbody>
<actuator><velocity joint="left" kv="1"/><velocity joint="right" kv="1"/></actuator></mujoco>"""
DRIVER = """
def drive(seen):
    down, (forwards, _, turn) = seen[5], seen[9:12]
    return [-down * (forwards - 0.2 * turn), -down * (forwards + 0.2 * turn)]

def dawdle(seen):
    return [speed * (1 if speed > 0 else 0.25) for speed in drive(seen)]

def circle(seen):
    return drive([*seen[:9], 0.5, 0, 0.5])

def park(seen):
    return [0.0, 0.0]
"""
GRAVITY, COMMAND = ({"term": term, "history": 2} for term in ("gravity", "command"))
CART_CAMPAIGN = """
agent = "driver.py:drive"
max_steps = 20
vary = { start = false, command_x = [-1, 1], command_yaw = [-1, 1] }
[robot]
model = "cart.xml"
substeps = 10
action_scale = 10
observation = [{ term = "gravity", history = 2 }, { term = "command", history = 2 }]
"""


@pytest.fixture
def cart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in (("cart.xml", CART), ("driver.py", DRIVER), ("cart.toml", CART_CAMPAIGN)):
        (tmp_path / name).write_text(text)
    return "cart.toml"


@pytest.mark.parametrize(
    ("mistake", "note", "remedy"),
    [
        ({"action_scale": 2.5}, r"goes 0.1\d m/s forwards", "with robot.action_scale=10"),
        ({"joints": ["right", "left"]}, r"goes .* rad/s clockwise", r'joints=\["left", "right"\]'),
        (
            {"observation": [GRAVITY, COMMAND | {"scale": [-1, 1, 1]}]},
            r"goes 0.\d+ m/s backwards",
            "the command's x negated",
        ),
        (
            {"observation": ["gravity", "command"], "history": 2},
            "The history, which now stacks whole observations",
            "a history of each entry",
        ),
    ],
)
def test_a_wrong_walk_is_told_and_the_named_change_mends_it(cart, mistake, note, remedy):
    wrong = loaded_setup(cart, robot=mistake)
    assert re.search(note, trial_notes(wrong)[-1])
    found = diagnosed(wrong)
    assert re.search(remedy, found.said.partition(". ")[0])
    assert not trial_notes(loaded_setup(cart, robot=pasted(mistake, found.settings)))


def test_nothing_is_proposed_for_a_right_description_or_a_policy_that_stays_put(cart):
    right = loaded_setup(cart)
    assert diagnosed(right) is None and not diagnosed(right, force=True).settings
    found = diagnosed(loaded_setup(cart, agent="driver.py:park"))
    assert not found.settings
    assert re.search(r"None of \d+ .* joint order \(1\), .* entries \(1\)", found.said)


def test_a_robot_that_cannot_go_sideways_is_not_blamed_and_its_mistakes_are_found(cart):
    sideways = {"vary": {"command_y": [-0.5, 0.5]}}
    right = loaded_setup(cart, **sideways)
    (note,) = trial_notes(right)
    assert "--set vary.command_y=0" in note and BLAME not in note
    found = diagnosed(right)
    assert not found.settings and "policy itself that ignores command_y" in found.said
    found = diagnosed(loaded_setup(cart, robot={"action_scale": 2.5}, **sideways))
    assert found.settings == ["robot.action_scale=10"] and "it ignores command_y" in found.said


def test_a_command_that_the_description_hides_from_the_policy_is_still_found(cart):
    hidden = {"observation": [GRAVITY, COMMAND | {"scale": [1, 1, 0.1]}]}
    found = diagnosed(loaded_setup(cart, robot=hidden))
    assert not trial_notes(loaded_setup(cart, robot=pasted(hidden, found.settings)))


def test_a_change_is_not_named_if_it_passes_only_the_first_walk(cart):
    """With its joints in order, this policy follows that command and no other."""
    swapped = loaded_setup(cart, agent="driver.py:circle", robot={"joints": ["right", "left"]})
    assert not diagnosed(swapped).settings


def test_obstacles_are_not_blamed_on_the_description(cart, tmp_path):
    wall = '<geom name="wall" type="box" pos=".6 0 .2" size=".1 5 .2"/></worldbody>'
    (tmp_path / "cart.xml").write_text(CART.replace("</worldbody>", wall))
    (note,) = trial_notes(loaded_setup(cart))
    assert note.startswith("The scene has obstacles: wall.") and BLAME not in note
    assert not trial_notes(loaded_setup(cart, vary={"command_x": [0, 0.1], "command_yaw": 0}))
    ahead = {"vary": {"command_x": 0.5}, "robot": {"max_velocity_error": 0.3}, "max_steps": 40}
    (note,) = trial_notes(loaded_setup(cart, **ahead))
    assert "passes without the scene's obstacles: wall" in note and BLAME not in note


def test_a_platform_under_the_robot_is_no_obstacle(cart, tmp_path):
    platform = '<geom type="box" pos="0 0 -.5" size="9 9 .5"/><geom type="plane" pos="0 0 -90"'
    (tmp_path / "cart.xml").write_text(CART.replace('<geom type="plane"', platform))
    assert not trial_notes(loaded_setup(cart))


@pytest.mark.parametrize(
    ("held", "message"),
    [({LEGS[3]: 0, "front.*": 0}, "policy drives all"), ([0, 0], "one number"), (0, "no gains")],
)
def test_held_angles_that_would_have_no_effect_are_refused(tmp_path, held, message):
    with pytest.raises(BadInput, match=message):
        setup_of(**kit.campaign(tmp_path, robot={"joints": LEGS[:2], "kp": 9, "held_angles": held}))


def test_the_trial_keeps_to_the_campaigns_commands(cart):
    backwards = {"command_x": [-0.3, 0], "command_yaw": 0}
    (note,) = trial_notes(loaded_setup(cart, agent="driver.py:park", vary=backwards))
    assert note.startswith("Told to go 0.3 m/s backwards, with no disturbance")


@pytest.mark.parametrize(("sign", "notes"), [(0, 0), (-1, 1)])
def test_a_gentle_command_may_be_ignored_but_not_reversed(cart, sign, notes):
    robot = {"observation": [GRAVITY, COMMAND | {"scale": sign}]}
    gentle = {"command_x": [0, 0.2], "command_yaw": 0}
    assert len(trial_notes(loaded_setup(cart, robot=robot, vary=gentle))) == notes


def test_a_change_that_trades_one_command_for_another_is_not_proposed(cart):
    """Its policy is slow only backwards, so a larger action scale overshoots forwards."""
    loaded = loaded_setup(
        cart, agent="driver.py:dawdle", vary={"command_x": [-1, -0.5], "command_yaw": 0}
    )
    assert not diagnosed(loaded).settings


def test_a_launch_proposes_a_command_that_mends_it_and_keeps_its_own_settings(cart, capsys):
    limits = ["--cases", "2", "--workers", "1"]
    swapped = ["--set", "robot.joints=['right', 'left']"]
    with Connection(Placement(1)) as connection:
        connection.join()
        app(["launch", cart, *swapped, "--out", "wrong", *limits], standalone_mode=False)
        said = capsys.readouterr()
        (command,) = re.findall("^  prt-ray (launch .*)", said.err, re.MULTILINE)
        app([*shlex.split(command), "--out", "mended", *limits], standalone_mode=False)
    wrong, mended = (Run(Folder(name)).manifest for name in ("wrong", "mended"))
    assert wrong.settings.robot.joints == ["right", "left"]
    assert wrong.control.suspect and "likely wrong" in said.out
    assert not (mended.control.suspect or mended.notices)


def test_a_published_robot_gets_its_gravity_turned_back(reference, monkeypatch):
    monkeypatch.setattr(changes, "MOST_CHANGES", 20)
    model, policy = map(str, published_robot("go1"))
    config = ROOT / "configs/robots/go1.toml"
    right = setup_of(config, agent=policy, robot={"model": model}).campaign.robot
    wrong = right.to_json() | {"model": model}
    wrong["observation"][2]["scale"] = -1
    found = diagnosed(loaded_setup(config, agent=policy, robot=wrong))
    assert right.parse(pasted(wrong, found.settings) | {"model": right.model}) == right


ENTRIES = [{"term": term} for term in kit.OBSERVATION]
HELD = {"joints": LEGS[:2], "kp": {".*": 9}}
BY_ACTUATOR = [LEGS[index] for index in kit.ACTUATOR_ORDER]


def with_entry(index, **keys):
    return {"observation": [*ENTRIES[:index], ENTRIES[index] | keys, *ENTRIES[index + 1 :]]}


def with_each_entry(**keys):
    return {"observation": [entry | keys for entry in ENTRIES]}


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ({"kp": [1, 2, 3, 4]}, {"joints": BY_ACTUATOR, "kp": [1, 2, 3, 4]}),
        ({"kp": [1, 2, 3, 4]}, {"joints": BY_ACTUATOR, "kp": [3, 1, 4, 2]}),
        ({"kp": [3, 1, 4, 2]}, {"kp": [1, 2, 3, 4]}),
        ({"kp": {".*": 1, LEGS[0]: 3}}, {"kp": {".*": 1, LEGS[0]: 1, LEGS[2]: 3}}),
        ({"action_scale": {".*": 0.3}}, {"action_scale": {".*": 0.6}}),
        ({"action_scale": 0.3}, {"action_scale": 0.25}),
        (with_each_entry(history=3), {"history": 3}),
        ({"history": 3}, with_each_entry(history=3) | {"history_order": "newest_first"}),
        ({"history_ages": [0, 2]}, {"history_ages": [2, 0]}),
        ({"history_ages": [0, 2]}, with_each_entry(history_ages=[0, 2])),
        ({}, with_entry(2, absolute=True)),
        ({}, with_entry(3, scale=0.05)),
        (
            {"observation": ["quaternion"]},
            {"observation": [{"term": "quaternion", "select": [1, 2, 3, 0]}]},
        ),
        ({}, with_entry(1, select=[1, 0, 2])),
        ({}, {"observation": [ENTRIES[0], *ENTRIES[2:], ENTRIES[1]]}),
        ({"substeps": 5}, {}),
        (HELD, HELD | {"held_angles": 0}),
        (HELD | {"held_angles": 0}, HELD),
        ({"timestep": 0.008, "substeps": 5}, {"timestep": 0.00666667, "substeps": 3}),
        ({"kp": 9}, {"kp": 9, "pd": "implicit"}),
    ],
)
def test_a_usual_mistake_has_a_change_that_can_be_pasted(tmp_path, wrong, right):
    setup = setup_of(**kit.campaign(tmp_path, robot=wrong))
    given, robot = setup.campaign.robot, setup.subject.make_env().robot
    table = given.to_json()
    results = [given.parse(pasted(table, c.assignments)) for c in changes.single_changes(robot)]
    expected = kit.campaign(tmp_path, robot=right)["robot"] | {"model": given.model}
    assert given.parse(expected) in results and given not in results


def test_the_changes_to_a_long_observation_are_limited(tmp_path):
    entries = [{"term": "constant", "values": [value]} for value in range(15)]
    setup = setup_of(**kit.campaign(tmp_path, robot={"observation": entries}))
    assert len(changes.single_changes(setup.subject.make_env().robot)) == changes.MOST_CHANGES


def stander(folder, body, floor_z=0, **robot):
    """The notes on a model whose policy does nothing."""
    (folder / "agent.py").write_text("stand = lambda seen: [0.0]")
    floor = f'<geom type="plane" size="0 0 1" pos="0 0 {floor_z}"/>'
    (folder / "robot.xml").write_text(f"<mujoco><worldbody>{floor}{body}</mujoco>")
    robot = {"model": str(folder / "robot.xml"), "substeps": 4, "observation": ["gravity"]} | robot
    return trial_notes(loaded_setup(agent=f"{folder}/agent.py:stand", max_steps=150, robot=robot))


@pytest.mark.parametrize(("root_z", "floor_z", "drop"), [(0, 0, 0), (0.6, 3, 0), (0.6, -1, 2)])
@pytest.mark.parametrize("kp", [2000, 1])
def test_a_collapse_is_told_wherever_root_floor_and_start_lie(tmp_path, root_z, floor_z, drop, kp):
    body = f"""<body pos="0 0 {floor_z + drop + root_z}"><freejoint/>
    <geom pos="0 0 {0.6 - root_z}" size="0.05" mass="4"/>
    <body pos="0 0 {-root_z}"><joint name="knee" type="slide" axis="0 0 1"/>
    <geom type="box" pos="0 0 0.02" size="0.3 0.3 0.02" mass="2"/></body></body></worldbody>
    <actuator><position joint="knee" kp="{kp}" kv="{kp / 20}"/></actuator>"""
    notes = stander(tmp_path, body, floor_z)
    assert ["collapses" in note and BLAME in note for note in notes] == [True] * (kp == 1)


@pytest.mark.parametrize(
    ("actuator", "robot", "cure"),
    [
        ("motor", {"kp": 40, "kd": 10, "torque_limit": 25}, 'robot.pd="implicit"'),
        ("motor", {"kp": 40, "kd": 10}, 'robot.pd="implicit"'),
        ('position kp="40" kv="10" forcerange="-25 25"', {}, 'robot.pd="implicit"'),
        ("motor", {"kp": 4000, "kd": 0.5, "torque_limit": 25}, "robot.timestep=.* robot.substeps="),
    ],
)
def test_chatter_is_told_with_the_setting_that_stops_it(tmp_path, actuator, robot, cure):
    body = f"""<body pos="0 0 1"><joint name="wrist" axis="0 1 0" armature="0.01"/>
    <geom size="0.03" mass="0.3"/></body></worldbody>
    <actuator><{actuator} joint="wrist"/></actuator>"""
    robot = robot | {"timestep": 0.005, "min_height": 0.5}
    note = stander(tmp_path, body, **robot)[0]
    assert re.search(f"timestep of 0.005 s.* chatter .*: wrist.* It stops with {cure}", note)
    settings = note.partition("It stops with ")[2].removesuffix(".").split(" and ")
    assert not stander(tmp_path, body, **pasted(robot, settings))
