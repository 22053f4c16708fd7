"""Each disturbance against a loop written from Gymnasium and MuJoCo alone, in both of our loops."""

import math
import warnings

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3 import PPO
from support import TOYS, loaded_setup, setup_of

from prt_ray import BadInput, Categorical, Integer, Real
from prt_ray.campaign.reading import parse_assignments
from prt_ray.domain import Domain, Seed
from prt_ray.rollout import input_check
from prt_ray.rollout.lanes import GymnasiumLanes, candidates
from prt_ray.rollout.loaded import Request
from prt_ray.rollout.lockstep import LockstepLoop
from prt_ray.rollout.plain import PlainLoop
from prt_ray.rollout.runner import EpisodeRunner
from prt_ray.rollout.self_check import self_check

STEPS = 25
RANGES = {
    "action_delay": [0, 3],
    "observation_noise": [0, 0.1],
    "action_noise": [0, 0.5],
    "mass": [0.5, 2],
    "body_mass.torso": [0.5, 2],
    "friction": [0.05, 1.5],
    "damping": [0, 3],
    "motor_strength": [0.5, 1.5],
    "push": [0, 1],
    "push_step": [0, 9],
    "push_direction": [-3, 3],
    "seed": True,
}
NOMINAL = {"push_step": 4, "push_direction": 0.5, "seed": 42} | {
    key: int(key in ("mass", "body_mass.torso", "friction", "damping", "motor_strength"))
    for key in list(RANGES)[:9]
}
DISTURBANCES = [
    {"action_delay": 2},
    {"observation_noise": 0.05},
    {"observation_noise": 0.05, "seed": 7},
    {"action_noise": 0.4},
    {"mass": 1.3},
    {"body_mass.torso": 0.6},
    {"friction": 0.05},
    {"damping": 2.5},
    {"motor_strength": 0.7},
    {"push": 0.8},
    {"push": 0.8, "push_step": 0, "push_direction": -2.5},
]


@pytest.fixture(scope="module", params=["Hopper-v5", "Ant-v5"])
def robot(request, tmp_path_factory):
    """A planar robot and a free one, each with an untrained agent that moves."""
    model = PPO("MlpPolicy", request.param, seed=0, policy_kwargs={"ortho_init": False})
    model.save(path := tmp_path_factory.mktemp("agent") / "model.zip")
    common = {"env": request.param, "agent": str(path), "max_steps": STEPS}
    return request.param, model, common


def by_hand(env_id, model, values):
    env = gym.make(env_id, max_episode_steps=STEPS)
    robot = env.unwrapped
    physics, data = robot.model, robot.data
    if (values["mass"], values["body_mass.torso"]) != (1, 1):
        factors = np.full(physics.nbody, float(values["mass"]))
        factors[physics.body("torso").id] *= values["body_mass.torso"]
        physics.body_mass *= factors
        physics.body_inertia *= factors[:, None]
        mujoco.mj_setConst(physics, data)
    physics.geom_friction[:, 0] *= values["friction"]
    physics.dof_damping *= values["damping"]
    physics.actuator_gainprm[:, 0] *= values["motor_strength"]
    env.reset(seed=values["seed"])
    mujoco.mj_resetData(physics, data)
    robot.set_state(robot.init_qpos, robot.init_qvel)
    sensors, motors = (np.random.default_rng([values["seed"], stream]) for stream in (1, 2))
    queue = [np.zeros(physics.nu, np.float32)] * values["action_delay"]
    observation, total = robot._get_obs(), 0.0
    for step in range(STEPS):
        seen = observation + values["observation_noise"] * sensors.standard_normal(len(observation))
        queue.append(model.predict(seen, deterministic=True)[0])
        action = queue.pop(0) + values["action_noise"] * motors.standard_normal(physics.nu)
        if step == values["push_step"]:
            data.qvel[0] += values["push"] * math.cos(values["push_direction"])
            if env_id == "Ant-v5":
                data.qvel[1] += values["push"] * math.sin(values["push_direction"])
        observation, reward, terminated, *_ = env.step(action.clip(-1, 1).astype(np.float32))
        total += float(reward)
        if terminated:
            break
    return step + 1, total


def in_both_loops(loaded, cases):
    """The results in order. Two lanes, so that each plays many cases in turn."""
    requests = [
        Request(key, [float(case[name]) for name in loaded.setup.domain.names])
        for key, case in enumerate(cases)
    ]
    plain = PlainLoop(loaded)
    results = [plain.play(request).result for request in requests]
    for lanes in (GymnasiumLanes(loaded, 2), next(candidates(loaded, 1))()):
        loop = LockstepLoop(loaded, lanes, loaded.agent.lane_policy(lanes.width))
        del loop._free[:-2]
        outcomes = EpisodeRunner(loaded, lambda loop=loop: loop).play(requests)
        assert [outcome.result for _, outcome in sorted(outcomes.items())] == results
    return results


def test_each_disturbance_equals_a_separate_loop_and_leaves_nothing_behind(robot):
    env_id, model, common = robot
    together = {key: value for change in DISTURBANCES for key, value in change.items()}
    changes = [*DISTURBANCES, together]
    cases = [case for change in changes for case in (NOMINAL | change, NOMINAL, NOMINAL)]
    results = in_both_loops(loaded_setup(**common, vary={"start": False} | RANGES), cases)

    expected = [by_hand(env_id, model, NOMINAL | change) for change in changes]
    assert [result[2:4] for result in results[::3]] == expected
    assert len(set(expected)) == len(changes)
    undisturbed = loaded_setup(**common)
    calm = PlainLoop(undisturbed).play(Request(0, undisturbed.setup.domain.nominal.tolist()))
    assert set(results[1::3] + results[2::3]) == {calm.result}
    assert calm.result[2:4] not in expected


def test_a_single_number_holds_a_value_fixed_and_adds_no_column(robot):
    env_id, model, common = robot
    vary = {"start": False, "friction": 0.05, "action_delay": 2, "mass": [1, 2]}
    loaded = loaded_setup(**common, vary=vary)
    assert loaded.setup.domain.columns == ["x_mass"]
    values = NOMINAL | vary | {"mass": 1.5}
    assert in_both_loops(loaded, [values])[0][2:4] == by_hand(env_id, model, values)


SERVO = """<mujoco><worldbody><geom name="floor" type="plane" size="1 1 1" contype="0"/>
<body name="ball" pos="1 0 1"><freejoint/><geom size=".1"/></body>
<body name="base" pos="0 0 .1"><freejoint/><geom name="foot" size=".1" conaffinity="0"/>
<body><joint name="arm" actuatorfrcrange="-3 3"/><geom size=".05" pos=".2 0 0"/></body></body>
</worldbody><contact><pair geom1="floor" geom2="foot" friction="0.6 0.6"/></contact>
<actuator><position joint="arm" kp="10" kv="1" ctrlrange="-1 1"/></actuator></mujoco>"""


def test_pairs_servos_and_the_driven_root_are_the_ones_that_change(tmp_path):
    (tmp_path / "servo.xml").write_text(SERVO)
    (tmp_path / "a.py").write_text("def act(observation): return [0.1]")
    common = {"env": "Ant-v5", "env_args": {"xml_file": str(tmp_path / "servo.xml")}}
    vary = {"start": False, "friction": [0.5, 1], "motor_strength": 0.5, "push": 2, "push_step": 0}
    vary |= {"push_direction": math.pi / 2}
    loaded = loaded_setup(**common, agent=f"{tmp_path}/a.py:act", vary=vary)
    env, recorder = loaded.make_env()
    recorder.cue(loaded.setup.conditions([0.5]), 5)
    env.reset()
    model, data = env.unwrapped.model, env.unwrapped.data
    assert model.pair_friction[0, :2].tolist() == [0.3, 0.3]
    for target, torque in ((0.1, 0.5), (1, 1.5)):  # half of kp × error, and half of the limit
        data.ctrl[:] = target
        mujoco.mj_forward(model, data)
        assert data.qfrc_actuator[-1] == pytest.approx(torque)
    env.step(np.zeros(1))
    assert data.qvel[1] == 0 and data.qvel[7] > 1


def test_arguments_of_the_environment_and_of_a_wrapper_vary(tmp_path):
    (tmp_path / "own.py").write_text(
        "import gymnasium as gym\n"
        "class Weak(gym.ActionWrapper):\n"
        "    def __init__(self, env, gain=1.0):\n"
        "        super().__init__(env)\n"
        "        self.gain = gain\n"
        "    def action(self, action): return self.gain * action\n"
    )
    model = PPO("MlpPolicy", "Pendulum-v1", seed=0, policy_kwargs={"ortho_init": False})
    model.save(tmp_path / "model.zip")
    loaded = loaded_setup(
        env="Pendulum-v1",
        agent=str(tmp_path / "model.zip"),
        wrappers=[f"{tmp_path}/own.py:Weak"],
        vary={"env_args": {"g": [5, 12]}, "wrappers.Weak.gain": [0, 2]},
        min_return=-100,
        max_steps=STEPS,
    )
    domain = loaded.setup.domain
    assert domain.decode(domain.nominal) == {"seed": 42, "env_args.g": 10, "wrappers.Weak.gain": 1}
    cases = [(3, 5.5, 0.25), (4, 10.0, 1.0), (3, 11.5, 2.0), (3, 5.5, 2.0)]
    results = in_both_loops(loaded, [dict(zip(domain.names, case, strict=True)) for case in cases])
    for (seed, gravity, gain), result in zip(cases, results, strict=True):
        env, total = gym.make("Pendulum-v1", g=gravity), 0.0
        observation, _ = env.reset(seed=seed)
        for _ in range(STEPS):
            action = gain * model.predict(observation, deterministic=True)[0]
            observation, reward, *_ = env.step(action)
            total += float(reward)
        assert result[3] == total


def test_a_custom_subject_sees_its_own_case_the_cases_seed_and_each_step(tmp_path):
    (tmp_path / "s.py").write_text(
        "from prt_ray import Integer, Subject\n"
        "class Kicked(Subject):\n"
        "    env_id, max_steps, domain = 'CartPole-v1', 6, {'when': Integer(0, 4)}\n"
        "    def reset(self, env, case, seed):\n"
        "        self.given = case, seed\n"
        "        return env.reset(seed=seed)[0]\n"
        "    def before_step(self, env, case, step):\n"
        "        if step == case['when']:\n"
        "            env.unwrapped.state[0] = 9\n"
        "    def failure(self, episode):\n"
        "        return str([self.given, episode.case, episode.actions.tolist()])\n"
        "def right(observation): return 1\n"
    )
    vary = {"seed": True, "action_delay": [0, 2]}
    loaded = loaded_setup(f"{tmp_path}/s.py:Kicked", agent=f"{tmp_path}/s.py:right", vary=vary)
    seen = [({"when": 3}, 8), {"when": 3, "seed": 8, "action_delay": 2}, [0, 0, 1, 1]]
    assert PlainLoop(loaded).play(Request(0, [3, 8, 2])).reason == str(seen)


def domain_of(source=None, **settings):
    return setup_of(source, **({"agent": f"{TOYS}:agent"} | settings)).domain


def test_dimensions_have_their_nominal_values_priors_and_defaults():
    vary = {"friction": [0.5, 1.5], "push": [0, 1.0], "action_delay": [0, 2], "mass": [1.1, 2]}
    domain = domain_of(env="Hopper-v5", vary=vary | {"seed": True})
    assert Domain.from_json(domain.to_json()).dimensions == domain.dimensions
    nominal = dict(list(domain.decode(domain.nominal).items())[12:])
    assert nominal == {"friction": 1, "push": 0, "action_delay": 0, "mass": 1.1, "seed": 42} | {
        "push_step": 300,
        "push_direction": 0,
    }
    kinds = [type(domain.dimensions[name]) for name in ("push", "action_delay", "seed")]
    assert kinds == [Real, Integer, Seed] and domain.dimensions["push"].prior == "high"


def test_an_arguments_default_decides_its_kind():
    pairs = ["vary.env_args.gravity=[-11,-9]", "vary.env_args.enable_wind=[false,true]"]
    pairs.append("domain.env_args.gravity.prior=low")
    found = domain_of("lunar-lander", **parse_assignments(pairs)).dimensions
    assert found["env_args.gravity"] == Real(-11, -9, nominal=-10, prior="low")
    assert found["env_args.enable_wind"] == Categorical([False, True], nominal=False)
    found = domain_of(env="Hopper-v5", vary={"env_args.frame_skip": [2, 5]}).dimensions
    assert found["env_args.frame_skip"] == Integer(2, 5, nominal=4)


@pytest.mark.parametrize(
    ("env", "vary", "message"),
    [
        ("Hopper-v5", {"friction": [1.5, 0.5]}, r"reversed.*\[0.5, 1.5\]"),
        ("Hopper-v5", {"friction": [-1, 1]}, "0 or more"),
        ("Hopper-v5", {"mass": [0, 1]}, "mass cannot be 0"),
        ("Hopper-v5", {"mass": [1, 2, 3]}, "Give a range"),
        ("Hopper-v5", {"mass": "heavy"}, "Give a range"),
        ("Hopper-v5", {"mass": [1, math.inf]}, "Give a range"),
        ("Hopper-v5", {"mass": {"torso": [1, 2]}}, "whole model"),
        ("Hopper-v5", {"action_delay": [0, 0.5]}, "whole numbers"),
        ("Hopper-v5", {"body_mass": {"torsoo": [1, 2]}}, "Did you mean 'torso'"),
        ("Hopper-v5", {"body_mass": {"world": [1, 2]}}, "no body that has a mass"),
        ("Hopper-v5", {"fricton": [1, 2]}, "Did you mean 'friction'"),
        ("Hopper-v5", {"cases": 5}, "above the line"),
        ("Hopper-v5", {"push": 1, "push_step": [0, 1000]}, "from 0 to 999"),
        ("Hopper-v5", {"push_step": [0, 9]}, "needs a push"),
        ("Hopper-v5", {"start": False, "mass": 2}, "Nothing varies"),
        ("Hopper-v5", {"wrappers.Foo.x": [0, 1]}, "Add it to 'wrappers'"),
        (
            "Hopper-v5",
            {"env_args.exclude_current_positions_from_observation": [True, False]},
            "form",
        ),
        ("InvertedPendulum-v5", {"friction": [0.5, 1]}, "no contacts"),
        ("Reacher-v5", {"push": [0, 1]}, "no root that can move"),
        ("CartPole-v1", {"push": [0, 1]}, "needs MuJoCo"),
        ("CartPole-v1", {"action_noise": [0, 1]}, r"Discrete\(2\)"),
        ("CartPole-v1", {"env_args.gravity": [5, 9]}, "unexpected keyword argument 'gravity'"),
        ("CartPole-v1", {"angle": [0, 1]}, "domain.angle.low"),
        ("LunarLander-v3", {"env_args.gravity": [-20, -5]}, "gravity cannot be -20"),
    ],
)
def test_what_cannot_be_played_is_refused(env, vary, message):
    with pytest.raises(BadInput, match=message):
        domain_of(env=env, vary=vary)


def test_the_domain_setting_cannot_pass_a_physical_limit():
    with pytest.raises(BadInput, match="only values of 0 or more"):
        domain_of(env="Hopper-v5", vary={"friction": [0.5, 1]}, domain={"friction": {"low": -1}})


@settings(max_examples=60)
@given(
    st.sampled_from(["seed", "start", "action_delay", "observation_noise", "push", "env_args.x"]),
    st.recursive(
        st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("a"), inner),
        max_leaves=3,
    ),
)
def test_any_value_is_refused_or_plays(key, value):
    try:
        loaded = loaded_setup("cartpole", agent=f"{TOYS}:agent", vary={key: value}, max_steps=3)
    except BadInput:
        return
    with warnings.catch_warnings(action="ignore"):
        assert PlainLoop(loaded).play(Request(0, loaded.setup.domain.nominal.tolist())).was_judged


def test_an_argument_without_effect_is_named():
    vary = {"env_args.wind_power": [0, 20], "env_args.gravity": [-11, -9]}
    (notice,) = self_check(loaded_setup("lunar-lander", vary=vary, max_steps=5))[1].notices
    assert notice.startswith("vary.env_args.wind_power seems to have no effect")


def test_humanoid_is_warned_of_seeing_its_masses_and_can_be_shown_the_nominal_body():
    common = {"vary": {"start": False, "mass": [0.95, 1.05], "friction": [0.7, 1.3]}}
    seeing = loaded_setup("humanoid", **common, max_steps=150)
    (notice,) = input_check.beyond_training(seeing)
    assert "mass = " in notice and "show_nominal_body=true" in notice
    blind = loaded_setup("humanoid", **common, max_steps=150, show_nominal_body=True)
    assert not list(input_check.beyond_training(blind))

    def play(loaded, mass):
        return PlainLoop(loaded).play(Request(0, [mass, 1])).result

    assert (play(seeing, 1.05)[0], play(blind, 1.05)[0]) == ("fail", "pass")
    assert play(seeing, 1) == play(blind, 1) != play(blind, 1.05)
