"""`no_floor_contact`, on a body that contact margins hold above the floor."""

import mujoco
import numpy as np
import pytest

from prt_ray import BadInput
from prt_ray.campaign.robot import RobotSettings
from prt_ray.subjects.robot.model import RobotModel
from prt_ray.subjects.robot.oracles import FloorContact, has_floor_margin
from prt_ray.subjects.robot.state import RobotState

SCENE = """<mujoco>{more}<asset><hfield name="hills" nrow="5" ncol="5" size="2 2 .1 .1"/></asset>
<worldbody><body name="ground"><geom name="floor" {ground} {floor}/></body>
<body name="trunk" pos="0 0 .15"><freejoint/><geom name="belly" type="box" size=".2 .1 .05" {geom}/>
<body name="head" pos="0 0 .3"><joint name="neck" damping="1"/><geom size=".02"/></body></body>
</worldbody><actuator><position joint="neck"/></actuator></mujoco>"""
PLANE = 'type="plane" size="0 0 1"'
GROUNDS = [PLANE, 'type="hfield" hfield="hills"', 'type="box" size="2 2 .1" pos="0 0 -.1"']
PAIR = '<contact><pair geom1="floor" geom2="belly" {}/></contact>'
OVERRIDE = '<option o_margin="{}"><flag override="enable"/></option>'
WIDE = 'margin=".01"'


def robot_of(folder, ground=PLANE, floor="", geom="", more="", watched="trunk"):
    (folder / "scene.xml").write_text(
        SCENE.format(ground=ground, floor=floor, geom=geom, more=more)
    )
    bodies = [watched] if watched else None
    table = {"model": "scene.xml", "observation": ["gravity"], "no_floor_contact": bodies}
    return RobotModel(RobotSettings(**table), folder)


def started(robot):
    data = mujoco.MjData(robot.model)
    mujoco.mj_forward(robot.model, data)
    state = RobotState(robot, robot.model, data, np.zeros(3))
    return FloorContact(robot, ["trunk"], state), state


@pytest.mark.parametrize("ground", GROUNDS)
@pytest.mark.parametrize(
    ("parts", "has_margin"),
    [
        ({}, False),
        ({"geom": 'gap=".01"'}, False),
        ({"geom": WIDE}, True),
        ({"floor": WIDE}, True),
        ({"floor": 'priority="1" margin=".02"', "geom": WIDE}, True),
        ({"floor": 'priority="1"', "geom": WIDE}, True),
        ({"floor": 'margin=".02" gap=".003"', "geom": f'{WIDE} gap=".004"'}, True),
        ({"geom": 'contype="0" conaffinity="0"', "more": PAIR.format(f'{WIDE} gap=".02"')}, True),
        ({"geom": WIDE, "more": PAIR.format('margin="0"')}, False),
        ({"geom": WIDE, "more": OVERRIDE.format(0.02)}, True),
        ({"more": OVERRIDE.format(0.02) + PAIR.format(WIDE)}, True),
        ({"geom": WIDE, "more": OVERRIDE.format(0)}, False),
    ],
)
def test_a_body_fails_exactly_while_the_floor_pushes_it(tmp_path, ground, parts, has_margin):
    robot = robot_of(tmp_path, ground, **parts)
    oracle, state = started(robot)
    for _ in range(400):
        mujoco.mj_step(robot.model, state.data)
        is_pushed = (state.data.contact.efc_address >= 0).any()
        assert (oracle.judge(state)[0] < 0) == is_pushed
    assert is_pushed and has_floor_margin(robot) == has_margin


@pytest.mark.parametrize(
    "parts",
    [
        {"geom": f'{WIDE} contype="0" conaffinity="0"'},
        {"geom": WIDE, "more": '<contact><exclude body1="trunk" body2="ground"/></contact>'},
        {"geom": 'margin="-.01"'},
        {"geom": WIDE, "watched": "head"},
        {"geom": WIDE, "watched": None},
    ],
)
def test_a_margin_that_holds_no_watched_body_up_does_not_count(tmp_path, parts):
    assert not has_floor_margin(robot_of(tmp_path, **parts))


def test_a_body_that_starts_within_its_margin_is_refused(tmp_path):
    with pytest.raises(BadInput, match="starts on the floor"):
        started(robot_of(tmp_path, geom='margin=".11"'))
