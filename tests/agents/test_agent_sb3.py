"""Checkpoints saved by real SB3 act as they do under SB3's own `load`."""

import pickle
import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from agent_kit import (
    CHOICE,
    IMAGE,
    TORQUES,
    VECTOR,
    Noise,
    bits,
    checked,
    load,
    play,
    play_with_sb3,
    save,
    save_normalised,
    save_on,
    with_settings,
    with_weights,
)
from gymnasium import spaces
from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from support import loaded_setup
from torch import nn

from prt_ray import agents
from prt_ray.agents import exact
from prt_ray.errors import BadInput

MIXED = spaces.Dict([("z", VECTOR), ("a", spaces.Box(0, 1, (2,))), ("k", CHOICE), ("i", IMAGE)])
SMALL = {"net_arch": [20, 7]}
SMALL_CNN = {"features_extractor_kwargs": {"features_dim": 8}}


def case(name, algorithm, observations=VECTOR, actions=TORQUES, **settings):
    return pytest.param(algorithm, partial(Noise, observations, actions), settings, id=name)


MLPS = [
    case("PPO", PPO),
    case("PPO discrete", PPO, actions=CHOICE),
    case("PPO gSDE", PPO, use_sde=True, policy_kwargs={"squash_output": True, "full_std": False}),
    case(
        "PPO ELU", PPO, policy_kwargs={"activation_fn": nn.ELU, "net_arch": {"pi": [37], "vf": []}}
    ),
    case("PPO multi", PPO, spaces.MultiDiscrete([2, 5]), spaces.MultiDiscrete([3, 4])),
    case("PPO binary", PPO, spaces.MultiBinary(4), spaces.MultiBinary(3)),
    case("PPO grid", PPO, spaces.Box(0, 1, (2, 3)), spaces.Box(-1, 1, (1,))),
    case("PPO flat image", PPO, spaces.Box(0, 255, (5, 4, 3), np.uint8)),
    case("PPO partial", PPO, policy_kwargs={"activation_fn": partial(nn.LeakyReLU, 0.2)}),
    case("A2C", A2C, spaces.Discrete(6), CHOICE),
    case("TRPO", TRPO, policy_kwargs={"activation_fn": nn.PReLU}),
    case("SAC", SAC, policy_kwargs=SMALL | {"n_critics": 3, "share_features_extractor": True}),
    case("SAC gSDE", SAC, use_sde=True, policy_kwargs=dict(SMALL)),
    case("TQC", TQC, policy_kwargs={"net_arch": {"pi": [16], "qf": [8]}}),
    case("CrossQ", CrossQ, policy_kwargs=dict(SMALL)),
    case("TD3", TD3, policy_kwargs=dict(SMALL)),
    case("DDPG", DDPG, policy_kwargs=dict(SMALL)),
    case("DQN", DQN, actions=CHOICE),
    case("QR-DQN", QRDQN, actions=CHOICE),
    case("ARS", ARS),
    case("ARS linear", ARS, actions=CHOICE, policy="LinearPolicy"),
]
OTHERS = [
    case(
        "RecurrentPPO", RecurrentPPO, policy="MlpLstmPolicy", policy_kwargs={"lstm_hidden_size": 8}
    ),
    case("PPO CNN", PPO, IMAGE, policy="CnnPolicy", policy_kwargs=dict(SMALL_CNN)),
    case(
        "A2C unshared CNN",
        A2C,
        IMAGE,
        policy="CnnPolicy",
        policy_kwargs=SMALL_CNN | {"share_features_extractor": False},
    ),
    case("SAC CNN", SAC, IMAGE, policy="CnnPolicy", policy_kwargs=SMALL_CNN | SMALL),
    case("PPO dict", PPO, MIXED, policy="MultiInputPolicy"),
]


@pytest.mark.parametrize(("algorithm", "make_env", "settings"), MLPS + OTHERS)
def test_acts_as_sb3_does_alone_and_at_every_batch_size(
    algorithm, make_env, settings, tmp_path, request, recwarn
):
    save(tmp_path / "a.zip", algorithm, make_env, **settings)
    expected = play_with_sb3(algorithm.load(tmp_path / "a.zip"), DummyVecEnv([make_env]))
    recwarn.clear()
    agent = load(tmp_path / "a")
    assert bits(play(agent, make_env())) == bits(expected)
    assert agent.description == request.node.callspec.id.split()[0]
    assert not recwarn
    assert not agent.notes
    batch = agent.batch_policy(19)
    assert (batch is None) == any(request.node.callspec.id == other.id for other in OTHERS)
    if batch:
        env = make_env()
        observations = np.stack([env.reset(seed=seed)[0] for seed in range(19)])
        expected = bits(map(agent.policy(), observations))
        for count in range(1, 20):
            assert bits(batch(observations[-count:])) == expected[-count:]


def test_a_form_that_changes_a_bit_is_not_used(monkeypatch):
    layer = nn.Linear(64, 2).requires_grad_(False)
    monkeypatch.setattr(exact, "_forms", lambda *_: [lambda rows: layer(rows) * (1 + 2e-7)])
    (chosen,) = exact.batched([layer], 64, 4)
    rows = torch.randn(4, 1, 64)
    assert torch.equal(chosen(rows), torch.stack([layer(row.clone()) for row in rows]))


def test_logits_that_round_to_a_tie_are_decided_as_sb3_does(tmp_path):
    save(tmp_path / "a.zip", make_env=partial(Noise, VECTOR, CHOICE))
    tie = {"action_net.weight": torch.zeros(3, 64), "action_net.bias": torch.tensor([0, 1e-9, -1])}
    data = with_weights((tmp_path / "a.zip").read_bytes(), lambda weights: weights | tie)
    agent = agents.load({"model.zip": data})
    assert agent.policy()(np.zeros(5)) == agent.batch_policy(1)(np.zeros((1, 5)))[0] == 0


@pytest.mark.parametrize(
    ("algorithm", "make_env", "settings"),
    [
        case("on-policy", PPO, normalise={"clip_obs": 0.7, "epsilon": 0.01}),
        case("off-policy", SAC, policy_kwargs=dict(SMALL)),
        case("rewards only", PPO, normalise={"norm_obs": False}),
        case("keys", PPO, MIXED, policy="MultiInputPolicy", normalise={"norm_obs_keys": ["z"]}),
        case(
            "image",
            PPO,
            spaces.Box(0, 255, (1, 36, 36), np.uint8),
            policy="CnnPolicy",
            policy_kwargs=SMALL_CNN | {"normalize_images": False},
        ),
    ],
)
def test_normalises_as_vecnormalize_does(algorithm, make_env, settings, tmp_path):
    model = save_normalised(tmp_path / "a.zip", tmp_path / "s.pkl", algorithm, make_env, **settings)
    model.get_vec_normalize_env().training = False
    expected = play_with_sb3(algorithm.load(tmp_path / "a.zip"), model.get_env())
    assert bits(play(load(tmp_path), make_env())) == bits(expected)


@pytest.mark.parametrize("net_arch", [[9, {"pi": [6], "vf": [4]}], [9, 6]])
def test_layers_that_old_sb3_shared_between_actor_and_critic(net_arch, tmp_path):
    save(tmp_path / "a.zip", policy_kwargs={"net_arch": [9, 6]})
    second = "policy_net.0" if isinstance(net_arch[1], dict) else "shared_net.2"

    def as_of_old(weights):
        return {
            name.replace("policy_net.0", "shared_net.0").replace("policy_net.2", second): value
            for name, value in weights.items()
            if "mlp_extractor.value_net" not in name
        }

    data = with_weights((tmp_path / "a.zip").read_bytes(), as_of_old)
    data = with_settings(data, policy_kwargs={"net_arch": net_arch, "sde_net_arch": None})
    old = agents.load({"model.zip": data})
    assert bits(play(old, Noise())) == bits(play(load(tmp_path), Noise()))


def test_a_cnn_from_before_the_extractor_had_three_names(tmp_path):
    make_env = partial(Noise, IMAGE)
    save(tmp_path / "a.zip", PPO, make_env, "CnnPolicy", policy_kwargs=dict(SMALL_CNN))
    data = with_weights(
        (tmp_path / "a.zip").read_bytes(),
        lambda weights: {k: v for k, v in weights.items() if not k.startswith(("pi_", "vf_"))},
    )
    old = agents.load({"model.zip": data})
    assert bits(play(old, make_env())) == bits(play(load(tmp_path), make_env()))


def test_what_only_another_machine_can_unpickle_is_not_needed(tmp_path):
    save(tmp_path / "a.zip")
    data = with_settings(
        (tmp_path / "a.zip").read_bytes(),
        tensorboard_log=b"cpathlib\nWindowsPath\n(VC:/logs\ntR.",
        lr_schedule=b"bytecode of another Python",
        policy_kwargs=b"(dVoptimizer_class\ncnot_installed\nOptimiser\nsVdevice\nVcuda\ns.",
    )
    foreign = agents.load({"model.zip": data})
    assert bits(play(foreign, Noise())) == bits(play(load(tmp_path), Noise()))


def own_code():
    class Doubler(BaseFeaturesExtractor):
        def __init__(self, space):
            super().__init__(space, 5)

        def forward(self, observations):
            return 2 * observations

    class Contrary(ActorCriticPolicy):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)

        def _predict(self, observation, deterministic=False):
            return -super()._predict(observation, deterministic)

    return {
        "Doubler": {"policy_kwargs": {"features_extractor_class": Doubler}},
        "Contrary": {"policy": Contrary},
        "activation_fn": {"policy_kwargs": {"activation_fn": lambda: nn.LeakyReLU(0.3)}},
    }


@pytest.mark.parametrize("name", own_code())
def test_own_code_runs_only_with_trust(name, tmp_path):
    model = save(tmp_path / "a.zip", **own_code()[name])
    with pytest.raises(BadInput, match=f"{name}.*--set trust_agent=true") as refusal:
        load(tmp_path)
    assert str(pickle.loads(pickle.dumps(refusal.value))) == str(refusal.value)
    agent = load(tmp_path, trust=True)
    assert bits(play(agent, Noise())) == bits(play_with_sb3(model, DummyVecEnv([Noise])))
    assert (agent.batch_policy(2) is None) == (name != "activation_fn")


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (Noise(spaces.Box(0, 1, (4,))), r"\(5,\); got: Box of shape \(4,\).*TimeFeatureWrapper"),
        (Noise(spaces.Box(0, 1, (1,))), "frame_stack: 5"),
        (Noise(VECTOR, spaces.Box(-1, 1, (2,))), "action bounds"),
        (Noise(VECTOR, CHOICE), r"got: Discrete\(3\)"),
    ],
)
def test_a_misfit_names_its_likely_cause(env, message, tmp_path):
    save(tmp_path / "a.zip")
    with pytest.raises(BadInput, match=message):
        load(tmp_path).check(env)


def sloppy(space, change):
    """An environment whose observations are not quite what its space declares."""
    return gym.wrappers.TransformObservation(Noise(space), change, space)


@pytest.mark.parametrize(
    ("space", "change", "settings"),
    [
        (spaces.Box(-9, 9, (5,)), lambda x: np.float64(x) / 3 + 999, {"normalise": {}}),
        (spaces.Box(-9, 9, (5,), np.int32), lambda x: x / 2, {}),
        (spaces.Box(-9, 9, (5,)), lambda x: x.tolist(), {"normalise": {}}),
        (spaces.Box(-9, 9, (1,)), lambda x: x.item(), {}),
        (spaces.Dict(a=VECTOR), lambda x: x | {"extra": 1}, {"policy": "MultiInputPolicy"}),
    ],
    ids=["float64", "fractions", "list", "number", "extra key"],
)
def test_observations_take_the_form_of_their_space(space, change, settings, tmp_path):
    model = save(tmp_path / "a.zip", make_env=partial(sloppy, space, change), **settings)
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
        normaliser.save(tmp_path / "vecnormalize.pkl")
    expected = bits(play_with_sb3(model, model.get_env()))
    assert bits(play(load(tmp_path), sloppy(space, change))) == expected


def test_a_stored_run_keeps_its_uncast_observations_and_its_arrays_as_actions(tmp_path):
    space = spaces.Box(-9, 9, (5,), np.int32)
    model = save(tmp_path / "a.zip", make_env=partial(Noise, space))
    stored = agents.load(agents.gather(tmp_path, None), behave_as="0.1.0")
    checked(stored, Noise(space))
    seen = np.full(5, 0.5)
    assert bits([stored.policy()(seen)]) == bits([model.predict(seen, deterministic=True)[0]])
    save(tmp_path / "a.zip", make_env=partial(Noise, VECTOR, CHOICE))
    for behave_as, kind in (("0.1.0", np.ndarray), (None, np.int64)):
        agent = agents.load(agents.gather(tmp_path, None), behave_as=behave_as)
        assert type(play(agent, Noise(VECTOR, CHOICE))[0]) is kind


def notes_of(agent, env):
    checked(agent, env)
    return " ".join(agent.notes)


def test_a_normalising_wrapper_in_training_gets_a_note_whose_advice_works(tmp_path):
    env = gym.wrappers.NormalizeObservation(Noise())
    model = save(tmp_path / "a.zip", make_env=lambda: env)
    assert "NormalizeObservation may have normalised" in notes_of(load(tmp_path), Noise())
    env.update_running_mean = False
    (tmp_path / "stats").write_bytes(pickle.dumps(env.get_wrapper_attr("obs_rms")))
    agent = load(tmp_path, str(tmp_path / "stats"))
    assert bits(play(agent, Noise())) == bits(play_with_sb3(model, model.get_env()))


def test_a_last_observation_out_of_bounds_gets_a_note(tmp_path):
    make_env = partial(Noise, spaces.Box(7, 8, (5,)))
    save(tmp_path / "a.zip", SAC, make_env, normalise={}, policy_kwargs=dict(SMALL))
    assert "may have been normalised" in notes_of(load(tmp_path), make_env())


def test_a_normaliser_that_disagrees_with_the_zip_gets_a_note(tmp_path):
    save_normalised(tmp_path / "needy/a.zip", tmp_path / "own.pkl")
    save(tmp_path / "plain/a.zip")
    VecNormalize(DummyVecEnv([Noise])).save(tmp_path / "new.pkl")
    for folder, normaliser, words in [
        ("needy", "none", "is played without a normaliser"),
        ("needy", tmp_path / "new.pkl", "never seen an observation"),
        ("plain", tmp_path / "own.pkl", "trained without VecNormalize"),
    ]:
        assert words in notes_of(load(tmp_path / folder, str(normaliser)), Noise())


@pytest.mark.parametrize(
    ("trained", "played", "is_noted"), [(4, 200, True), (4, 4, False), (4, 3, False)]
)
def test_episodes_that_were_cut_off_in_training_get_a_note(trained, played, is_noted, tmp_path):
    env = Monitor(gym.make("Pendulum-v1", max_episode_steps=trained))
    PPO("MlpPolicy", env, n_steps=16, batch_size=16, n_epochs=1).learn(16).save(tmp_path / "a.zip")
    notes = notes_of(load(tmp_path), gym.make("Pendulum-v1", max_episode_steps=played))
    assert (f"max_steps={trained}" in notes) == is_noted


@pytest.mark.parametrize("stack", [None, "below", "above"])
def test_clipped_names_the_entries_of_a_raw_observation(stack, tmp_path):
    below = DummyVecEnv([Noise])
    normaliser = VecNormalize(VecFrameStack(below, 2) if stack == "below" else below)
    save_on(VecFrameStack(normaliser, 2) if stack == "above" else normaliser, tmp_path / "a.zip")
    normaliser.save(tmp_path / "vecnormalize.pkl")
    (tmp_path / "config.yml").write_text("frame_stack: 2" if stack else "")
    observation = np.array([0, 999, 0, -999, 0.0])
    assert load(tmp_path).clipped(observation) == ["observation[1]", "observation[3]"]
    assert load(tmp_path, "none").clipped(observation) == []


def test_a_module_of_the_agents_own_can_be_included_as_the_message_advises(tmp_path):
    (source := tmp_path / "own_layers.py").write_text(
        "from torch.nn import ELU\nclass Own(ELU): ..."
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        settings = {"activation_fn": __import__("own_layers").Own}
        save(tmp_path / "a.zip", make_env=partial(gym.make, "CartPole-v1"), policy_kwargs=settings)
    del sys.modules["own_layers"]
    campaign = {"agent": str(tmp_path / "a.zip"), "trust_agent": True}
    with pytest.raises(BadInput, match=r"own_layers.*include="):
        loaded_setup("cartpole", **campaign)
    assert loaded_setup("cartpole", include=[str(source)], **campaign).agent.description == "PPO"
