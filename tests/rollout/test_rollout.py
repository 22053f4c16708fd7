"""Both loops against a loop written from Gymnasium and SB3 alone, and against each other."""

import pickle
import warnings

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from support import TOYS, loaded_setup

from prt_ray import agents
from prt_ray.rollout import self_check as checks
from prt_ray.rollout.loaded import Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.rollout.self_check import self_check
from prt_ray.subjects.mujoco_env.locomotion import Locomotion


def uniform_requests(loaded, count, seed=7):
    domain = loaded.setup.domain
    cases = domain.from_unit(np.random.default_rng(seed).random((count, len(domain))))
    return [Request(key, values) for key, values in enumerate(cases.tolist())]


def lanes_of(runner):
    return type(runner._lockstep.lanes).__name__


def stock_episodes(env_id, checkpoint, normaliser, requests):
    """(steps, return, fell) of each case, with nothing of prt-ray in it."""
    from stable_baselines3 import PPO

    with warnings.catch_warnings(action="ignore"):
        schedules = {"learning_rate": 0.0, "lr_schedule": None, "clip_range": 0.0}
        model = PPO.load(checkpoint, device="cpu", custom_objects=schedules)
        scaler = pickle.loads(normaliser.read_bytes())
        env = gym.make(env_id)
    robot = env.unwrapped
    for request in requests:
        env.reset(seed=42)
        mujoco.mj_resetData(robot.model, robot.data)
        robot.set_state(
            robot.init_qpos + request.values[:24], robot.init_qvel + request.values[24:]
        )
        observation, steps, total, fell, cut = robot._get_obs(), 0, 0.0, False, False
        while not (fell or cut):
            action, _ = model.predict(scaler.normalize_obs(observation), deterministic=True)
            observation, reward, fell, cut, _ = env.step(action)
            steps, total = steps + 1, total + reward
        yield steps, total, fell


def assert_equal_to_stock(loaded, checkpoint, normaliser, count):
    runner, _ = self_check(loaded)
    assert lanes_of(runner) == "MujocoLanes"
    requests = uniform_requests(loaded, count)
    ours = [outcome for _, outcome in sorted(runner.play(requests).items())]
    stock = stock_episodes(loaded.subject.env_id, checkpoint, normaliser, requests)
    assert [(got.steps, got.episode_return, got.verdict == "fail") for got in ours] == list(stock)
    assert {got.verdict for got in ours} == {"pass", "fail"}


def test_the_public_humanoid_plays_as_in_a_stock_loop(reference):
    folder = reference / "agents/humanoid-v5-ppo"
    files = folder / "best_model.zip", folder / "vecnormalize_final.pkl"
    assert_equal_to_stock(loaded_setup("humanoid-v5", agent=str(files[0])), *files, 12)


def test_the_bundled_humanoid_plays_as_in_a_stock_loop():
    folder = agents.bundled("humanoid")
    files = folder / "model.zip", folder / "vecnormalize.pkl"
    assert_equal_to_stock(loaded_setup("humanoid", width=0.1), *files, 8)


WILD_LANDER = {"domain": {name: {"low": -3000, "high": 3000} for name in ("force_x", "force_y")}}
WIDE_CART = {"domain": {"velocity": {"low": -3, "high": 3}}, "max_steps": 60}


@pytest.mark.parametrize(
    ("subject", "settings", "lanes", "count"),
    [
        ("humanoid", {"width": 0.2, "max_steps": 50}, "MujocoLanes", 36),
        ("cartpole", WIDE_CART, "CartPoleLanes", 300),
        ("cartpole", WIDE_CART | {"wrappers": ["RecordEpisodeStatistics"]}, "GymnasiumLanes", 140),
        ("mountain-car", {"max_steps": 70}, "BareLanes", 140),
        ("lunar-lander", WILD_LANDER, "LanderLanes", 140),
    ],
)
def test_lockstep_gives_the_plain_loops_bits_in_refilled_lanes(subject, settings, lanes, count):
    loaded = loaded_setup(subject, **settings)
    runner, findings = self_check(loaded)
    assert (lanes_of(runner), findings.notices) == (lanes, [])
    requests = uniform_requests(loaded, count)
    outcomes = runner.play(requests)
    assert count > runner.width
    assert {got.verdict for got in outcomes.values()} == {"pass", "fail"}
    # In reverse, so that anything left over from the episode before would differ.
    for probe in reversed(requests[:10] + requests[-25:]):
        assert outcomes[probe.key].result == runner.plain.play(probe).result


def test_a_worker_falls_back_when_its_fast_lanes_are_off_by_a_bit(monkeypatch):
    observe = Locomotion.observe
    monkeypatch.setattr(Locomotion, "observe", lambda *args: np.nextafter(observe(*args), 9))
    assert lanes_of(self_check(loaded_setup("humanoid", max_steps=10))[0]) == "BareLanes"


def test_a_worker_uses_the_plain_loop_and_says_so_when_batching_is_off_by_a_bit(monkeypatch):
    loaded = loaded_setup("mountain-car")
    batched = loaded.agent.batch_policy
    monkeypatch.setattr(
        loaded.agent, "batch_policy", lambda n: lambda x: np.nextafter(batched(n)(x), 0)
    )
    runner, findings = self_check(loaded)
    assert (runner.width, findings.notices) == (1, [checks.NOT_FAITHFUL])


@pytest.mark.parametrize(
    ("subject", "notices"),
    [("Corner", []), ("Moody", [checks.NOT_DETERMINISTIC]), ("Deaf", [checks.IGNORES_CASE])],
)
def test_an_unsound_subject_is_named_before_the_campaign(subject, notices):
    assert (
        self_check(loaded_setup(f"{TOYS}:{subject}", agent=f"{TOYS}:agent"))[1].notices == notices
    )


def test_an_unstable_simulation_is_an_error_in_both_loops_and_harms_no_other_lane(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    loaded = loaded_setup("humanoid", max_steps=20)
    runner, _ = self_check(loaded)
    requests = uniform_requests(loaded, 40)
    requests[1].values[30] = 1e12
    outcomes = runner.play(requests)
    assert outcomes[1].verdict == "error" and "unstable" in outcomes[1].reason
    assert all(
        outcomes[probe.key].result == PlainLoop(loaded).play(probe).result
        for probe in requests[:3] + requests[-3:]
    )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("trouble", "verdict"), [("1 / 0", "error"), ("time.sleep(99)", "timeout")]
)
def test_a_case_that_misbehaves_in_lockstep_harms_no_other_lane(tmp_path, trouble, verdict):
    (tmp_path / "odd.py").write_text(
        "import time\nimport gymnasium as gym\n"
        "class Odd(gym.Wrapper):\n"
        "    def step(self, action):\n"
        "        if self.unwrapped.state[0] == 0.125:\n"
        f"            {trouble}\n"
        "        return self.env.step(action)\n"
    )
    wrappers = [f"{tmp_path}/odd.py:Odd"]
    loaded = loaded_setup("cartpole", wrappers=wrappers, max_steps=10, case_timeout=1.5)
    runner, _ = self_check(loaded)
    requests = uniform_requests(loaded, 140)
    requests[5].values[0] = 0.125
    outcomes = runner.play(requests)
    assert runner.width > 1 and outcomes.pop(5).verdict == verdict
    assert len(outcomes) == 139
    assert all(
        got.result == runner.plain.play(requests[key]).result for key, got in outcomes.items()
    )
