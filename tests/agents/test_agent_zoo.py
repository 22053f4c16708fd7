"""An RL Zoo config gives the agent what SB3's own wrappers gave it."""

import pkgutil
import re
from collections import OrderedDict
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import yaml
from agent_kit import (
    IMAGE,
    VECTOR,
    Noise,
    bits,
    checked,
    load,
    play,
    play_with_sb3,
    save,
    save_on,
)
from gymnasium import spaces
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from prt_ray import agents, limits
from prt_ray.agents import Training
from prt_ray.errors import BadInput


def write_config(folder, **settings):
    (folder / "Env-v0").mkdir(exist_ok=True)
    settings = OrderedDict(policy="MlpPolicy", n_timesteps=1e5, net=(64, 64), **settings)
    (folder / "Env-v0/config.yml").write_text(yaml.dump(settings))


def pendulum(**settings):
    return gym.make("Pendulum-v1", **settings)


@pytest.mark.parametrize(
    "wrapper",
    [
        "sb3_contrib.common.wrappers.TimeFeatureWrapper",
        ["utils.wrappers.TimeFeatureWrapper", "stable_baselines3.common.monitor.Monitor"],
        [{"rl_zoo3.wrappers.TimeFeatureWrapper": {"test_mode": False}}],
    ],
)
def test_time_feature_then_normaliser_then_stack(wrapper, tmp_path):
    normaliser = VecNormalize(DummyVecEnv([lambda: TimeFeatureWrapper(pendulum())]))
    model = save_on(VecFrameStack(normaliser, 3), tmp_path / "Env-v0.zip")
    write_config(tmp_path, env_wrapper=wrapper, frame_stack=3, normalize=True)
    normaliser.save(tmp_path / "Env-v0/vecnormalize.pkl")
    normaliser.training = False
    shortened = pendulum(max_episode_steps=50)
    assert bits(play(load(tmp_path), shortened)) == bits(play_with_sb3(model, model.get_env()))


def test_a_stack_given_as_a_vec_env_wrapper_lies_below_the_normaliser(tmp_path):
    env = VecNormalize(VecFrameStack(DummyVecEnv([pendulum]), 2))
    model = save_on(env, tmp_path / "Env-v0.zip")
    stack = {"stable_baselines3.common.vec_env.VecFrameStack": {"n_stack": 2}}
    write_config(tmp_path, vec_env_wrapper=[stack], normalize="{'norm_reward': False}")
    env.save(tmp_path / "Env-v0/vecnormalize.pkl")
    env.training = False
    assert bits(play(load(tmp_path), pendulum())) == bits(play_with_sb3(model, env))


@pytest.mark.parametrize(
    ("space", "policy"),
    [(IMAGE, "CnnPolicy"), (spaces.Dict(a=VECTOR, b=IMAGE), "MultiInputPolicy")],
)
def test_stacked_images_and_dicts(space, policy, tmp_path):
    env = VecFrameStack(DummyVecEnv([partial(Noise, space)]), 4)
    model = save_on(env, tmp_path / "Env-v0.zip", policy=policy)
    write_config(tmp_path, frame_stack=4)
    assert bits(play(load(tmp_path), Noise(space))) == bits(play_with_sb3(model, env))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"env_wrapper": "rl_zoo3.wrappers.HistoryWrapper"}, "HistoryWrapper.*trust_agent"),
        ({"env_wrapper": "mine.TimeFeatureWrapper"}, "mine.TimeFeatureWrapper"),
        ({"vec_env_wrapper": "mine.VecOdd"}, "mine.VecOdd"),
        ({"env_wrapper": [3]}, "config.yml"),
        ({"env_wrapper": {"gymnasium.wrappers.RescaleAction": {"x": 1}}}, "RescaleAction"),
        ({"env_wrapper": "gym.wrappers.NormalizeObservation"}, "Remove that line.*obs_rms"),
        ({"env_kwargs": {"max_episode_steps": 0}}, "max_episode_steps in the agent's config.yml"),
        ({"agent_args": "tanh"}, "must be a table"),
        ({"frame_stack": 10**9}, "frame_stack"),
        ({"frame_stack": "four"}, "frame_stack"),
    ],
)
def test_what_cannot_be_applied_is_refused_by_name(settings, message, tmp_path):
    save(tmp_path / "Env-v0.zip")
    write_config(tmp_path, **settings)
    with pytest.raises(BadInput, match=message):
        load(tmp_path).wrap(Noise())


def test_any_wrapper_works_with_trust_and_under_its_old_package(tmp_path):
    make_env = lambda: gym.wrappers.DelayObservation(pendulum(), delay=2)  # noqa: E731
    model = save(tmp_path / "Env-v0.zip", make_env=make_env)
    write_config(tmp_path, env_wrapper={"gym.wrappers.DelayObservation": {"delay": 2}})
    agent = load(tmp_path, trust=True)
    assert bits(play(agent, pendulum())) == bits(play_with_sb3(model, model.get_env()))


def goal():
    return Noise(spaces.Dict(a=VECTOR, b=VECTOR))


@pytest.mark.parametrize(
    ("make_env", "wrap"),
    [
        (pendulum, TimeFeatureWrapper),
        (pendulum, partial(gym.wrappers.RescaleAction, min_action=-1, max_action=1)),
        (pendulum, partial(gym.wrappers.FrameStackObservation, stack_size=2)),
        (goal, gym.wrappers.FlattenObservation),
    ],
)
def test_the_line_that_a_misfit_advises_works(make_env, wrap, tmp_path):
    model = save(tmp_path / "a.zip", make_env=lambda: wrap(make_env()))
    with pytest.raises(BadInput) as refusal:
        checked(load(tmp_path), make_env())
    (tmp_path / "config.yml").write_text(re.search("`(.*)`", str(refusal.value))[1])
    assert bits(play(load(tmp_path), make_env())) == bits(play_with_sb3(model, model.get_env()))


@pytest.mark.parametrize("bound", [2, 100])
@pytest.mark.parametrize("in_config", [True, False])
def test_clip_action_does_not_hide_the_bounds(bound, in_config, tmp_path):
    def under_clip_action(bound):
        env = gym.wrappers.ClipAction(pendulum())
        env.action_space = spaces.Box(-bound, bound, (1,))
        return env

    if in_config:
        write_config(tmp_path, env_wrapper="gymnasium.wrappers.ClipAction")
    env = pendulum() if in_config else gym.wrappers.ClipAction(pendulum())
    model = save(tmp_path / "Env-v0.zip", make_env=partial(under_clip_action, bound))
    assert bits(play(load(tmp_path), env)) == bits(play_with_sb3(model, model.get_env()))
    save(tmp_path / "Env-v0.zip", make_env=partial(under_clip_action, 1))
    with pytest.raises(BadInput, match="RescaleAction"):
        checked(load(tmp_path), env)


def test_integer_frames_are_stacked_above_a_normaliser_as_sb3_rounds_them(tmp_path):
    make_env = partial(Noise, spaces.Box(-9, 9, (3,), np.int64))
    normaliser = VecNormalize(DummyVecEnv([make_env]))
    model = save_on(VecFrameStack(normaliser, 2), tmp_path / "Env-v0.zip")
    write_config(tmp_path, frame_stack=2, normalize=True)
    normaliser.save(tmp_path / "Env-v0/vecnormalize.pkl")
    normaliser.training = False
    expected = bits(play_with_sb3(model, model.get_env()))
    files = agents.gather(tmp_path, None)
    assert bits(play(agents.load(files), make_env())) == expected
    assert bits(play(agents.load(files, behave_as="0.1.0"), make_env())) != expected


def test_a_time_feature_counts_down_the_horizon_of_the_training(tmp_path):
    short = partial(pendulum, max_episode_steps=20)
    model = save(tmp_path / "a.zip", make_env=lambda: TimeFeatureWrapper(short()))
    config = "env_wrapper: sb3_contrib.common.wrappers.TimeFeatureWrapper\n"
    (tmp_path / "config.yml").write_text(config)
    checked(agent := load(tmp_path), short())
    (tmp_path / "config.yml").write_text(config + re.search("`(.*)`", agent.notes[0])[1])
    agent = load(tmp_path)
    assert bits(play(agent, short())) == bits(play_with_sb3(model, model.get_env()))
    assert not agent.notes


TIMER = "sb3_contrib.common.wrappers.TimeFeatureWrapper"
CLOCK = {"gymnasium.wrappers.TimeAwareObservation": {"normalize_time": True}}


def limit(steps):
    return {"gymnasium.wrappers.TimeLimit": {"max_episode_steps": steps}}


class OwnTimer(TimeFeatureWrapper):
    """A user's copy, which prt-ray does not know by name."""


def as_the_zoo_wraps(env, wrappers):
    for entry in wrappers:
        ((name, arguments),) = ({entry: {}} if isinstance(entry, str) else entry).items()
        env = pkgutil.resolve_name(name)(env, **arguments)
    return env


@pytest.mark.parametrize(
    ("wrappers", "trained", "played", "was_right"),
    [
        ([limit(30), TIMER], {}, {}, False),
        ([limit(30), TIMER], {}, {"max_episode_steps": 20}, False),
        ([limit(30), limit(900), TIMER], {"max_episode_steps": 40}, {}, False),
        ([limit(200), TIMER], {}, {"max_episode_steps": 20}, True),
        ([TIMER, limit(30)], {}, {}, True),
        ([limit(30), {TIMER: {"test_mode": True}}], {}, {}, True),
        ([TIMER], {"max_episode_steps": 40}, {"max_episode_steps": 20}, True),
        ([{TIMER: {"max_steps": 70}}], {"max_episode_steps": -1}, {}, True),
        ([TIMER], {"id": "MountainCarContinuous-v0"}, {"id": "Shorter-v0"}, False),
        ([CLOCK], {}, {"max_episode_steps": 20}, False),
        ([CLOCK], {}, {}, True),
        ([limit(30), CLOCK], {}, {"max_episode_steps": 20}, True),
        ([f"{__name__}.OwnTimer"], {}, {"max_episode_steps": 20}, False),
    ],
)
def test_wrappers_show_the_time_as_in_training(
    wrappers, trained, played, was_right, tmp_path, monkeypatch
):
    shorter = replace(gym.spec("MountainCarContinuous-v0"), id="Shorter-v0", max_episode_steps=50)
    monkeypatch.setitem(gym.registry, shorter.id, shorter)
    trained, played = ({"id": "Pendulum-v1"} | settings for settings in (trained, played))
    model = save(
        tmp_path / "a.zip", make_env=lambda: as_the_zoo_wraps(gym.make(**trained), wrappers)
    )
    (tmp_path / "config.yml").write_text(yaml.dump({"env_wrapper": wrappers}))
    args = {"env": trained.pop("id"), "env_kwargs": trained}
    (tmp_path / "args.yml").write_text(yaml.dump(args))
    agent, expected = load(tmp_path, trust=True), play_with_sb3(model, model.get_env())
    assert bits(play(agent, gym.make(**played))) == bits(expected)
    assert (agent.earlier_fault(checked(agent, gym.make(**played))) is None) == was_right


@pytest.mark.parametrize(
    ("steps", "wrappers", "is_noted"),
    [(20, [TIMER], True), (200, [TIMER], False), (200, [limit(30), TIMER], False)],
)
def test_a_time_feature_of_the_campaign_that_follows_max_steps_gets_a_note(
    steps, wrappers, is_noted, tmp_path
):
    save(tmp_path / "a.zip", make_env=lambda: TimeFeatureWrapper(pendulum()))
    checked(agent := load(tmp_path), as_the_zoo_wraps(pendulum(max_episode_steps=steps), wrappers))
    assert any("counts down from 20 steps" in note for note in agent.notes) == is_noted
    assert len(agent.notes) == is_noted


def test_a_misspelt_key_gets_a_note(tmp_path):
    save(tmp_path / "Env-v0.zip")
    write_config(tmp_path, env_wrappers="gym.wrappers.ClipAction", normalize_advantage=True)
    (note,) = load(tmp_path).notes
    assert re.search("'env_wrappers', which is ignored. Did you mean 'env_wrapper'", note)


def zoo_files(**files):
    return {f"{name}.yml": yaml.dump(OrderedDict(text)).encode() for name, text in files.items()}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, Training()),
        (zoo_files(args={"env": "A-v0", "env_kwargs": None}), Training("A-v0")),
        (
            zoo_files(args={"env_kwargs": {"g": (1, 2), "render_mode": "human"}}),
            Training(None, {"g": [1, 2]}),
        ),
        (
            zoo_files(args={"env_kwargs": None}, config={"env_kwargs": {"max_episode_steps": 5e2}}),
            Training(max_steps=500),
        ),
        (zoo_files(env_kwargs={"max_episode_steps": -1}), Training(max_steps=limits.STEPS)),
    ],
)
def test_the_training_is_read_as_the_zoo_reads_it(files, expected):
    assert agents.training(files) == expected


def test_the_command_line_replaces_the_configs_arguments_with_a_note():
    files = zoo_files(args={"env_kwargs": {"a": 1}}, config={"env_kwargs": {"b": 2}})
    trained = agents.training(files)
    assert trained.env_args == {"a": 1}
    assert "config.yml gives {'b': 2}" in trained.notes[0]


def test_a_package_that_registers_the_environment_is_named_but_not_imported():
    trained = agents.training(zoo_files(args={"env": "Rare-v0", "gym_packages": ["own"]}))
    assert "--env own:Rare-v0" in trained.notes[0]


def test_the_zoos_folder_names_the_environment_unless_args_yml_does(tmp_path):
    save(tmp_path / "Env-v0.zip")
    write_config(tmp_path)
    assert agents.training(agents.gather(tmp_path, None)).env_id == "Env-v0"
    (tmp_path / "Env-v0/args.yml").write_text("env: own/Env-v0")
    assert agents.training(agents.gather(tmp_path, None)).env_id == "own/Env-v0"
