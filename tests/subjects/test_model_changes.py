"""Other masses change what MuJoCo derives from masses, and nothing that was set by hand."""

import copy

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose

from prt_ray.subjects.vary.conditions import Conditions
from prt_ray.subjects.vary.model_changes import ModelChanges, has_own_constants

GRIPPER = """<mujoco><statistic extent="7"/><worldbody><body name="target" mocap="true"/>
<site name="hook" pos="0 0 1"/><camera mode="trackcom" pos="0 -1 1"/>
<body name="hand" pos=".5 0 .5"><freejoint/><geom size=".05"/>
<body pos=".1 0 0"><joint name="finger"/><geom size=".02" pos=".05 0 0"/><site name="tip"/></body>
</body></worldbody><equality><weld body1="target" body2="hand"/></equality>
<tendon><spatial stiffness="1"><site site="hook"/><site site="tip"/></spatial></tendon>
<actuator><position joint="finger" kp="2"/></actuator></mujoco>"""
BY_HAND = {
    "eq_data": (np.s_[0, 3:6], 0),
    "body_mass": (2, 3.0),
    "body_pos": (3, [0.3, 0, 0.1]),
    "dof_armature": (6, 0.5),
    "dof_invweight0": (..., 0.25),
    "body_invweight0": (2, 9.0),
    "tendon_length0": (0, 0.1),
}
STOCK = [name for name, spec in gym.registry.items() if "mujoco" in str(spec.entry_point)]


def gripper(**edits):
    model = mujoco.MjModel.from_xml_string(GRIPPER)
    for name, (part, value) in edits.items():
        getattr(model, name)[part] = value
    return model


def scale(changes, **varied):
    changes.apply(Conditions({}, varied, 0))
    return changes.model


def numbers(model):
    found = {name: getattr(model, name) for name in dir(model) if not name.startswith("_")}
    arrays = {name: part for name, part in found.items() if isinstance(part, np.ndarray)}
    statistics = {"meaninertia": model.stat.meaninertia, "extent": model.stat.extent}
    return {name: np.array(values) for name, values in (arrays | statistics).items()}


def bits(model):
    return {name: values.tobytes() for name, values in numbers(model).items()}


@pytest.mark.parametrize("name", BY_HAND)
def test_a_factor_next_to_one_leaves_what_was_set_by_hand(name):
    model = gripper(**{name: BY_HAND[name]})
    before, original = numbers(model), bits(model)
    assert has_own_constants(model)
    changes = ModelChanges(model)
    for key, values in numbers(scale(changes, mass=1 + 1e-7)).items():
        assert_allclose(values, before[key], rtol=1e-6, atol=1e-9, err_msg=key)
    assert bits(scale(changes, mass=1)) == original


def test_a_constant_that_was_set_by_hand_still_follows_the_masses():
    model = scale(ModelChanges(gripper(dof_invweight0=(..., 0.25))), mass=2)
    assert_allclose(model.dof_invweight0, 0.125)


def test_what_an_episode_does_to_the_model_reaches_no_later_constants():
    changes = ModelChanges(gripper())
    scale(changes, mass=1).body_pos[3] = 0.4
    fresh = scale(ModelChanges(gripper()), mass=2)
    assert (scale(changes, mass=2).dof_invweight0 == fresh.dof_invweight0).all()


@pytest.mark.parametrize(
    "edits", [{}, {"actuator_gear": (np.s_[0, 0], 5)}, {"cam_pos": (0, 3)}, {"dof_damping": (6, 1)}]
)
def test_a_change_that_no_step_derives_anything_from_is_no_own_constant(edits):
    assert not has_own_constants(gripper(**edits))


@pytest.mark.filterwarnings("ignore:.*out of date")
@pytest.mark.parametrize("name", [name for name in STOCK if name.endswith("-v5")])
def test_a_stock_model_gets_the_bits_of_mj_setconst(name):
    model = gym.make(name).unwrapped.model
    assert not has_own_constants(model)
    original, changes = copy.copy(model), ModelChanges(model)
    for factor in (0.7, 1.9):
        expected = copy.copy(original)
        expected.body_mass *= factor
        expected.body_inertia *= factor
        mujoco.mj_setConst(expected, mujoco.MjData(expected))
        expected.stat.extent = original.stat.extent
        assert bits(scale(changes, mass=factor)) == bits(expected)
