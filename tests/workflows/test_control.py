"""The control tells a set-up that is not the training's, and leaves a sound one alone."""

import json
import shutil
from collections import deque
from dataclasses import replace

import breaks
import gymnasium as gym
import numpy as np
import pytest
from in_process import control_of
from stable_baselines3 import PPO
from support import TOYS, cli, odd_env, results, setup_of, status

from prt_ray import agents
from prt_ray.records import FAIL, PASS, Outcome, TrainedReturn
from prt_ray.workflows.control import Rounds

HOPPER = "agents/zoo/trpo-Hopper-v3"
NEEDS_OPTIONS = """
from gymnasium.envs.classic_control import CartPoleEnv
from prt_ray import Real, Subject

class Strict(CartPoleEnv):
    def reset(self, *, seed, options):
        return super().reset(seed=seed, options=options)

class Posed(Subject):
    domain, max_steps = {"high": Real(0.01, 0.1)}, 20

    def make_env(self):
        return Strict()

    def reset(self, env, case, seed):
        return env.reset(seed=seed, options=case)
"""


@pytest.fixture(scope="module")
def recording_agent(tmp_path_factory):
    """The bundled CartPole agent, with the record that a Monitor would have left in its zip."""
    folder = shutil.copytree(agents.bundled("cartpole"), tmp_path_factory.mktemp("it") / "agent")
    episodes = [len(own_rewards(setup_of("cartpole"), seed)) for seed in range(3)]
    model = PPO.load(folder / "model.zip")
    model.ep_info_buffer = deque({"r": float(steps), "l": steps} for steps in episodes)
    model.num_timesteps = 1000
    model.save(folder / "model.zip")
    return folder


def own_rewards(setup, seed):
    """Those of a plain loop from the environment's own reset."""
    agent, env = setup.load_agent(), gym.make(setup.subject.env_id)
    agent.check(env)
    (observation, _), policy, rewards, is_over = env.reset(seed=seed), agent.policy(), [], False
    while not is_over:
        observation, reward, *ends, _ = env.step(policy(observation))
        rewards.append(reward)
        is_over = any(ends)
    return rewards


def judged(draw, trained=1000.0):
    """The control of episodes whose return and failure `draw` gives."""
    rounds = Rounds(replace(QUIET, trained=trained and TrainedReturn(trained, 10.0, "", 100, 100)))
    while len(requests := rounds.next_requests()):
        drawn = [(number, *draw()) for number, _ in requests]
        rounds.add([Outcome(FAIL if f else PASS, None, 9, r, None, str(n)) for n, r, f in drawn])
    return rounds.finding().control


QUIET = setup_of(f"{TOYS}:Corner", agent=f"{TOYS}:agent")


@pytest.mark.parametrize(
    ("mean", "deviation", "least", "most"),
    [(1000, 300, 0, 0), (850, 300, 0, 1), (600, 300, 97, 100), (660, 50, 100, 100)],
)
def test_alarms_in_a_hundred_controls_follow_the_shortfall(mean, deviation, least, most):
    random = np.random.default_rng(0)
    found = [judged(lambda: (random.normal(mean, deviation), False)) for _ in range(100)]
    assert least <= sum(control.suspect for control in found) <= most


@pytest.mark.parametrize(("rate", "least", "most"), [(0.3, 0, 1), (0.9, 98, 100)])
def test_without_a_training_return_only_failing_most_episodes_is_suspect(rate, least, most):
    random = np.random.default_rng(0)
    found = [judged(lambda: (0.0, random.random() < rate), trained=None) for _ in range(100)]
    assert least <= sum(control.suspect for control in found) <= most


def test_a_negative_return_falls_short_downwards():
    random = np.random.default_rng(0)
    assert judged(lambda: (random.normal(-400, 20), False), trained=-200.0).suspect
    assert not judged(lambda: (random.normal(-120, 20), False), trained=-200.0).suspect


@pytest.mark.parametrize("lockstep", [True, False])
def test_its_episodes_are_those_of_a_plain_loop_whatever_the_campaign_varies(reference, lockstep):
    path = reference / "agents/zoo/ppo-LunarLander-v2"
    setup = setup_of(agent=str(path), vary={"action_delay": [5, 9]}, exec_seed=7, lockstep=lockstep)
    control = control_of(setup).control
    returns = [sum(own_rewards(setup, 7 + number)) for number in range(control.episodes)]
    assert control.mean_return == pytest.approx(np.mean(returns), rel=1e-12)


def test_short_episodes_are_played_on_to_the_trainings_horizon(recording_agent):
    control = control_of(setup_of("cartpole", agent=str(recording_agent), max_steps=20)).control
    assert (control.mean_return, control.trained_return, control.suspect) == (500, 500, False)


@pytest.mark.parametrize("max_steps", [None, 20])
@pytest.mark.parametrize("horizon", [None, 150])
def test_an_environment_that_ends_episodes_itself_is_played_to_that_end(max_steps, horizon):
    setup = setup_of(**odd_env("Brief", "balance"), fail_when="terminated", max_steps=max_steps)
    found = control_of(replace(setup, trained=TrainedReturn(30.0, 1.0, "", 30.0, horizon)))
    assert found.control.mean_return == 50 and "in 50 steps, against 30.0" in found.sentences[0]


def test_an_oracle_that_is_too_strict_is_not_taken_for_a_lost_return(recording_agent):
    found = control_of(setup_of("cartpole", agent=str(recording_agent), min_return=501))
    assert found.control.suspect and "scores about as in training" in found.sentences[-1]


def test_a_return_that_is_far_lower_but_in_doubt_is_not_called_the_trainings():
    setup = setup_of("cartpole", min_return=501, max_steps=50)
    found = control_of(replace(setup, trained=TrainedReturn(500.0, 400.0, "", 50.0, 50)))
    assert found.control.suspect and "wrappers and normaliser" in found.sentences[-1]
    assert "falls far short" not in found.sentences[-1]


def test_an_environment_that_cannot_start_by_itself_gets_no_verdict(tmp_path):
    (tmp_path / "own.py").write_text(NEEDS_OPTIONS)
    found = control_of(setup_of(f"{tmp_path}/own.py:Posed", agent=str(agents.bundled("cartpole"))))
    assert (found.control.episodes, found.control.suspect) == (0, False)
    assert found.sentences[0].startswith("The control could not be played: TypeError")


def test_swapped_observations_are_told(recording_agent):
    broken = breaks.settings("two observations swapped")
    found = control_of(setup_of("cartpole", agent=str(recording_agent), **broken))
    assert found.control.suspect and "falls far short of its training" in found.sentences[-1]


@pytest.mark.parametrize("how", ["frame skip doubled", "gravity × 1.5", "two actions swapped"])
def test_a_published_agents_broken_set_up_is_told(reference, how):
    setup = setup_of(agent=str(reference / HOPPER), **breaks.settings(how))
    assert control_of(setup).control.suspect


@pytest.mark.parametrize("name", [HOPPER, "agents/zoo/a2c-LunarLanderContinuous-v2"])
def test_a_published_agents_own_set_up_raises_no_alarm(reference, name):
    control = control_of(setup_of(agent=str(reference / name))).control
    assert control.trained_return and not control.suspect


def test_an_evaluation_counts_if_it_is_higher_and_of_this_checkpoint(recording_agent, tmp_path):
    shutil.copytree(recording_agent, tmp_path, dirs_exist_ok=True)

    def trained(steps, returns):
        scores = np.array(returns)[:, None] + [-1, 1]
        lengths = np.full_like(scores, 500)
        np.savez(tmp_path / "evaluations", timesteps=steps, results=scores, ep_lengths=lengths)
        return setup_of("cartpole", agent=str(tmp_path)).trained.mean

    assert trained([500, 1000, 1500], [900, 700, 800]) == 700
    assert trained([1000], [300]) == trained([9000], [700]) == 500
    (tmp_path / "evaluations.npz").write_bytes(b"damaged")
    assert setup_of("cartpole", agent=str(tmp_path)).trained.mean == 500


def test_a_launch_shows_it_everywhere_and_keeps_its_rows_and_exit_code(recording_agent, tmp_path):
    (wrapper,) = breaks.settings("two observations swapped")["wrappers"]
    broken = f"wrappers=[{{name='{wrapper['name']}', args={{how='{wrapper['args']['how']}'}}}}]"
    words = ["launch", "cartpole", "--agent", recording_agent, "--set", broken, "--cases", 5]
    said = cli(*words, "--out", tmp_path / "on", "--workers", 2).stdout
    shown = status(tmp_path / "on")
    assert (
        "the set-up is the likely cause" in said
        and "against 500.0 in 500 steps in training" in said
    )
    assert f"The mean return is {shown['mean_return']:.1f}." in said
    assert list(shown["control"]) == [
        "episodes",
        "failures",
        "mean_return",
        "trained_return",
        "suspect",
    ]
    assert cli("report", tmp_path / "on").stdout.startswith("Control: ")
    assert "the likely cause" in (tmp_path / "on/report.html").read_text()

    off = cli(*words, "--set", "control=false", "--out", tmp_path / "off", "--json", "--workers", 1)
    assert json.loads(off.stdout)["control"] is None
    assert results(tmp_path / "off") == results(tmp_path / "on")
    cli("resume", tmp_path / "off", "--set", "control=true", "--workers", 1)
    assert status(tmp_path / "off")["control"] == shown["control"]
