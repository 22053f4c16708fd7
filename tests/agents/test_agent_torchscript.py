"""TorchScript acts as its module does, and only tensor maths loads without trust."""

import copy

import numpy as np
import pytest
import torch
from agent_kit import (
    UNBOUNDED,
    VECTOR,
    Deterministic,
    Noise,
    Recurrent,
    Remembering,
    bits,
    checked,
    export_script,
    load,
    members,
    pack,
    play,
    play_with_sb3,
    play_with_torch,
    save,
)
from gymnasium import spaces
from stable_baselines3 import SAC
from torch import nn

from prt_ray import agents
from prt_ray.agents.formats.script_lstm import stages_of
from prt_ray.errors import BadInput

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")

EXAMPLE = torch.zeros(1, 5)


def free():
    return Noise(VECTOR, UNBOUNDED)


class Gated(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn, self.head = nn.GRU(5, 4), nn.Linear(4, 2)
        self.register_buffer("hidden", torch.zeros(1, 1, 4))

    def forward(self, observation):
        features, self.hidden = self.rnn(observation.unsqueeze(0), self.hidden)
        return self.head(features.squeeze(0))


def many_layers():
    activations = [nn.ELU, nn.SELU, nn.ReLU, nn.LeakyReLU, nn.SiLU, nn.GELU, nn.Mish, nn.Softplus]
    layers = [layer for kind in activations for layer in (nn.Linear(5, 5), kind())]
    norms = [nn.LayerNorm(5), nn.BatchNorm1d(5), nn.Dropout(), nn.Identity(), nn.Flatten()]
    return nn.Sequential(*layers, *norms, nn.Linear(5, 2), nn.Tanh())


@pytest.mark.parametrize(
    ("make", "example"),
    [
        (many_layers, None),
        (lambda: many_layers().eval(), EXAMPLE),
        (lambda: Remembering(Recurrent()), None),
        (Gated, None),
    ],
    ids=["scripted", "traced", "lstm", "gru without reset"],
)
def test_acts_as_its_module_in_every_episode(make, example, tmp_path):
    module = make()
    agent = load(export_script(module, tmp_path / "policy.pt", example))
    expected = bits(play_with_torch(module.eval(), Noise()))
    assert bits(play(agent, free())) == bits(play(agent, free())) == expected


def test_a_state_that_was_saved_in_mid_episode_is_reset(tmp_path):
    module = Remembering(Recurrent())
    expected = bits(play_with_torch(module, Noise()))
    assert bits(play(load(export_script(module, tmp_path / "a.pt")), free())) == expected


def test_a_state_that_tracing_made_a_constant_is_not_shared(tmp_path):
    total = torch.zeros(1, 2)

    class Summing(nn.Module):
        def forward(self, observation):
            return total.add_(observation[:, :2]) * 1

    agent = load(export_script(Summing(), tmp_path / "a.pt", EXAMPLE))
    assert bits(play(agent, free())) == bits(play(agent, free()))


def test_a_traced_sb3_actor_has_sb3s_bits_once_it_is_rescaled(tmp_path):
    model = save(tmp_path / "a.zip", SAC, policy_kwargs={"net_arch": [8]})
    path = export_script(Deterministic(model.actor), tmp_path / "a.pt", EXAMPLE)
    checked(unscaled := load(path), Noise())
    assert "agent_args.rescale=true" in unscaled.notes[0]
    expected = play_with_sb3(model, model.get_env())
    assert bits(play(load(path, rescale=True), Noise())) == bits(expected)


class Sampling(nn.Module):
    def forward(self, observation):
        return observation[:, :2] + torch.randn(2)


class Optional(nn.Module):
    def forward(self, observation, deterministic: bool = False):
        return observation[:, :2] if deterministic else torch.randn(1, 2)


class Unbatched(nn.Module):
    def forward(self, observation):
        return torch.mv(torch.eye(2, 5), observation)


@pytest.mark.parametrize("kind", [Optional, Unbatched])
def test_it_is_called_as_its_forward_needs(kind, tmp_path):
    agent = load(export_script(kind(), tmp_path / "a.pt"))
    assert bits(play(agent, free())) == bits(play_with_torch(lambda seen: seen[:, :2], Noise()))


@pytest.mark.parametrize(
    ("kind", "message"), [(Sampling, "samples its actions"), (Recurrent, "takes hidden, cell")]
)
def test_what_cannot_be_played_is_refused_with_the_cause(kind, message, tmp_path):
    with pytest.raises(BadInput, match=message):
        checked(load(export_script(kind(), tmp_path / "a.pt")), free())


class WritesOnLoading(nn.Module):
    def __init__(self, marker):
        super().__init__()
        self.marker = marker

    @torch.jit.export
    def __getstate__(self):
        return self.marker, self.training

    @torch.jit.export
    def __setstate__(self, state: tuple[str, bool]):
        self.marker, self.training = state
        torch.save(torch.zeros(1), self.marker)

    def forward(self, observation):
        return observation[:, :2]


def test_a_program_that_does_more_runs_only_with_trust(tmp_path):
    marker = tmp_path / "marker"
    path = export_script(WritesOnLoading(str(marker)), tmp_path / "a.pt")
    with pytest.raises(BadInput, match=r"uses save.*trust_agent=true"):
        load(path)
    assert not marker.exists()
    play(load(path, trust=True), free())
    assert marker.exists()


@pytest.mark.parametrize(
    "statement",
    [
        '_9 = torch.from_file("f", True, 4)',
        'ops.aten.save(observation, "f")',
        '(observation).save("f")',
        '_9 = getattr(observation, "save")',
        '_9 = getattr(observation, torch.add("sa", "ve"))',
        "_9 = torch",
        "_9 = ops.aten",
        "_9 = ops.quantized.add",
        "_9 = __torch__.torch.classes.a.B",
        "_9 = 1 # a comment",
        "print(observation)",
    ],
)
def test_no_spelling_of_another_operator_passes_as_maths(statement, tmp_path):
    inside = members(export_script(Unbatched(), tmp_path / "a.pt").read_bytes())
    (name,) = (name for name in inside if name.endswith(".py"))
    inside[name] = inside[name].replace(b"    return", f"    {statement}\n    return".encode())
    with pytest.raises(BadInput, match="more than tensor maths"):
        agents.load({"model.pt": pack(inside)})


def test_the_published_h1_acts_as_under_torch(reference):
    path = reference / "robots/h1/motion.pt"
    env = Noise(spaces.Box(-1, 1, (41,)), spaces.Box(-np.inf, np.inf, (10,)))
    agent, module = load(path), torch.jit.load(path)
    module.reset_memory()
    expected = bits(play_with_torch(copy.deepcopy(module), env))
    assert bits(play(agent, env)) == bits(play(agent, env)) == expected
    assert not agent.notes


def test_a_frozen_module_and_a_traced_gaussian_policy_load(tmp_path):
    module = many_layers().eval()
    torch.jit.freeze(torch.jit.script(module)).save(tmp_path / "a.pt")
    expected = play_with_torch(torch.jit.load(tmp_path / "a.pt"), Noise())
    np.testing.assert_allclose(play(load(tmp_path), free()), expected, atol=1e-6)
    model = save(tmp_path / "a.zip")
    agent = load(export_script(Deterministic(model.policy), tmp_path / "a.pt", EXAMPLE))
    assert bits(play(agent, Noise())) == bits(play_with_sb3(model, model.get_env()))


def test_attention_and_convolution_are_tensor_maths(tmp_path):
    attention = nn.TransformerEncoderLayer(4, 2, 4, batch_first=True)
    layers = [
        nn.Unflatten(1, (1, 5)),
        nn.Conv1d(1, 3, 2),
        attention,
        nn.Flatten(),
        nn.Linear(12, 2),
    ]
    module = nn.Sequential(*layers).eval()
    for example in (None, EXAMPLE):
        actions = play(load(export_script(module, tmp_path / "a.pt", example)), free())
        np.testing.assert_allclose(actions, play_with_torch(module, Noise()), atol=1e-5)


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.rand(5))
        sizes = [(5, 24), (24, 7), (7, 2)]
        self.layers = nn.Sequential(
            *(part for size in sizes for part in (nn.Linear(*size), nn.ELU()))
        )

    def forward(self, observation):
        return self.layers(((observation - self.mean) / 3).clamp(-2, 2))


class Cautious(Scaled):
    """It branches on its input, so a batch would decide for all rows at once."""

    def forward(self, observation):
        return self.layers(observation * 0 if observation.max() > 1e9 else observation)


@pytest.mark.parametrize("kind", ["scripted", "traced", "sb3", "branching", "remembering"])
def test_only_a_chain_of_plain_layers_is_batched_and_it_keeps_its_bits(tmp_path, kind):
    torch.manual_seed(0)
    module = {
        "sb3": lambda: Deterministic(save(tmp_path / "sb3.zip").policy),
        "branching": Cautious,
        "remembering": lambda: Remembering(Recurrent()),
    }.get(kind, Scaled)()
    example = torch.zeros(1, 5) if kind in ("traced", "sb3") else None
    (tmp_path / "own").mkdir()
    agent = load(export_script(module, tmp_path / "own/a.pt", example))
    env = checked(agent, Noise())
    batch = agent.batch_policy(9)
    assert bool(batch) == (kind not in ("branching", "remembering"))
    rows = np.stack([env.reset(seed=seed)[0] for seed in range(9)])
    assert not batch or bits(batch(rows)) == bits(map(agent.policy(), rows))


class Exported(nn.Module):
    """An LSTM actor as rsl_rl exports it."""

    def __init__(self):
        super().__init__()
        self.normaliser, self.memory = nn.LayerNorm(5), nn.LSTM(5, 32, num_layers=2)
        self.actor = nn.Sequential(nn.Linear(32, 32), nn.ELU(), nn.Linear(32, 2))
        self.register_buffer("hidden", torch.zeros(2, 1, 32))
        self.register_buffer("cell", torch.zeros(2, 1, 32))

    def forward(self, observation):
        state = self.hidden, self.cell
        features, (hidden, cell) = self.memory(self.normaliser(observation).unsqueeze(0), state)
        self.hidden[:] = hidden
        self.cell[:] = cell
        return self.actor(features.squeeze(0))


class Tiring(Exported):
    """It acts otherwise only late in an episode, which no short trial would show."""

    def __init__(self):
        super().__init__()
        self.steps = 0

    def forward(self, observation):
        self.steps += 1
        features, _ = self.memory(observation.unsqueeze(0))
        return self.actor(features.squeeze(0) * float(self.steps < 500))


def test_an_lstm_keeps_a_memory_for_each_lane(tmp_path):
    agent = load(export_script(Exported(), tmp_path / "a.pt"))
    checked(agent, free())
    if not (together := agent.lane_policy(5)):
        pytest.skip("on this CPU, torch's LSTM gives a batch other bits")
    random, alone = np.random.default_rng(0), {}
    for _ in range(40):
        live = np.flatnonzero(random.random(5) < 0.8)
        for lane in live:
            if lane not in alone or random.random() < 0.15:
                alone[lane] = agent.policy()
                together.start(lane)
        rows = random.normal(size=(len(live), 5)).astype(np.float32)
        expected = [alone[lane](row) for lane, row in zip(live, rows, strict=True)]
        assert not len(live) or bits(together.act(live, rows)) == bits(expected)


def test_an_lstm_is_taken_apart_only_if_its_forward_does_nothing_else():
    assert stages_of(torch.jit.script(Exported().eval()))
    assert not stages_of(torch.jit.script(Tiring().eval()))
