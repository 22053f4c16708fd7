"""What the rollout loops rely on, for every kind of agent."""

import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from agent_kit import (
    CHOICE,
    TORQUES,
    VECTOR,
    Noise,
    Recurrent,
    Remembering,
    bits,
    checked,
    export_onnx,
    export_script,
    linear_onnx,
    load,
    play,
    rllib_checkpoints,
    save,
    save_normalised,
)
from gymnasium import spaces
from gymnasium.wrappers import NormalizeObservation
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


KINDS = [
    *("sb3", "stacked", "recurrent", "onnx", "recurrent onnx", "torchscript", "state_dict"),
    *("rllib", "function", "class", "object"),
]


@pytest.fixture(scope="module", params=KINDS)
def agent(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    torch.manual_seed(0)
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
        case "recurrent onnx":
            state = torch.zeros(1, 1, 6)
            export_onnx(Recurrent(), folder / "a.onnx", torch.zeros(1, 5), state, state + 1)
        case "torchscript":
            export_script(Remembering(Recurrent()), folder / "a.pt")
        case "state_dict":
            torch.save(torch.nn.Linear(5, 2).state_dict(), folder / "a.pt")
            (folder / "config.yml").write_text("agent_args: {squash: false, normalize: false}")
        case "rllib":
            return load(rllib_checkpoints(folder) / "contract")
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
    env = checked(agent, Noise())
    observations = [env.reset(seed=seed)[0] for seed in range(4)]
    alone = bits(map(agent.policy(), observations))
    one, other = agent.policy(), agent.policy()
    assert bits((other(-seen), one(seen))[1] for seen in observations) == alone


def test_a_batch_has_the_bits_of_its_rows_and_owns_its_result(agent):
    env = checked(agent, Noise())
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


def test_an_agent_that_fits_has_no_note_but_on_an_untrained_normalising_wrapper(agent):
    checked(agent, Noise())
    assert [note for note in agent.notes if "paired by order" not in note] == []
    checked(agent, NormalizeObservation(Noise()))
    assert "NormalizeObservation starts each episode untrained" in agent.notes.pop()


@pytest.mark.parametrize(
    ("actions", "result", "expected"),
    [
        (TORQUES, torch.ones(2, requires_grad=True), np.float32([1, 1])),
        (TORQUES, torch.ones(1, 2), np.float32([1, 1])),
        (CHOICE, torch.tensor(2), np.int64(2)),
        (CHOICE, torch.tensor([2]), np.int64(2)),
        (CHOICE, np.array(2), np.int64(2)),
        (CHOICE, 2, 2),
        (spaces.Dict(a=CHOICE), {"a": torch.tensor(1)}, {"a": np.int64(1)}),
        (spaces.Tuple([CHOICE] * 2), (torch.tensor(1), 0), (np.int64(1), 0)),
    ],
)
def test_a_callable_may_return_a_tensor(actions, result, expected):
    (action,) = play(agents.FunctionAgent(lambda _: result), Noise(VECTOR, actions), steps=1)
    assert repr(action) == repr(expected)


def test_a_stored_callables_actions_are_passed_on_as_they_were():
    result = torch.ones(2)
    assert play(agents.FunctionAgent(lambda _: result, "0.1.0"), Noise(), steps=1)[0] is result


def test_the_advice_for_a_model_or_module_given_as_a_callable_works(tmp_path):
    model, module = save(tmp_path / "a.zip"), torch.nn.Linear(5, 2)
    for mistake in (model, model.predict, module):
        with pytest.raises(BadInput) as refusal:
            checked(agents.FunctionAgent(mistake), Noise())
        advice = re.search("`(lambda .*)`", str(refusal.value))[1]
        function = eval(advice, {"model": model, "module": module, "torch": torch})
        assert play(agents.FunctionAgent(function), Noise())[0].shape == (2,)


def test_what_cannot_be_called_is_refused():
    with pytest.raises(BadInput, match="cannot be called"):
        agents.FunctionAgent(3)


def test_gathering_imports_no_runtime():
    code = (
        "import sys; from prt_ray import agents; agents.gather(agents.bundled('humanoid'), None);"
        "print({'torch', 'stable_baselines3', 'onnxruntime'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
