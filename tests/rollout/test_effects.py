"""Every key of [vary] is shown to act, and a run says so where one does not."""

import gymnasium as gym
import pytest
import robot_kit
from in_process import stored_run
from support import ODD_ENVS, ROOT, TOYS, loaded_setup, odd_env, published_robot

from prt_ray.rollout.case_env import CaseEnv
from prt_ray.rollout.self_check import self_check
from prt_ray.subjects.vary import physics, signals
from prt_ray.workflows.corrections import earlier_fault

RANGES = {
    "mass": {"mass": [0.8, 1.2]},
    "body_mass": {"body_mass.torso": [0.8, 1.2]},
    "friction": {"friction": [0.1, 0.5]},
    "damping": {"damping": [0.5, 2]},
    "motor_strength": {"motor_strength": [0.5, 1.5]},
    "push": {"push": [0, 1]},
    "push_step": {"push": 0.5, "push_step": [10, 40]},
    "push_direction": {"push": 0.5, "push_direction": [0, 3]},
    "action_delay": {"action_delay": [0, 4]},
    "observation_noise": {"observation_noise": [0, 0.1]},
    "action_noise": {"action_noise": [0, 0.1]},
}


def notes(source=None, **settings):
    found = self_check(loaded_setup(source, lockstep=False, **settings))[1]
    return [note for note in found.notices if note.startswith(("vary.", "All cases", "Trial"))]


def tunable(**arguments):
    vary = {f"env_args.{name}": given for name, given in arguments.items()}
    return notes(**odd_env("Tunable", "balance"), fail_when="terminated", vary=vary)


@pytest.mark.parametrize("key", [*physics.KEYS, *signals.VARIABLES])
def test_each_key_acts_and_has_no_jump_on_a_stock_robot(key):
    assert notes("humanoid", max_steps=60, vary=RANGES[key]) == []


def test_an_argument_that_acts_at_once_or_only_late_gets_no_note():
    assert tunable(pull=[0.5, 2.0], late=[0.0, 0.1]) == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"unused": [0.5, 2.0]}, "vary.env_args.unused seems to have no effect: values across"),
        ({"unused": 3.0, "pull": [0.5, 2.0]}, "unused seems to have no effect: 3.0 and 1.0 gave"),
        ({"capped": [0.5, 2.5]}, "vary.env_args.capped seems to have no effect from 1.5 to 2.5"),
    ],
)
def test_an_argument_without_effect_is_named(arguments, words):
    (note,) = tunable(**arguments)
    assert words in note


def test_an_argument_that_jumps_beside_its_nominal_value_is_named():
    assert any("switch does more than it says" in note for note in tunable(switch=[0.0, 1.0]))


def test_a_solver_that_inflates_rounding_errors_is_no_jump(reference):
    model, policy = map(str, published_robot("g1"))
    assert notes(str(ROOT / "configs/robots/g1.toml"), agent=policy, robot={"model": model}) == []


def test_friction_is_named_where_no_contact_has_any(tmp_path):
    (tmp_path / "a.py").write_text("act = lambda observation: [0.5, 1, 0, -0.5, 0, 0, 0]")
    settings = {"env": "Pusher-v5", "agent": f"{tmp_path}/a.py:act", "min_return": -500}
    (note,) = notes(**settings, vary={"friction": [0.01, 10]})
    assert note.startswith("vary.friction seems to have no effect")


def test_a_future_key_is_tried_without_a_line_of_its_own(monkeypatch):
    monkeypatch.setitem(physics.KEYS, "payload", physics.KEYS["friction"])
    (note,) = notes("humanoid", max_steps=20, vary={"payload": [1, 2]})
    assert note.startswith("vary.payload seems to have no effect")


def test_a_robots_own_keys_are_tried_too(tmp_path):
    campaign = robot_kit.campaign(tmp_path, agent="still", vary={"action_delay": [0, 4]})
    assert any(note.startswith("vary.action_delay seems") for note in notes(**campaign))


def test_a_custom_subjects_one_seed_is_named_only_where_it_matters():
    settings = {"agent": f"{TOYS}:agent", "max_steps": 5}
    assert notes(f"{TOYS}:Corner", **settings) == []
    noisy = settings | {"wrappers": [f"{ODD_ENVS}:Jitter"]}
    (note,) = notes(f"{TOYS}:Corner", **noisy)
    assert "same seed, 42" in note and "vary.seed=true" in note
    assert notes(f"{TOYS}:Corner", **noisy, vary={"seed": False}) == []


def test_a_push_that_can_come_after_the_episodes_end_is_named_as_that():
    (note,) = notes(**odd_env("Windy"), vary={"push": [0, 1], "push_step": [5, 100]})
    assert "but vary.push_step goes up to 100" in note


def test_a_control_arm_gets_no_note_on_the_push_that_it_lacks():
    assert notes("humanoid", max_steps=30, vary={"push": 0}) == []


@pytest.mark.parametrize("multiplies", [False, True])
def test_a_factor_applies_to_what_the_environments_reset_sets(multiplies):
    settings = odd_env("Randomised") | {"env_args": {"multiplies": multiplies}}
    loaded = loaded_setup(**settings, vary={"mass": 2, "damping": 3})
    case_env, stock = CaseEnv(loaded), gym.make("Hopper-v5").unwrapped.model
    case_env.start(loaded.nominal, 10)
    model = case_env.env.unwrapped.model
    assert model.body_mass == pytest.approx(1.5 * 2 * stock.body_mass)
    assert model.body_inertia == pytest.approx(2 * stock.body_inertia)
    assert model.dof_damping == pytest.approx(1.5 * 3 * stock.dof_damping)


@pytest.mark.parametrize(("name", "is_wrong"), [("Randomised", True), ("Homing", False)])
def test_an_older_run_is_known_to_have_lost_such_a_factor(tmp_path, name, is_wrong):
    run = stored_run(tmp_path / "run", None, 1, **odd_env(name), vary={"damping": [2, 3]})
    run.manifest = run.manifest.changed(format_version=2)
    assert ("reset overwrote" in str(earlier_fault(run, run.setup()))) == is_wrong
