"""The environment that plays is the one that the user set, or the one that the agent trained in."""

import json
import math
import pickle
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TOYS, loaded_setup, setup_of

from prt_ray import BadInput, agents
from prt_ray.api.arguments import plain
from prt_ray.campaign.reading import parse_assignments
from prt_ray.campaign.settings import Campaign
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop

ANT = Path(gym.__file__).parent / "envs/mujoco/assets/ant.xml"
AGENT = f"{TOYS}:agent"
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=4)
    | st.binary(max_size=2)
    | st.floats(width=32).map(np.float32)
    | st.lists(st.floats(), max_size=3).map(lambda row: np.array([row, row])),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.tuples(inner, inner)
        | st.dictionaries(st.text(max_size=2) | st.integers(), inner, max_size=2)
    ),
    max_leaves=5,
)


@given(VALUES)
def test_any_argument_comes_back_from_a_stored_run_unchanged(value):
    arguments = {"a": value}
    given = {"env_args": arguments, "subject_args": arguments}
    campaign = Campaign.parse(plain(given | {"wrappers": [{"name": "W", "args": arguments}]}))
    stored = Campaign.parse(json.loads(json.dumps(campaign.changed().to_json(), allow_nan=False)))
    for found in (stored.env_args, stored.subject_args, stored.wrappers[0].args):
        assert repr(found) == repr(arguments)


def test_an_argument_that_cannot_be_stored_is_refused():
    with pytest.raises(BadInput, match="own make_env"):
        Campaign.parse({"env_args": {"reward": len}})


def test_set_reads_arguments_as_python_writes_them():
    pairs = ["env_args.a=None", "env_args.b=(0.7, 2)", "env_args.c=[1, inf]", "env_args.d=4x4"]
    expected = {"a": None, "b": (0.7, 2), "c": [1, math.inf], "d": "4x4"}
    assert parse_assignments(pairs) == {"env_args": expected}


@pytest.mark.parametrize(
    ("settings", "steps", "note"),
    [
        ({"env": "MountainCar-v0"}, 200, None),
        ({"env": "MountainCar-v0", "behave_as": "0.1.0"}, 999, None),
        ({"env": "MountainCar-v0", "env_args": {"max_episode_steps": 250}}, 250, None),
        ({"env": "MountainCar-v0", "env_args": {"disable_env_checker": False}}, 200, None),
        (
            {"env": "MountainCar-v0", "env_args": {"max_episode_steps": 20}, "max_steps": 30},
            30,
            "not env_args.max_episode_steps",
        ),
    ],
)
def test_the_horizon_is_the_one_that_was_set(settings, steps, note):
    setup = setup_of(agent=AGENT, **settings)
    outcome = PlainLoop(LoadedSetup(setup)).play(Request(0, [-0.5, 0]))
    assert (outcome.steps, outcome.margin) == (steps, 0)
    assert [note in said for said in setup.notes] == ([True] if note else [])


@pytest.mark.parametrize("is_absolute", [False, True])
def test_a_models_includes_and_meshes_travel(tmp_path, is_absolute):
    home = tmp_path / "home"
    for folder in ("scenes/parts", "assets/feet"):
        (home / folder).mkdir(parents=True)
    shutil.copy(ANT, home / "scenes/parts/body.xml")
    (home / "assets/feet/toe.obj").write_text(
        "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"
    )
    (home / "assets/unused.obj").touch()
    start = f"{home}/scenes/" if is_absolute else ""
    (home / "scenes/parts/all.xml").write_text(
        f"<mujoco><include file='{start}parts/body.xml'/>"
        "<asset><mesh file='feet/toe.obj'/></asset></mujoco>"
    )
    (home / "scenes/main.xml").write_text(
        "<mujoco><!-- old -- <include file='../assets/unused.obj'/> -->"
        f'<compiler meshdir="{start}../assets"/><include file="parts/all.xml"/></mujoco>'
    )
    env_args = {"xml_file": str(home / "scenes/main.xml")}
    sent = pickle.dumps(setup_of(env="Ant-v5", agent=AGENT, env_args=env_args))
    shutil.rmtree(home)
    setup = pickle.loads(sent)
    assert setup.make_env(setup.subject).unwrapped.model.nmesh == 1
    assert not any("unused" in name for name in setup.files)


READER = """from pathlib import Path
def act(observation):
    return int(Path(__file__).parent.joinpath("data/deep/action.txt").read_text())
"""


def test_a_callable_agents_data_keeps_its_folder_and_a_missing_file_names_include(tmp_path):
    (tmp_path / "data/deep").mkdir(parents=True)
    (tmp_path / "data/deep/action.txt").write_text("1")
    (tmp_path / "a.py").write_text(READER)
    common = {"agent": f"{tmp_path}/a.py:act"}
    with pytest.raises(BadInput, match=r"'data/deep/action.txt'.*'include'"):
        loaded_setup("cartpole", **common)
    for included in ("data/deep/action.txt", "data/deep", "data"):
        loaded = loaded_setup("cartpole", **common, include=[str(tmp_path / included)])
        assert loaded.agent.policy()(None) == 1


def zoo_setup(tmp_path, args, source=None, **settings):
    shutil.copytree(agents.bundled("cartpole"), tmp_path / "zoo")
    (tmp_path / "zoo/args.yml").write_text(json.dumps(args))
    return setup_of(source, agent=str(tmp_path / "zoo"), **settings)


KWARGS = {"env_kwargs": {"frame_skip": 2, "max_episode_steps": 50}}
TRAINED = {"env": "Hopper-v5"} | KWARGS
SKIP = {"frame_skip": 2}


@pytest.mark.parametrize(
    ("args", "settings", "played", "notes"),
    [
        (TRAINED, {}, ("Hopper-v5", SKIP, 50), ["as the agent's files say"]),
        (TRAINED, {"env": "Hopper-v5"}, ("Hopper-v5", SKIP, 50), []),
        ({"env": "Walker2d-v3"}, {}, ("Walker2d-v4", {}, None), ["retired"]),
        ({"env": "Walker2d-v3"}, {"env": "Walker2d-v5"}, ("Walker2d-v5", {}, None), ["-v4"]),
        (TRAINED, {"env": "Ant-v5"}, ("Ant-v5", {}, None), ["on Hopper-v5", "not applied"]),
        ({"env": "CartPole-v0"}, {"subject": "cartpole"}, (None, {}, None), ["on CartPole-v0"]),
        (
            TRAINED,
            {"env": "Hopper-v5", "env_args": {"frame_skip": 3}, "max_steps": 80},
            ("Hopper-v5", {"frame_skip": 3}, 80),
            ["frame_skip = 2", "episodes of 50 steps"],
        ),
    ],
)
def test_the_training_fills_in_the_campaign_and_differences_are_said(
    tmp_path, args, settings, played, notes
):
    setup = zoo_setup(tmp_path, args, **settings)
    assert (setup.campaign.env, setup.campaign.env_args, setup.campaign.max_steps) == played
    assert all(part in said for part, said in zip(notes, setup.notes, strict=True))


def test_an_agents_file_cannot_have_a_module_imported(tmp_path):
    with pytest.raises(BadInput, match="add --env this:Zen-v0"):
        zoo_setup(tmp_path, {"env": "this:Zen-v0"})


def test_a_custom_subject_without_an_environment_takes_the_agents(tmp_path):
    (tmp_path / "s.py").write_text(
        "from prt_ray import Real, Subject\n"
        "class Any(Subject):\n"
        "    domain = {'a': Real(0, 1)}\n"
        "    def reset(self, env, case, seed): return env.reset(seed=seed)[0]\n"
    )
    setup = zoo_setup(tmp_path, {"env": "CartPole-v1"}, f"{tmp_path}/s.py:Any")
    assert setup.subject.env_id == "CartPole-v1"


def test_a_wrapper_that_both_the_agent_and_the_campaign_name_is_said(tmp_path):
    shutil.copytree(agents.bundled("cartpole"), tmp_path / "zoo")
    (tmp_path / "zoo/config.yml").write_text("env_wrapper: gymnasium.wrappers.FlattenObservation")
    for wrapper, notes in (("FlattenObservation", 1), ("RecordEpisodeStatistics", 0)):
        loaded = loaded_setup("cartpole", agent=str(tmp_path / "zoo"), wrappers=[wrapper])
        assert ["applied twice" in note for note in loaded.agent.notes] == [True] * notes


def test_an_oracle_that_cannot_fire_is_refused_also_when_an_old_run_is_launched_again():
    with pytest.raises(BadInput, match="no_such_key"):
        setup_of("cartpole", behave_as="0.1.0", fail_when="info.no_such_key")
