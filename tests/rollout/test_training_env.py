import pickle

import gymnasium as gym
import numpy as np
import pytest
import robot_kit as kit
from gymnasium.utils import env_checker
from in_process import PUZZLES, stored_run
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import SubprocVecEnv
from support import TOYS

import prt_ray

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DISTURBED = {"mass": [1, 2], "push": [0, 1], "action_delay": [0, 2], "observation_noise": [0, 0.1]}


def still(size):
    return f"import numpy\ndef act(observation): return numpy.full({size}, 0.5, 'float32')\n"


@pytest.fixture(scope="module", params=["cartpole", "hopper", "pendulum", "robot"])
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    (folder / "still.py").write_text(still(3 if request.param == "hopper" else 1))
    agent = f"{folder}/still.py:act"
    noisy = {"observation_noise": [0.5, 1], "env_args.g": [5, 15]}
    settings = {
        "cartpole": {"env": "CartPole-v1"},
        "hopper": {"env": "Hopper-v5", "agent": agent, "vary": DISTURBED},
        "pendulum": {
            "env": "Pendulum-v1",
            "agent": agent,
            "vary": noisy,
            "max_steps": 20,
            "min_return": 0,
        },
        "robot": kit.campaign(folder, vary={"command_x": 0.5, "push": [0, 1]}, min_return=1e3),
    }[request.param]
    return stored_run(folder / "run", None, 6, **settings)


def test_it_passes_both_checkers_and_can_be_pickled(run):
    for share in (0, 0.5, 1):
        with prt_ray.training_env(str(run), share) as env:
            env_checker.check_env(env, skip_render_check=True)
            check_env(env)
            twin = pickle.loads(pickle.dumps(env))
            assert np.array_equal(env.reset(seed=1)[0], twin.reset(seed=1)[0])


def test_an_episode_at_a_failure_is_that_failure(run):
    rows, setup = run.results().to_pylist(), run.setup()
    agent, env = setup.load_agent(), prt_ray.training_env(str(run), share=1, seed=0)
    agent.check(env)
    for _ in range(60):
        observation, info = env.reset()
        row = rows[info["case_id"]]
        if list(info["case"].values()) == [row[column] for column in run.domain.columns]:
            break
    policy, rewards, is_over = agent.policy(), [], False
    while not is_over:
        observation, reward, terminated, truncated, _ = env.step(policy(observation))
        assert observation in env.observation_space
        rewards.append(reward)
        is_over = terminated or truncated
    assert (len(rewards), np.cumsum(rewards)[-1]) == (row["steps"], row["episode_return"])


@pytest.mark.parametrize("run", ["hopper"], indirect=True)
def test_an_ordinary_episode_is_the_stock_one_whatever_came_before(run):
    env, stock = prt_ray.training_env(str(run), seed=0), gym.make("Hopper-v5")
    kinds = []
    for _ in range(12):
        observation, info = env.reset()
        kinds.append(info["from_failure"])
        heavier = env.unwrapped.model.body_mass.sum() / stock.unwrapped.model.body_mass.sum()
        assert heavier == pytest.approx(info["case"]["mass"] if kinds[-1] else 1)
        if not kinds[-1]:
            assert np.array_equal(observation, stock.reset(seed=env.env.np_random_seed)[0])
            assert np.array_equal(env.step(np.ones(3))[0], stock.step(np.ones(3))[0])
    assert 0 < sum(kinds) < 12


def test_the_share_the_seed_and_the_nearness_are_as_stated(tmp_path):
    run = stored_run(tmp_path / "run", f"{PUZZLES}:StrictTriangle", 60)
    rows = run.results().to_pylist()

    def starts(seed):
        env = prt_ray.training_env(tmp_path / "run", share=0.3, seed=seed)
        return [env.reset()[1] for _ in range(1000)]

    near = [info for info in starts(1) if info["from_failure"]]
    assert starts(1) == starts(1) != starts(2) and 250 < len(near) < 350
    assert {rows[info["case_id"]]["verdict"] for info in near} == {"fail"}
    cases = np.array([list(info["case"].values()) for info in near])
    moves = abs(cases - [[rows[info["case_id"]][f"x_{n}"] for n in "ab"] for info in near])
    assert 0 <= cases.min() < cases.max() <= 1 and 0.02 < moves.mean() < 0.08


def test_it_works_in_processes_of_its_own(tmp_path):
    run = str(stored_run(tmp_path / "run", f"{TOYS}:Corner", 30))
    envs = SubprocVecEnv([lambda: prt_ray.training_env(run, share=1)] * 2)
    envs.seed(0)
    first = envs.reset()
    ended = [envs.step(np.zeros(2, int))[2].tolist() for _ in range(3)]
    envs.close()
    assert first.min() > 0.3 and (first[0] != first[1]).any()
    assert ended == [[False, False], [False, False], [True, True]]


def test_what_cannot_work_is_refused_with_its_cause(tmp_path):
    run = str(stored_run(tmp_path / "run", f"{TOYS}:Deaf", 3))
    for arguments, words in [((), "no failures"), ((80,), "from 0 to 1"), ((0, -1), "seed")]:
        with pytest.raises(prt_ray.BadInput, match=words):
            prt_ray.training_env(run, *arguments)
    assert prt_ray.training_env(run, share=0).reset()[1] == {"from_failure": False}
