"""Any set-up plays as under a stock SB3 VecEnv in both loops, or a message names the cause."""

import re
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import noting_subjects
import numpy as np
import pytest
import yaml
from agent_kit import save_on
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sb3_contrib import CrossQ, RecurrentPPO
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from support import loaded_setup

from prt_ray.errors import BadInput
from prt_ray.rollout import lanes
from prt_ray.rollout.loaded import Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.rollout.self_check import self_check

CASES = [[0.1, 0.5], [0.35, -0.5], [0.6, -0.2], [0.85, 0.9]]
ENV_ARGS = {
    "Pendulum-v1": [{}, {"g": 3.5}],
    "CartPole-v1": [{}, {"sutton_barto_reward": True}],
    "FrozenLake-v1": [{}, {"is_slippery": False}, {"desc": ["SFFF", "FFHF", "FFFG"]}],
}
TIME_FEATURE = "sb3_contrib.common.wrappers.TimeFeatureWrapper"
RESCALE = {"gymnasium.wrappers.RescaleAction": {"min_action": -1.0, "max_action": 1.0}}
CAUSES = {
    "normaliser": "normali",
    "stack": "frame_stack",
    "time": "TimeFeature",
    "rescale": "Rescale",
}


@dataclass
class Plan:
    env_id: str
    env_args: dict
    steps: int
    args_in: str
    algorithm: type
    layers: set
    """What lay between the environment and the agent in training."""
    stack_first: bool
    lost: str | None
    """The layer that the agent's files do not mention."""
    notes_on: str


@st.composite
def plans(draw):
    env_id = draw(st.sampled_from(["Pendulum-v1", *ENV_ARGS]))
    is_continuous = env_id == "Pendulum-v1"
    possible = [] if env_id == "FrozenLake-v1" else ["normaliser", "stack", "time"]
    layers = [x for x in possible + ["rescale", "clip"] * is_continuous if draw(st.booleans())]
    algorithm = draw(
        st.sampled_from([PPO, RecurrentPPO, *([SAC, CrossQ] if is_continuous else [DQN])])
    )
    return Plan(
        env_id,
        draw(st.sampled_from(ENV_ARGS[env_id])),
        draw(st.integers(4, 9)),
        draw(st.sampled_from(["args.yml", "config.yml", "env_kwargs.yml"])),
        algorithm,
        set(layers),
        # SB3's replay buffer cannot hold frames that were stacked above a normaliser.
        algorithm in (SAC, CrossQ, DQN) or draw(st.booleans()),
        draw(st.sampled_from([None, None, None, *(x for x in layers if x in CAUSES)])),
        draw(st.sampled_from(["self", "module", "env"])),
    )


class Started(gym.Wrapper):
    position = 0.0

    def reset(self, **_):
        return noting_subjects.start(self.env, self.position, 42), {}


def stock_env(plan):
    started = Started(gym.make(plan.env_id, max_episode_steps=plan.steps, **plan.env_args))
    env = Monitor(started)
    if "rescale" in plan.layers:
        env = gym.wrappers.RescaleAction(env, -1.0, 1.0)
    if "clip" in plan.layers:
        env = gym.wrappers.ClipAction(env)
        env.action_space = env.env.action_space  # SB3 needs the bounds.
    if "time" in plan.layers:
        env = TimeFeatureWrapper(env)
    stack = DummyVecEnv([lambda: env])
    for layer in sorted(plan.layers & {"normaliser", "stack"}, reverse=plan.stack_first):
        stack = VecFrameStack(stack, 3) if layer == "stack" else VecNormalize(stack)
    return started, stack


def write_agent(plan, env, folder):
    options = {"policy_kwargs": {"net_arch": [8]}}
    if plan.algorithm is RecurrentPPO:
        options = {"policy": "MlpLstmPolicy", "policy_kwargs": {"lstm_hidden_size": 4}}
    model = save_on(env, folder / "run" / "model.zip", plan.algorithm, **options)
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
        place = folder if plan.lost == "normaliser" else folder / "run"
        normaliser.save(place / "vecnormalize.pkl")
    told = plan.layers - {plan.lost}
    wrappers = {"rescale": RESCALE, "clip": "gym.wrappers.ClipAction", "time": TIME_FEATURE}
    files = {
        "config.yml": {
            "env_wrapper": [wrapper for layer, wrapper in wrappers.items() if layer in told],
            "frame_stack": 3 if "stack" in told else 0,
        },
        "args.yml": {"env": plan.env_id},
    }
    kwargs = plan.env_args | {"max_episode_steps": plan.steps}
    if plan.args_in in files:
        files[plan.args_in]["env_kwargs"] = kwargs
    else:
        files[plan.args_in] = kwargs
    for name, content in files.items():
        (folder / "run" / name).write_text(yaml.dump(OrderedDict(content)))
    return model


def play_stock(model, started, env, case):
    """The verdict, steps and return. The Monitor's rewards are those before any rounding."""
    started.position, verdict = case
    observation, memory, is_over = env.reset(), None, np.ones(1, bool)
    rewards = env.unwrapped.envs[0].get_wrapper_attr("rewards")
    while not (rewards and is_over[0]):
        action, memory = model.predict(observation, memory, is_over, deterministic=True)
        observation, _, is_over, _ = env.step(action)
    return "fail" if verdict < 0 else "pass", len(rewards), float(np.cumsum(rewards)[-1])


@pytest.fixture(scope="module", autouse=True)
def few_lanes():
    """Fewer than the cases, so that a lane is used again."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lanes, "MOST_LANES", 3)
        yield


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=25, phases=[Phase.generate])
@given(plans())
def test_equals_a_stock_vec_env_or_names_the_cause(tmp_path_factory, plan):
    folder = tmp_path_factory.mktemp("agent")
    started, env = stock_env(plan)
    model = write_agent(plan, env, folder)
    campaign = {
        "env": plan.env_id,
        "agent": str(folder / "run"),
        "subject_args": {"place": plan.notes_on},
    }
    try:
        loaded = loaded_setup(f"{Path(noting_subjects.__file__)}:Noting", **campaign)
    except BadInput as refusal:
        assert plan.lost and re.search(CAUSES[plan.lost], str(refusal))
        return
    runner, found = self_check(loaded)
    if plan.lost:
        assert re.search(CAUSES[plan.lost], " ".join(found.notices))
        return
    assert not loaded.agent.notes
    assert (runner.width > 1) == (plan.algorithm is not RecurrentPPO and plan.notes_on != "module")
    requests = [Request(key, case) for key, case in enumerate(CASES)]
    plain, fast = PlainLoop(loaded), runner.play(requests)
    for request in requests:
        expected = play_stock(model, started, env, request.values)
        for outcome in (plain.play(request), fast[request.key]):
            assert (outcome.verdict, outcome.steps, outcome.episode_return) == expected
