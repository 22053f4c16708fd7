"""ONNX files: their outputs, their state, their weights, and what their exporter left out."""

import contextlib
import re
import resource

import numpy as np
import onnx
import onnx.parser
import psutil
import pytest
import torch
from agent_kit import (
    CHOICE,
    IMAGE,
    TORQUES,
    UNBOUNDED,
    VECTOR,
    Deterministic,
    Noise,
    Recurrent,
    Remembering,
    bits,
    checked,
    export_onnx,
    linear_onnx,
    load,
    onnx_model,
    play,
    play_with_sb3,
    play_with_torch,
    save,
)
from gymnasium import spaces
from stable_baselines3 import SAC

from prt_ray import agents, limits
from prt_ray.errors import BadInput


@pytest.mark.parametrize("batch", [("batch",), (1,), ()])
@pytest.mark.parametrize(
    ("actions", "outputs", "expected"),
    [
        (CHOICE, 3, 1),
        (spaces.MultiDiscrete([3, 2]), 5, [1, 0]),
        (TORQUES, 2, np.float32([1, 0.1])),
        (UNBOUNDED, 2, [1, 7]),
    ],
)
def test_scores_become_a_choice_and_means_are_clipped(batch, actions, outputs, expected):
    agent = agents.load({"model.onnx": linear_onnx(np.eye(5, outputs), batch)})
    checked(agent, Noise(VECTOR, actions))
    played = agent.policy()(np.array([1.0, 7, 2, 9, 9]))
    assert np.array_equal(played, expected)
    assert actions.contains(played)


SEVERAL_INPUTS = """<ir_version: 8, opset_import: ["" : 17]>
policy (float[1,1] time_step, float[1,2] pose, float[1,1,3] speeds, float[1,1] total)
    => (float[1,2] action, float[1,1] total_out) {
  fastest = ReduceMax<axes = [2], keepdims = 0>(speeds)
  total_out = Add(total, fastest)
  extra = Concat<axis = 1>(time_step, total)
  action = Add(pose, extra)
}"""


def several_inputs(tmp_path, **args):
    onnx.save(onnx.parser.parse_model(SEVERAL_INPUTS), tmp_path / "policy.onnx")
    return agents.load(agents.gather(tmp_path / "policy.onnx", None, args))


def test_a_flat_observation_is_shared_out_beside_a_step_counter_and_a_state(tmp_path):
    agent = several_inputs(tmp_path, inputs=["speeds", "pose"], initial_state={"total": [100]})
    checked(agent, Noise(VECTOR, UNBOUNDED))
    assert agent.sizes() == (5, 2) and "time_step counts" in agent.notes[0]
    for _ in range(2):
        policy = agent.policy()
        actions = [policy(np.array([1.0, 3, 2, 10, 20])).tolist() for _ in range(3)]
        assert actions == [[10, 120], [11, 123], [12, 126]]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ({}, "agent_args.inputs"),
        ({"inputs": "speeds,pose,pose"}, "'pose' twice"),
        ({"inputs": "speeds,pose,time_step"}, "observations"),
        ({"inputs": "speeds,pose", "initial_state": {"total": [1, 2]}}, "no recurrent input of"),
    ],
)
def test_inputs_that_are_shared_out_wrongly_are_refused(tmp_path, args, message):
    with pytest.raises(BadInput, match=message):
        checked(several_inputs(tmp_path, **args), Noise(VECTOR, UNBOUNDED))


def test_a_huge_declared_tensor_is_refused():
    nodes = [
        onnx.helper.make_node("ConstantOfShape", ["size"], ["huge"]),
        onnx.helper.make_node("ReduceSum", ["huge"], ["sum"]),
        onnx.helper.make_node("Add", ["x", "sum"], ["y"]),
    ]
    agent = agents.load({"model.onnx": onnx_model(nodes, {"size": np.array([2**29])}, [2])})
    with pytest.raises(BadInput, match="memory"):
        agent.check(agent.wrap(Noise(TORQUES)))


def test_many_large_constants_are_not_all_folded(monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_CHECKPOINT_BYTES", 128 * limits.MIB)
    nodes, sizes = [], {f"size{n}": np.array([2**23 + n]) for n in range(64)}
    for size in sizes:
        nodes.append(onnx.helper.make_node("ConstantOfShape", [size], [f"{size}_zeros"]))
    nodes.append(
        onnx.helper.make_node("Concat", ["x", *(n.output[0] for n in nodes)], ["y"], axis=0)
    )
    process, limit = psutil.Process(), resource.getrlimit(resource.RLIMIT_AS)
    before, kept = process.memory_info().rss, []
    with contextlib.suppress(BadInput):
        kept.append(agents.load({"model.onnx": onnx_model(nodes, sizes, [2])}))
    assert process.memory_info().rss - before < 512 * limits.MIB
    assert resource.getrlimit(resource.RLIMIT_AS) == limit


@pytest.mark.parametrize("is_folded", [False, True])
def test_an_lstm_has_the_bits_of_a_stock_session(is_folded, tmp_path):
    torch.manual_seed(0)
    actor, memory = Recurrent(), [np.zeros((1, 1, 48), "f")] * 2
    actor.rnn, actor.head = torch.nn.LSTM(5, 48), torch.nn.Linear(48, 2)
    names = {"input_names": ["obs", "h_in", "c_in"], "output_names": ["action", "h_out", "c_out"]}
    inputs = torch.zeros(1, 5), *map(torch.tensor, memory)
    path = export_onnx(actor, tmp_path / "a.onnx", *inputs, do_constant_folding=is_folded, **names)
    agent, env = load(path), Noise(VECTOR, UNBOUNDED)
    import onnxruntime  # Only now, since loading an agent has turned its telemetry off.

    session = onnxruntime.InferenceSession(path)

    def stock(seen):
        feed = dict(zip(names["input_names"], [seen.numpy(), *memory], strict=True))
        action, *memory[:] = session.run(None, feed)
        return torch.tensor(action)

    assert bits(play(agent, env)) == bits(play_with_torch(stock, env))
    assert (agent.earlier_fault(env) is None) == is_folded


def test_scores_that_are_not_numbers_are_no_choice():
    agent = agents.load({"model.onnx": linear_onnx(np.full((5, 3), np.nan))})
    with pytest.raises(ValueError, match=r"nan.*no action"):
        play(agent, Noise(VECTOR, CHOICE))


class Shuffled(Recurrent):
    """Its outputs come in another order than its inputs, and with a value among them."""

    def forward(self, observation, hidden, cell):
        action, hidden, cell = super().forward(observation, hidden, cell)
        return action, action.sum(), cell, hidden


@pytest.mark.parametrize(
    ("kind", "outputs", "agent_args"),
    [
        (Recurrent, ["actions", "h_out", "c_out"], {}),
        (Recurrent, ["actions", "x", "y"], {}),
        (Shuffled, ["actions", "value", "next_c", "next_h"], {}),
        (Shuffled, ["actions", "value", "x", "y"], {"state": {"h_in": "y", "c_in": "x"}}),
    ],
)
def test_a_recurrent_state_is_fed_back(kind, outputs, agent_args, tmp_path):
    actor, plain = kind(), Recurrent()
    plain.load_state_dict(actor.state_dict())
    inputs = torch.zeros(1, 5), torch.zeros(1, 1, 6), torch.zeros(1, 1, 6)
    names = {"input_names": ["obs", "h_in", "c_in"], "output_names": outputs}
    agent = load(export_onnx(actor, tmp_path / "a.onnx", *inputs, **names), **agent_args)
    expected = play_with_torch(Remembering(plain), Noise())
    np.testing.assert_allclose(play(agent, Noise(VECTOR, UNBOUNDED)), expected, atol=1e-5)
    assert bool(agent.notes) == (outputs == ["actions", "x", "y"])


def test_an_input_that_nothing_fills_is_named(tmp_path):
    class Timed(torch.nn.Module):
        def forward(self, observation, step):
            return observation[:, :2] * step

    inputs = torch.zeros(1, 5), torch.ones(1, 1)
    path = export_onnx(Timed(), tmp_path / "a.onnx", *inputs, input_names=["obs", "terrain"])
    with pytest.raises(BadInput, match="does not fill: terrain"):
        checked(load(path), Noise())


@pytest.fixture
def split(tmp_path):
    """A network with its weights beside it, and the actions of the same network in one file."""
    whole = export_onnx(torch.nn.Linear(5, 2), tmp_path / "whole.onnx")
    (folder := tmp_path / "split").mkdir()
    beside = {"location": "a.onnx.data", "size_threshold": 0}
    onnx.save(onnx.load(whole), folder / "a.onnx", save_as_external_data=True, **beside)
    return folder, bits(play(load(whole), Noise()))


def test_weights_beside_the_file_travel_with_it_even_if_both_are_renamed(split):
    folder, expected = split
    assert bits(play(load(folder), Noise())) == expected
    for name in ("onnx", "onnx.data"):
        (folder / f"a.{name}").rename(folder / f"b.{name}")
    assert bits(play(load(folder), Noise())) == expected
    (folder / "a.onnx.data").write_bytes(bytes(48))
    with pytest.raises(BadInput, match="may be in"):
        load(folder)


def test_weights_that_are_short_missing_or_elsewhere_are_refused(split):
    folder, _ = split
    (folder / "a.onnx.data").write_bytes(bytes(8))
    with pytest.raises(BadInput, match="too short"):
        load(folder)
    (folder / "a.onnx.data").unlink()
    with pytest.raises(BadInput, match=r"a\.onnx\.data, which does not lie beside it"):
        load(folder)
    model = folder / "a.onnx"
    model.write_bytes(model.read_bytes().replace(b"a.onnx.data", b"../whole.on"))
    with pytest.raises(BadInput, match="outside its own folder"):
        load(folder)


def test_an_actor_without_its_rescaling_gets_a_note_whose_advice_works(tmp_path):
    model = save(tmp_path / "a.zip", SAC, policy_kwargs={"net_arch": [8]})
    path = export_onnx(Deterministic(model.actor), tmp_path / "a.onnx")
    unscaled, rescaled = load(path), load(path, rescale=True)
    play(unscaled, Noise())
    assert "agent_args.rescale=true" in unscaled.notes[0]
    expected = play_with_sb3(model, model.get_env())
    np.testing.assert_allclose(play(rescaled, Noise()), expected, atol=1e-5)
    assert not rescaled.notes
    for actions in (UNBOUNDED, spaces.Box(-1, 1, (2,))):
        play(agent := load(path), Noise(VECTOR, actions))
        assert not agent.notes
    with pytest.raises(BadInput, match="finite bounds"):
        play(rescaled, Noise(VECTOR, UNBOUNDED))


@pytest.mark.parametrize("actions", [TORQUES, CHOICE])
def test_a_network_that_samples_is_refused_with_advice_that_works(actions, tmp_path):
    model = save(tmp_path / "a.zip", make_env=lambda: Noise(VECTOR, actions))
    files = agents.gather(export_onnx(model.policy, tmp_path / "a.onnx"), None)
    with pytest.raises(BadInput, match=r"samples its actions.*deterministic=True"):
        checked(agents.load(files), Noise(VECTOR, actions))
    checked(agents.load(files, behave_as="0.1.0"), Noise(VECTOR, actions))
    agent = load(export_onnx(Deterministic(model.policy), tmp_path / "a.onnx"))
    expected = play_with_sb3(model, model.get_env())
    np.testing.assert_allclose(play(agent, Noise(VECTOR, actions)), expected, atol=1e-5)


def test_a_deterministic_output_can_be_chosen_beside_a_sampled_one(tmp_path):
    class Both(torch.nn.Module):
        def forward(self, observation):
            return torch.randn_like(observation[:, :2]), observation[:, :2] * 2

    path = export_onnx(Both(), tmp_path / "a.onnx", output_names=["sample", "deterministic_mean"])
    with pytest.raises(BadInput, match=r"agent_args\.output=deterministic_mean"):
        checked(load(path), Noise())
    actions = play(load(path, output="deterministic_mean"), Noise(VECTOR, UNBOUNDED))
    assert bits(actions) == bits(play_with_torch(lambda seen: seen[:, :2] * 2, Noise()))


def test_images_reach_an_sb3_network_with_their_channels_first(tmp_path):
    small = {"features_extractor_kwargs": {"features_dim": 8}}
    model = save(
        tmp_path / "a.zip", make_env=lambda: Noise(IMAGE), policy="CnnPolicy", policy_kwargs=small
    )
    path = export_onnx(Deterministic(model.policy), tmp_path / "a.onnx", torch.zeros(1, 1, 36, 36))
    expected = play_with_sb3(model, model.get_env())
    np.testing.assert_allclose(play(load(path), Noise(IMAGE)), expected, atol=1e-5)


@pytest.mark.parametrize(("robot", "inputs", "outputs"), [("g1", 103, 29), ("go1", 48, 12)])
def test_published_robots_act_as_under_onnx_runtime(reference, robot, inputs, outputs):
    path = reference / "robots" / robot / "policy.onnx"
    agent = load(path)
    env = Noise(spaces.Box(-1, 1, (inputs,)), spaces.Box(-np.inf, np.inf, (outputs,)))
    actions = play(agent, env)
    import onnxruntime  # Only now, since loading an agent has turned its telemetry off.

    session = onnxruntime.InferenceSession(path)
    expected = play_with_torch(
        lambda seen: torch.tensor(session.run(None, {"obs": seen.numpy()})[0]), env
    )
    assert bits(actions) == bits(expected)
    assert not agent.notes


class Shaped(torch.nn.Module):
    def __init__(self, first):
        super().__init__()
        self.first, self.layers = (
            first,
            torch.nn.Sequential(torch.nn.Linear(5, 32), torch.nn.Tanh(), torch.nn.Linear(32, 2)),
        )

    def forward(self, observation):
        return self.layers(self.first(observation))


@torch.jit.script_if_tracing
def cautious(observation):
    if observation.max() > 1e9:
        observation = observation * 0
    return observation


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("first", "why_not"),
    [
        (lambda x: x, None),
        (lambda x: x - x.mean(), "a batch has other bits"),
        (lambda x: x.reshape(1, 5), "a batch raises"),
        (cautious, "it has branches"),
    ],
)
def test_a_batch_is_one_call_only_if_each_row_keeps_its_bits(tmp_path, caplog, first, why_not):
    agent = load(export_onnx(Shaped(first), tmp_path / "a.onnx"))
    env = checked(agent, Noise(VECTOR, UNBOUNDED))
    with caplog.at_level("INFO", "prt_ray"):
        batch = agent.batch_policy(9)
    assert why_not in caplog.text if why_not else not re.search("raises|branches", caplog.text)
    rows = np.stack([env.reset(seed=seed)[0] for seed in range(9)])
    rows[3] = 2e9
    assert bits(batch(rows)) == bits(map(agent.policy(), rows))
