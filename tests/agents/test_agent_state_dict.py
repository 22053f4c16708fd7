"""Plain MLPs as trainers save them, and one network in all four formats."""

import argparse
import pickle
import re

import gymnasium as gym
import numpy as np
import pytest
import torch
from agent_kit import (
    CHOICE,
    TORQUES,
    UNBOUNDED,
    VECTOR,
    Deterministic,
    Marker,
    Noise,
    bits,
    checked,
    export_onnx,
    export_script,
    load,
    play,
    play_with_torch,
)
from stable_baselines3 import PPO
from support import loaded_setup
from torch import nn

from prt_ray import agents
from prt_ray.errors import BadInput
from prt_ray.rollout.loaded import Request
from prt_ray.rollout.plain import PlainLoop

RAW = {"normalize": False}


def mlp(activation, outputs=2, hidden=(7, 7)):
    sizes = [5, *hidden]
    pairs = [(nn.Linear(a, b), activation()) for a, b in zip(sizes, hidden, strict=False)]
    return nn.Sequential(*(layer for pair in pairs for layer in pair), nn.Linear(7, outputs))


def under(prefix, module):
    return {f"{prefix}.{name}": tensor for name, tensor in module.state_dict().items()}


def cleanrl_ppo():
    actor = mlp(nn.Tanh)
    saved = {"actor_logstd": torch.zeros(1, 2)} | under("critic", mlp(nn.Tanh, 1))
    args = {"activation": "tanh", "squash": False} | RAW
    return saved | under("actor_mean", actor), args, UNBOUNDED, actor


def cleanrl_dqn():
    values = mlp(nn.ReLU, 3)
    args = {"activation": "ReLU"} | RAW
    return under("_orig_mod.network", values), args, CHOICE, lambda seen: values(seen).argmax(1)


def cleanrl_td3():
    actor, low, high = mlp(nn.ReLU), torch.tensor(TORQUES.low), torch.tensor(TORQUES.high)
    scale, bias = (high - low) / 2, (high + low) / 2
    saved = {"action_scale": scale, "action_bias": bias} | under("fc1", actor[0])
    saved |= under("fc2", actor[2]) | under("fc_mu", actor[4])
    critic = under("fc1", nn.Linear(7, 7))

    def act(seen):
        return actor(seen).tanh() * scale + bias

    return (saved, critic, critic), {"activation": "relu"} | RAW, TORQUES, act


def rsl_rl(version):
    actor, mean, std = mlp(nn.ELU), torch.randn(1, 5), torch.rand(1, 5)
    statistics = {"_mean": mean, "_var": std**2, "_std": std, "count": torch.tensor(9)}
    others = {name: tensor * 2 for name, tensor in statistics.items()}
    model = {"std": torch.ones(2)} | under("actor", actor) | under("critic", mlp(nn.ELU, 1))
    saved = {
        2: {
            "model_state_dict": model,
            "critic_obs_norm_state_dict": others,
            "obs_norm_state_dict": statistics,
        },
        3: {
            "model_state_dict": model
            | {f"actor_obs_normalizer.{name}": tensor for name, tensor in statistics.items()}
            | {f"critic_obs_normalizer.{name}": tensor for name, tensor in others.items()}
        },
        4: {
            "actor_state_dict": {"distribution.std_param": torch.ones(2)}
            | {f"obs_normalizer.{name}": tensor for name, tensor in statistics.items()}
            | under("mlp", actor),
            "critic_state_dict": under("mlp", mlp(nn.ELU, 1)),
        },
    }[version]
    saved |= {
        "optimizer_state_dict": {"state": {0: {"exp_avg": torch.ones(3)}}},
        "infos": {"reward": np.float64(3), "args": argparse.Namespace(seed=1)},
    }
    args = {"activation": "elu", "squash": False}
    return saved, args, UNBOUNDED, lambda seen: actor((seen - mean) / (std + 0.01))


def skrl():
    actor, mean, variance = mlp(nn.ELU), torch.randn(5).double(), torch.rand(5).double()
    policy = {"log_std_parameter": torch.ones(2)} | under("net_container", actor[:4])
    policy |= under("policy_layer", actor[4]) | under("value_layer", nn.Linear(7, 1))
    scaler = {"running_mean": mean, "running_variance": variance, "current_count": torch.ones(())}
    saved = {"policy": policy, "value": policy, "state_preprocessor": scaler}

    def act(seen):
        return actor(((seen - mean.float()) / (variance.float().sqrt() + 1e-8)).clamp(-5, 5)).tanh()

    args = {"activation": "elu", "squash": True}
    return saved | {"value_preprocessor": scaler}, args, UNBOUNDED, act


def dsac(head="policy", outputs=4):
    """Its head gives the means and then the log deviations, unless those have their own network."""
    actor, low, high = mlp(nn.GELU, outputs), torch.tensor(TORQUES.low), torch.tensor(TORQUES.high)
    saved = {"log_alpha": torch.ones(())}
    for name in ("q1", "q2", "q1_target", "q2_target"):
        saved |= under(f"{name}.q", mlp(nn.GELU))
    for name, network in (("policy_target", mlp(nn.GELU, outputs)), ("policy", actor)):
        saved |= {f"{name}.act_high_lim": high, f"{name}.act_low_lim": low}
        saved |= under(f"{name}.{head}", network)
        saved |= under(f"{name}.log_std", mlp(nn.GELU)) if head == "mean" else {}

    def act(seen):
        return (high - low) / 2 * actor(seen)[:, :2].tanh() + (high + low) / 2

    return saved, {"activation": "gelu"} | RAW, TORQUES, act


def means_and_deviations():
    actor, args = mlp(nn.Tanh, 4), {"activation": "tanh", "squash": False, "gaussian": True}
    return actor.state_dict(), args | RAW, UNBOUNDED, lambda seen: actor(seen)[:, :2]


def dqn_with_layers_named_like_critics():
    values = mlp(nn.ReLU, 3)
    saved = under("q1", values[0]) | under("q2", values[2]) | under("q3", values[4])
    return saved, {"activation": "relu"} | RAW, CHOICE, lambda seen: values(seen).argmax(1)


def sorted_as_text():
    actor = mlp(nn.SiLU, hidden=[7] * 6)
    args = {"activation": "swish", "squash": False} | RAW
    return dict(sorted(actor.state_dict().items())), args, UNBOUNDED, actor


def chosen_layers():
    actor = mlp(nn.Tanh)
    saved = under("head", actor[4]) | under("other", mlp(nn.Tanh)) | under("body", actor[:4])
    args = {"activation": "tanh", "squash": False, "layers": "body,head"} | RAW
    return saved, args, UNBOUNDED, actor


LAYOUTS = {
    **{make.__name__: make for make in (cleanrl_ppo, cleanrl_dqn, cleanrl_td3, skrl)},
    **{f"rsl_rl {n}": lambda n=n: rsl_rl(n) for n in (2, 3, 4)},
    **{make.__name__: make for make in (sorted_as_text, chosen_layers, dsac)},
    **{make.__name__: make for make in (means_and_deviations, dqn_with_layers_named_like_critics)},
    "dsac with separate deviations": lambda: dsac("mean", 2),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_acts_as_its_library_does_alone_and_in_a_batch(layout, tmp_path):
    torch.manual_seed(0)
    saved, args, actions, network = LAYOUTS[layout]()
    torch.save(saved, tmp_path / "run.cleanrl_model")
    agent, env = load(tmp_path, **args), Noise(VECTOR, actions)
    expected = bits(play_with_torch(network, env))
    assert bits(play(agent, env)) == expected
    observations = [env.reset(seed=0)[0], *(env.step(None)[0] for _ in range(11))]
    assert bits(agent.batch_policy(12)(np.array(observations))) == expected
    assert any("defaults" in note for note in agent.notes) == ("normalize" not in args)


def test_nothing_is_guessed_and_the_settings_that_the_message_names_suffice(tmp_path):
    actor = mlp(nn.Tanh)
    torch.save(actor.state_dict(), tmp_path / "a.pt", _use_new_zipfile_serialization=False)
    args = {"activation": "tanh", "squash": True, "rescale": True, "normalize": False}
    for given in ({}, *({k: v for k, v in args.items() if k != left} for left in args)):
        with pytest.raises(BadInput) as refusal:
            checked(load(tmp_path, **given), Noise())
        assert set(re.findall(r"agent_args\.(\w+)", str(refusal.value))) == args.keys() - given
    low, high = TORQUES.low, TORQUES.high
    unit = np.array(play_with_torch(lambda seen: actor(seen).tanh(), Noise()))
    expected = low + (unit + 1) / 2 * (high - low)
    np.testing.assert_allclose(play(load(tmp_path, **args), Noise()), expected, atol=1e-6)


@pytest.mark.parametrize("name", ["stats.pkl", "stats.npz", "stats.json"])
def test_the_statistics_of_gymnasiums_wrapper_give_its_observations(name, tmp_path):
    env = gym.wrappers.NormalizeObservation(Noise())
    play_with_torch(lambda seen: seen, env)
    env.update_running_mean, moments = False, env.get_wrapper_attr("obs_rms")
    (tmp_path / "stats.pkl").write_bytes(pickle.dumps(moments))
    np.savez(tmp_path / "stats.npz", mean=moments.mean, var=moments.var)
    text = f'{{"mean": {moments.mean.tolist()}, "var": {moments.var.tolist()}}}'
    (tmp_path / "stats.json").write_text(text, "utf-8-sig")
    torch.save((actor := nn.Linear(5, 2)).state_dict(), tmp_path / "a.pt")
    for args, clip in (({}, np.inf), ({"clip_obs": 1}, 1)):
        agent = load(tmp_path / "a.pt", str(tmp_path / name), squash=False, **args)
        expected = play_with_torch(lambda seen, clip=clip: actor(seen.clamp(-clip, clip)), env)
        tolerance = 1e-6 if name == "stats.json" else 0  # JSON does not keep the dtype.
        actions = play(agent, Noise(VECTOR, UNBOUNDED))
        np.testing.assert_allclose(actions, expected, rtol=0, atol=tolerance)
        assert any("no clipping" in note for note in agent.notes) == (not args)


@pytest.mark.parametrize(
    ("make", "args", "message"),
    [
        (lambda: mlp(nn.Tanh), {}, "whole pickled object"),
        (lambda: under("memory_a.rnn", nn.LSTM(5, 7)), {}, "not a plain MLP.*weight_ih_l0"),
        (lambda: mlp(lambda: nn.LayerNorm(7)).state_dict(), {}, "not a plain MLP.*1.weight"),
        (lambda: under("a", mlp(nn.Tanh)) | under("b", mlp(nn.Tanh)), {}, "not form one chain"),
        (lambda: mlp(nn.Tanh).append(nn.Linear(2, 2)).state_dict(), {}, "numbered unevenly"),
        (lambda: under("critic", mlp(nn.Tanh)), {}, "no layers of an actor"),
        (lambda: {"weight": torch.full((2, 5), torch.nan)}, {}, "NaN"),
        (lambda: mlp(nn.Tanh).state_dict(), {"activation": "than"}, "Did you mean 'tanh'"),
        (lambda: mlp(nn.Tanh).state_dict(), {"activaton": "tanh"}, "Did you mean 'activation'"),
        (lambda: mlp(nn.Tanh).state_dict(), {"layers": ["9"]}, "no layer '9'"),
        (lambda: mlp(nn.Tanh, 4).state_dict(), {}, "log deviations.*agent_args.gaussian=true"),
        (lambda: cleanrl_td3()[0], {}, "Remove agent_args.squash"),
    ],
)
def test_what_is_no_plain_mlp_is_refused_with_the_cause(make, args, message, tmp_path):
    torch.save(make(), tmp_path / "a.pt")
    with pytest.raises(BadInput, match=message):
        checked(load(tmp_path, **{"activation": "tanh", "squash": False} | RAW | args), Noise())


def test_no_pickled_code_runs_even_with_trust(tmp_path):
    marker = Marker(tmp_path / "marker")
    torch.save(nn.Linear(5, 2).state_dict() | {"infos": marker}, tmp_path / "a.pt")
    with pytest.raises(BadInput, match="more than tensors"):
        load(tmp_path, trust=True)
    assert not marker.path.exists()


def test_one_network_gives_the_same_verdicts_on_cartpole_in_four_formats(tmp_path):
    bundled = agents.bundled("cartpole")
    policy, example = PPO.load(bundled / "model.zip").policy, torch.zeros(1, 4)
    export_onnx(Deterministic(policy), tmp_path / "a.onnx", example)
    export_script(Deterministic(policy), tmp_path / "a.pt", example)
    torch.save(policy.state_dict(), tmp_path / "a.pth")
    (tmp_path / "config.yml").write_text("agent_args: {activation: tanh}")
    # Wider than the subject's own box, so that many of the cases fail.
    cases = np.random.default_rng(0).uniform(-1, 1, (12, 4)) * [2, 1.5, 0.18, 1.5]
    results = []
    for path in (bundled / "model.zip", *(tmp_path / n for n in ("a.onnx", "a.pt", "a.pth"))):
        normaliser = str(bundled / "vecnormalize.pkl")
        loop = PlainLoop(loaded_setup("cartpole", agent=str(path), vecnormalize=normaliser))
        outcomes = [loop.play(Request(None, case, max_steps=60)) for case in cases.tolist()]
        results.append([(outcome.verdict, outcome.steps) for outcome in outcomes])
    assert results[1:] == [results[0]] * 3
    assert {verdict for verdict, _ in results[0]} == {"pass", "fail"}


def test_normalize_must_agree_with_the_files(tmp_path):
    saved, args, actions, _ = rsl_rl(3)
    torch.save(saved, tmp_path / "own.pt")
    checked(load(tmp_path / "own.pt", normalize=True, **args), Noise(VECTOR, actions))
    assert "turn off" in load(tmp_path / "own.pt", normalize=False, **args).notes[0]
    path = export_onnx(nn.Linear(5, 2), tmp_path / "a.onnx")
    with pytest.raises(BadInput, match="has no normaliser"):
        checked(load(path, normalize=True), Noise())
    np.savez(tmp_path / "s.npz", mean=np.zeros(5), var=np.ones(5))
    with pytest.raises(BadInput, match="has a normaliser"):
        load(path, str(tmp_path / "s.npz"), normalize=False)
