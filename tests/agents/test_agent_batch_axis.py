"""A bare network gets a batch axis only if it was made for one."""

import numpy as np
import onnx
import pytest
import torch
from agent_kit import (
    CHOICE,
    UNBOUNDED,
    VECTOR,
    Noise,
    bits,
    checked,
    export_script,
    load,
    onnx_model,
    play,
    play_with_torch,
)
from torch import nn

from prt_ray import agents

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")


class Actor(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer = nn.Linear(5, 2)


class Softmax(Actor):
    def forward(self, x):
        return self.layer(x).softmax(0)


class Centred(Actor):
    def forward(self, x):
        return self.layer(x - x.mean(0))


class Unit(Actor):
    def forward(self, x):
        return self.layer(x / x.norm(p=2, dim=0))


class Reversed(Actor):
    def forward(self, x):
        return self.layer(x.flip(0))


class Masked(Actor):
    def forward(self, x):
        x = x.clone()
        x[3:] = 0
        return self.layer(x)


class Halved(Actor):
    """With a batch axis it gives too many outputs."""

    def forward(self, x):
        return torch.cat([self.layer(x), self.layer(-x)], -1)[:2]


class FirstRow(Actor):
    def forward(self, x):
        return (x[0] * self.layer.weight).sum(-1)


class Plain(Actor):
    def forward(self, x):
        return self.layer(x).softmax(-1)


def free():
    return Noise(VECTOR, UNBOUNDED)


def unbatched(module):
    return bits(play_with_torch(lambda seen: module(seen[0])[None], Noise()))


@pytest.mark.parametrize("example", [torch.ones(5), None], ids=["traced", "scripted"])
@pytest.mark.parametrize("kind", [Softmax, Centred, Unit, Reversed, Masked, Halved])
def test_a_network_for_one_observation_gets_no_axis(kind, example, tmp_path):
    agent = load(export_script(kind(), tmp_path / "a.pt", example))
    assert bits(play(agent, free())) == unbatched(kind())
    was_refused = kind is Halved
    assert (agent.earlier_fault(checked(agent, free())) is None) == was_refused


@pytest.mark.parametrize("example", [torch.ones(1, 5), None], ids=["traced", "scripted"])
@pytest.mark.parametrize("kind", [FirstRow, Plain])
def test_a_network_for_a_batch_keeps_its_axis(kind, example, tmp_path):
    agent = load(export_script(kind(), tmp_path / "a.pt", example))
    assert bits(play(agent, free())) == bits(
        play_with_torch(lambda x: kind()(x).view(1, 2), Noise())
    )
    assert agent.earlier_fault(checked(agent, free())) is None
    assert not agent.notes


@pytest.mark.parametrize("shape", [(5,), (1, 5)])
def test_the_example_that_it_was_traced_on_settles_a_doubt(shape, tmp_path):
    agent = load(export_script(Reversed(), tmp_path / "a.pt", torch.ones(shape)))
    expected = play_with_torch(lambda x: Reversed()(x.view(shape)).view(1, 2), Noise())
    assert bits(play(agent, free())) == bits(expected)
    assert not agent.notes


def test_lanes_act_as_the_network_without_its_axis(tmp_path):
    module = nn.Sequential(nn.Linear(5, 3), nn.Softmax(0))
    agent = load(export_script(module, tmp_path / "a.pt", torch.ones(5)))
    env = checked(agent, Noise(VECTOR, CHOICE))
    rows = np.stack([env.reset(seed=seed)[0] for seed in range(9)])
    expected = module[0](torch.tensor(rows).float()).argmax(1).tolist()
    assert list(map(agent.policy(), rows)) == expected
    assert (batch := agent.batch_policy(9)) is None or batch(rows).tolist() == expected


def test_a_doubtful_choice_gets_a_note_whose_advice_works(tmp_path):
    path = export_script(Reversed(), tmp_path / "a.pt")
    checked(doubtful := load(path), free())
    assert "agent_args.batch_axis=true" in doubtful.notes[0]
    batched = bits(play_with_torch(Reversed(), Noise()))
    for has_axis, expected in ((True, batched), (False, unbatched(Reversed()))):
        agent = load(path, batch_axis=has_axis)
        assert bits(play(agent, free())) == expected
        assert not agent.notes


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_an_onnx_file_that_declares_no_shape_is_measured_too(axis):
    nodes = [
        onnx.helper.make_node("MatMul", ["x", "w"], ["scores"]),
        onnx.helper.make_node("Softmax", ["scores"], ["y"], axis=axis),
    ]
    model = onnx.load_from_string(onnx_model(nodes, {"w": np.eye(5, 3, dtype="f")}, [5]))
    model.graph.input[0].type.tensor_type.ClearField("shape")
    agent = agents.load({"model.onnx": model.SerializeToString()})
    env = checked(agent, Noise(VECTOR, CHOICE))
    assert agent.policy()(np.eye(5)[2]) == 2
    assert agent.batch_policy(3)(np.eye(3, 5)).tolist() == [0, 1, 2]
    assert (agent.earlier_fault(env) is None) == (axis != 0)
