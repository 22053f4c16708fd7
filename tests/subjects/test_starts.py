"""Our reset loses nothing of the environment's own, and the run says how its box compares."""

from functools import partial

import numpy as np
import pytest
from support import loaded_setup, odd_env, setup_of

from prt_ray import BadInput
from prt_ray.rollout.loaded import Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.subjects import starts

STOCK = ["Hopper", "Walker2d", "Ant", "Humanoid", "InvertedPendulum", "InvertedDoublePendulum"]


@pytest.mark.parametrize(
    "env_id",
    [
        "CartPole-v1",
        "MountainCar-v0",
        "MountainCarContinuous-v0",
        *(f"{name}-v{version}" for name in STOCK for version in (4, 5)),
    ],
)
def test_each_stock_environment_plays_alike_from_both_resets(env_id):
    setup = setup_of(**odd_env("") | {"env": env_id})
    assert setup.campaign.subject != "gymnasium"
    assert starts.keeps_own_reset(setup.subject, partial(setup.make_env, setup.subject))


@pytest.mark.parametrize("name", ["Windy", "Settling"])
def test_what_a_reset_does_after_its_noise_is_kept(name):
    loaded = loaded_setup(**odd_env(name))
    assert loaded.campaign.subject == "mujoco"
    case = loaded.setup.domain.nominal.tolist()
    outcome = PlainLoop(loaded).play(Request(0, case))

    env = loaded.setup.make_env(loaded.subject, reset_noise_scale=0.0)
    env.reset(seed=0)
    rewards, is_over = [], False
    while not is_over:
        _, reward, terminated, truncated, _ = env.step(np.zeros(3))
        rewards.append(reward)
        is_over = terminated or truncated
    assert (outcome.steps, outcome.episode_return) == (len(rewards), np.cumsum(rewards)[-1])


def test_a_reset_that_cannot_be_kept_gives_seeds_and_says_so():
    setup = setup_of(**odd_env("Homing"))
    assert (setup.campaign.subject, setup.domain.names) == ("gymnasium", ["seed"])
    assert any("does more than draw a state" in note for note in setup.notes)
    with pytest.raises(BadInput, match="Leave out 'subject' and 'width'"):
        setup_of(**odd_env("Homing"), width=0.1)


@pytest.mark.parametrize(
    ("subject", "settings", "words"),
    [
        ("cartpole", {}, "wider than CartPole-v1's own reset in 2 of 4 dimensions"),
        ("cartpole", {}, "position: -0.9 to 0.9 m against -0.05 to 0.05."),
        ("mountain-car", {}, "velocity: -0.05 to 0.05 against 0."),
        ("lunar-lander", {}, "-1500 to 1500 N against -1000 to 1000."),
        ("lunar-lander", {}, "All cases have the seed 42"),
        ("humanoid", {}, "The box has the range of Humanoid-v4's own reset."),
        ("humanoid", {"widen": 4}, "The box has the range"),
        ("humanoid-wide", {}, "-0.033 to 0.033 against -0.01 to 0.01."),
        ("humanoid", {"width": 0.005}, "narrower than Humanoid-v4's own reset in 47 of 47"),
    ],
)
def test_the_box_is_compared_with_the_environments_own_starts(subject, settings, words):
    assert words in setup_of(subject, **settings).about_box


@pytest.mark.parametrize("subject", ["cartpole", "mountain-car", "lunar-lander", "humanoid-wide"])
def test_the_advice_for_the_environments_own_starts_works_with_the_bundled_agent(subject):
    wide = setup_of(subject)
    assert f"--env {wide.subject.env_id} --set subject=gymnasium" in wide.about_box
    own = setup_of("gymnasium", env=wide.subject.env_id)
    assert own.domain.names == ["seed"] and own.checksums == wide.checksums
