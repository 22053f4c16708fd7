"""What the rollout loops rely on, for every kind of agent."""

import subprocess
import sys

import numpy as np
import pytest
from agent_kit import VECTOR, Noise, bits, linear_onnx, load, play, save, save_normalised
from gymnasium import spaces
from sb3_contrib import RecurrentPPO

from prt_ray import agents
from prt_ray.errors import BadInput

WEIGHT = np.linspace(-0.01, 0.01, 10).reshape(5, 2)


class Smoother:
    def __init__(self):
        self.reset()

    def reset(self):
        self.mean = np.zeros(2)

    def __call__(self, observation):
        self.mean += (observation @ WEIGHT - self.mean) / 2
        return self.mean.copy()


@pytest.fixture(
    scope="module", params=["sb3", "stacked", "recurrent", "onnx", "function", "class", "object"]
)
def agent(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    match request.param:
        case "sb3":
            save_normalised(folder / "a.zip", folder / "vecnormalize.pkl")
        case "stacked":
            save(folder / "a.zip", make_env=lambda: Noise(spaces.Box(-5, 9, (15,))))
            (folder / "config.yml").write_text("frame_stack: 3")
        case "recurrent":
            small = {"lstm_hidden_size": 8}
            save(folder / "a.zip", RecurrentPPO, policy="MlpLstmPolicy", policy_kwargs=small)
        case "onnx":
            (folder / "a.onnx").write_bytes(linear_onnx(WEIGHT))
        case "function":
            return agents.FunctionAgent(lambda observation: observation @ WEIGHT)
        case "class":
            return agents.FunctionAgent(Smoother)
        case "object":
            return agents.FunctionAgent(Smoother())
    return load(folder)


def test_an_episode_repeats_after_another(agent):
    first = bits(play(agent, Noise()))
    assert bits(play(agent, Noise(), seed=1)) != first
    assert bits(play(agent, Noise())) == first


def test_episodes_side_by_side_share_no_memory(agent):
    env = agent.wrap(Noise())
    observations = [env.reset(seed=seed)[0] for seed in range(4)]
    alone = bits(map(agent.policy(), observations))
    one, other = agent.policy(), agent.policy()
    assert bits((other(-seen), one(seen))[1] for seen in observations) == alone


def test_a_batch_has_the_bits_of_its_rows_and_owns_its_result(agent):
    env = agent.wrap(Noise())
    observations = np.stack([env.reset(seed=seed)[0] for seed in range(5)])
    before = observations.copy()
    expected = bits(agent.policy()(row) for row in observations)
    if batch := agent.batch_policy(5):
        actions = batch(observations)
        batch(-observations)
        assert bits(actions) == expected
    assert np.array_equal(observations, before)


@pytest.mark.parametrize(
    "env",
    [Noise(spaces.Box(0, 1, (7,))), Noise(VECTOR, spaces.Box(-1, 1, (4,)))],
    ids=["observations", "actions"],
)
def test_a_misfit_is_refused_with_the_shape_that_came(agent, env):
    with pytest.raises(BadInput, match=r"\((7|21|4),\)"):
        agent.check(agent.wrap(env))


def test_what_cannot_be_called_is_refused():
    with pytest.raises(BadInput, match="cannot be called"):
        agents.FunctionAgent(3)


def test_gathering_imports_no_runtime():
    code = (
        "import sys; from prt_ray import agents; agents.gather(agents.bundled('humanoid'), None);"
        "print({'torch', 'stable_baselines3', 'onnxruntime'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
