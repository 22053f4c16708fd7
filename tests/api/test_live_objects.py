"""Models, registrations and functions from the caller's process, played without Ray."""

import pickle
import sys
import types

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.classic_control import CartPoleEnv, PendulumEnv
from gymnasium.wrappers import TimeAwareObservation
from in_process import stored_run
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import (
    SubprocVecEnv,
    VecExtractDictObs,
    VecFrameStack,
    VecNormalize,
)

import prt_ray
from prt_ray import BadInput
from prt_ray.api.objects import Objects
from prt_ray.api.runs import _plan
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop

PENDULUM = {"min_return": -500, "max_steps": 20}
CARTPOLE = {"fail_when": "terminated"}
SMALL = {"net_arch": [8]}


@pytest.fixture(autouse=True)
def registry():
    before = dict(gym.registry)
    yield
    gym.registry.clear()
    gym.registry.update(before)


@pytest.fixture
def gathered(tmp_path_factory):
    def gather(agent, campaign=None, **settings):
        objects = Objects()
        plan = _plan(campaign, agent, settings, objects, tmp_path_factory.mktemp("scratch"))
        return plan.gather(objects.files)[0]

    return gather


def on_a_worker(setup, seed=3):
    """The outcome of one seed, in a process that knows only Gymnasium's own environments."""
    own = {key: gym.registry.pop(key) for key in list(gym.registry) if key.startswith("Mine")}
    with pytest.MonkeyPatch.context() as patch:
        # A stored run must not depend on the names in this module.
        patch.setitem(sys.modules, "prt_ray.api.objects", None)
        loop = PlainLoop(LoadedSetup(pickle.loads(pickle.dumps(setup))))
        outcome = loop.play(Request(0, [seed]))
    gym.registry.update(own)
    return outcome


def own_return(model, envs, steps=20, seed=3):
    envs.seed(seed)
    observations, total = envs.reset(), 0.0
    for _ in range(steps):
        observations, rewards, *_ = envs.step(model.predict(observations, deterministic=True)[0])
        total += float(rewards[0])
    return pytest.approx(total, rel=1e-6)


def trained(envs, **policy):
    model = PPO("MlpPolicy", envs, n_steps=64, n_epochs=1, seed=0, policy_kwargs=SMALL | policy)
    model.learn(64)
    model.policy.action_net.weight.data *= 100  # so that what it sees decides its return
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
    return model


def normalised(envs):
    return VecNormalize(envs, norm_reward=False)


@pytest.mark.parametrize(
    "wrap",
    [
        normalised,
        lambda envs: VecFrameStack(normalised(envs), 3),
        lambda envs: normalised(VecFrameStack(envs, 3)),
    ],
)
def test_a_model_plays_as_in_its_own_vec_env(gathered, wrap):
    envs = wrap(make_vec_env("Pendulum-v1", env_kwargs={"g": 3.0}))
    model = trained(envs)
    for agent in (model, model.predict):
        setup = gathered(agent, **PENDULUM)
        assert on_a_worker(setup).episode_return == own_return(model, envs)
    assert "agent/model.zip" in setup.files and not setup.campaign.trust_agent


def test_a_loaded_model_needs_its_normaliser_and_takes_a_live_one(gathered, tmp_path):
    envs = normalised(make_vec_env("Pendulum-v1"))
    trained(envs).save(tmp_path / "a.zip")
    model = PPO.load(tmp_path / "a.zip")
    with pytest.raises(BadInput, match="trained with a VecNormalize"):
        gathered(model, env="Pendulum-v1", **PENDULUM)
    setup = gathered(model, env="Pendulum-v1", vecnormalize=envs, **PENDULUM)
    assert on_a_worker(setup).episode_return == own_return(model, envs)


def test_a_model_may_have_classes_of_its_own(gathered):
    class Doubling(FlattenExtractor):
        def forward(self, observations):
            return 2 * observations

    envs = make_vec_env("Pendulum-v1")
    model = trained(envs, features_extractor_class=Doubling)
    assert on_a_worker(gathered(model, **PENDULUM)).episode_return == own_return(model, envs)


def test_wrappers_are_never_dropped_without_a_word(gathered):
    def make():
        return gym.wrappers.TransformObservation(gym.make("Pendulum-v1"), np.negative, None)

    model = SAC("MlpPolicy", make(), buffer_size=1, policy_kwargs=dict(SMALL), seed=0)
    with pytest.raises(BadInput, match="wrappers TransformObservation"):
        gathered(model, **PENDULUM)
    right = own_return(model, model.get_env())
    assert on_a_worker(gathered(model, env=make, **PENDULUM)).episode_return == right
    assert on_a_worker(gathered(model, wrappers=[], **PENDULUM)).episode_return != right
    timed = {"wrapper_class": TimeAwareObservation, "wrapper_kwargs": {"flatten": False}}
    with pytest.raises(BadInput, match="VecExtractDictObs"):
        gathered(PPO("MlpPolicy", VecExtractDictObs(make_vec_env("Pendulum-v1", **timed), "obs")))


@pytest.mark.filterwarnings("error:The model")
def test_no_other_way_to_an_environment_drops_a_wrapper_without_a_word(gathered, tmp_path):
    def bare():
        return gym.make("Pendulum-v1")

    plain, settings = trained(bare()), {"cases": 1, "min_return": -1e6, "max_steps": 20}
    by_id, by_function = (
        str(stored_run(tmp_path / name, None, 1, setup=gathered(plain, env=env, **settings)))
        for name, env in (("id", None), ("function", bare))
    )
    model = trained(gym.wrappers.TransformAction(bare(), np.negative, None))
    with pytest.raises(BadInput, match="wrappers TransformAction"):
        gathered(model, by_id)
    for call in (
        lambda: gathered(model, by_function),
        lambda: gathered(model, env=bare, **PENDULUM),
        lambda: gathered(model, wrappers=["ClipAction"], **PENDULUM),
        lambda: prt_ray.triage(by_id, agent=model),
    ):
        with pytest.warns(UserWarning, match="wrappers TransformAction, which the .* lacks"):
            call()
    gathered(model, by_id, wrappers=[])
    timed = trained(TimeAwareObservation(bare()))
    gathered(timed, wrappers=["TimeAwareObservation"], **PENDULUM)


def test_a_run_of_live_objects_differs_from_its_relaunch_only_in_the_agent(gathered, tmp_path):
    first = gathered(lambda seen: 0, env=lambda: gym.make("CartPole-v1"), cases=1, **CARTPOLE)
    a = stored_run(tmp_path / "a", None, 1, setup=first)
    b = stored_run(tmp_path / "b", None, 1, setup=gathered(lambda seen: 1, str(a)))
    assert prt_ray.diff(str(a), str(b))["warnings"] == []


def test_a_function_that_drops_its_models_normaliser_gets_a_warning(gathered):
    model = trained(envs := normalised(make_vec_env("Pendulum-v1")))
    with pytest.warns(UserWarning, match="never calls its `normalize_obs`"):
        Objects().reference("agent", lambda seen: model.predict(seen)[0])
    with pytest.raises(BadInput, match="`agent` is a function"):
        gathered(lambda seen: 0, vecnormalize=envs)
    with pytest.raises(pytest.fail.Exception), pytest.warns(UserWarning):
        Objects().reference("agent", lambda seen: model.predict(envs.normalize_obs(seen))[0])


NOTEBOOK = """
from gymnasium.envs.classic_control import CartPoleEnv

FORCE = 1

class Mine(CartPoleEnv):
    def __init__(self, **args):
        super().__init__(**args)
        self.force_mag = FORCE
"""


def steps_of(env, seed=3):
    env.reset(seed=seed)
    return next(step for step in range(1, 999) if any(env.step(0)[2:4]))


@pytest.mark.parametrize(
    "way", ["class", "name", "function", "unregistered class", "campaign file"]
)
def test_an_environment_travels_with_the_values_of_each_call(gathered, way, monkeypatch, tmp_path):
    (tmp_path / "mine.py").write_text(NOTEBOOK)
    (tmp_path / "c.toml").write_text('env = "Mine-v0"')
    module = types.ModuleType("mine")
    module.__file__ = str(tmp_path / "mine.py")
    exec(NOTEBOOK, vars(module))
    monkeypatch.setitem(sys.modules, "mine", module)
    gym.register("Mine-v0", "mine:Mine" if way == "name" else module.Mine, max_episode_steps=99)
    own, kind = gym.registry["Mine-v0"], module.Mine
    given = {
        "function": {"env": lambda: gym.wrappers.TimeLimit(kind(), 99)},
        "unregistered class": {"env": kind, "max_steps": 99},
        "campaign file": {"campaign": tmp_path / "c.toml"},
    }.get(way, {"env": "Mine-v0"})
    lengths, pickles = [], []
    for module.FORCE in (1, 20, 20):
        setup = gathered(lambda observation: 0, **given, **CARTPOLE)
        assert gym.registry["Mine-v0"] is own
        with monkeypatch.context() as patch:
            patch.delitem(sys.modules, "mine")
            lengths.append(on_a_worker(setup).steps)
        pickles.append(setup.files["code/env.pkl"])
        assert lengths[-1] == steps_of(gym.make("Mine-v0"))
    assert lengths[0] > lengths[1] and pickles[0] != pickles[1] == pickles[2]


def test_a_stock_id_travels_only_if_it_was_registered_anew(gathered):
    assert [Objects().env(name) for name in ("CartPole-v1", "Ant-v3")] == ["CartPole-v1", "Ant-v3"]
    del gym.registry["CartPole-v1"]
    gym.register("CartPole-v1", f"{CartPoleEnv.__module__}:CartPoleEnv", max_episode_steps=4)
    setup = gathered(lambda observation: 0, env="CartPole-v1")
    assert setup.campaign.env == "object:CartPole-v1" and on_a_worker(setup).steps == 4


def test_a_function_brings_the_registrations_that_it_uses(gathered):
    gym.register("Mine-v0", CartPoleEnv, max_episode_steps=4)
    setup = gathered(lambda observation: 0, env=lambda: gym.make("Mine-v0"), **CARTPOLE)
    assert on_a_worker(setup).steps == 4


@pytest.mark.filterwarnings("error:The model's")
@pytest.mark.parametrize("env_id", ["CartPole-v1", "Hopper-v5"])
def test_a_live_environment_that_was_changed_gives_a_warning(gathered, env_id):
    model = trained(envs := make_vec_env(env_id))
    gathered(model)
    inner = envs.envs[0].unwrapped
    if env_id == "Hopper-v5":
        inner.model.opt.gravity[2] = -3
    else:
        inner.gravity = 3
    for given in ({}, {"env": lambda: gym.make(env_id)}):
        with pytest.warns(UserWarning, match=r"played: [a-z.]*gravity is .*3.* there and .*9\.8"):
            gathered(model, **given)


class Walled(PendulumEnv):
    def __init__(self, **args):
        super().__init__(**args)
        self.walls, self.goals, self.mode, self.limit = [], {"a": np.zeros(2)}, "easy", None
        self.visits = []

    def step(self, action):
        self.visits.append(1)
        self.last_action = float(action[0])
        return super().step(action)


@pytest.mark.filterwarnings("error:The model's")
@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("walls", [(0, 22)], r"\[\(0, 22\)\] there and \[\] here"),
        ("goals", {"a": np.ones(2)}, r"{'a': array\(\[1"),
        ("mode", "hard", "'hard' there and 'easy' here"),
        ("limit", 2, "2 there and None here"),
        ("wind", 0.5, "0.5 there and not set here"),
    ],
)
def test_any_plain_parameter_of_any_of_the_environments_is_compared(gathered, name, value, said):
    gym.register("Mine-v0", Walled, max_episode_steps=20)
    model = trained(envs := make_vec_env("Mine-v0", 2))
    gathered(model, env_args={"g": 3.0}, **PENDULUM)
    setattr(envs.envs[1].unwrapped, name, value)
    with pytest.warns(UserWarning, match=f"played: {name} is {said}"):
        gathered(model, **PENDULUM)


def test_environments_in_other_processes_are_compared_and_go_on(gathered):
    def make(g):
        return lambda: gym.wrappers.ClipAction(gym.make("Pendulum-v1", g=g))

    envs = SubprocVecEnv([make(10.0), make(3.0)], "fork")
    envs.action_space = gym.make("Pendulum-v1").action_space
    model = PPO("MlpPolicy", envs, policy_kwargs=SMALL)
    with pytest.warns(UserWarning) as said:
        gathered(model, env=lambda: gym.make("Pendulum-v1"), **PENDULUM)
    text = " ".join(str(warning.message) for warning in said)
    assert "wrappers ClipAction, which" in text and "played: g is 3. there and 10. here. " in text
    assert len(envs.reset()) == 2
    envs.close()


@pytest.mark.filterwarnings("error:The model")
def test_an_off_policy_model_in_another_environment_may_have_lost_its_normaliser(gathered):
    model = SAC("MlpPolicy", "Pendulum-v1", buffer_size=9, policy_kwargs=dict(SMALL)).learn(3)
    gathered(model, **PENDULUM)
    model.set_env(gym.make("Pendulum-v1"))
    with pytest.warns(UserWarning, match="whether it was trained under VecNormalize"):
        gathered(model, **PENDULUM)
    gathered(model, vecnormalize="none", **PENDULUM)


def test_an_environment_that_cannot_be_asked_is_not_taken_for_granted(gathered):
    model = SAC("MlpPolicy", PendulumEnv(g=3), buffer_size=1)
    with pytest.raises(BadInput, match="not made by `gym"):
        gathered(model)
    with (
        pytest.warns(UserWarning, match="wrappers and arguments of it are not applied"),
        pytest.warns(UserWarning, match="g is 3 there"),
    ):
        gathered(model, env="Pendulum-v1", **PENDULUM)
    model.env = None  # as after `load`
    with pytest.warns(UserWarning, match="whether it was trained under VecNormalize"):
        gathered(model, env="Pendulum-v1", **PENDULUM)
    with pytest.raises(BadInput, match="only a model's policy"):
        gathered(model.policy, env="Pendulum-v1")


def test_a_model_brings_the_registration_of_its_environment_to_each_launch(gathered, tmp_path):
    gym.register("Mine-v0", "gymnasium.envs.classic_control:PendulumEnv", kwargs={"g": 2.0})
    model = trained(envs := make_vec_env("Mine-v0", env_kwargs={"g": 4.0}))
    first = gathered(model, subject="gymnasium", cases=1, **PENDULUM)
    again = gathered(model, str(stored_run(tmp_path / "run", None, 1, setup=first)))
    for setup in (first, again):
        assert on_a_worker(setup).episode_return == own_return(model, envs)
