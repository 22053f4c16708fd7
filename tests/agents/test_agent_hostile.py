"""Damaged and hostile files are loaded or refused, and none of their code runs."""

import base64
import contextlib
import json
import pickle
import zipfile

import numpy as np
import pytest
import torch
from agent_kit import (
    Marker,
    Noise,
    linear_onnx,
    load,
    members,
    pack,
    save_normalised,
    with_settings,
    with_weights,
)
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st

from prt_ray import agents, limits
from prt_ray.errors import BadInput

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    small = {"net_arch": [4], "activation_fn": torch.nn.ReLU}
    save_normalised(folder / "a.zip", folder / "vecnormalize.pkl", policy_kwargs=small)
    (folder / "config.yml").write_text(
        "normalize: true\nframe_stack: 1\nenv_wrapper: [gym.Monitor]"
    )
    return agents.gather(folder, None)


def hiding_places(files, marker):
    payload, model = pickle.dumps(marker), files["model.zip"]
    for name in json.loads(members(model)["data"]):
        yield {"model.zip": with_settings(model, **{name: payload})}
    for name in members(model):
        yield {"model.zip": pack(members(model) | {name: payload})}
    yield {"model.zip": with_weights(model, lambda weights: weights | {"log_std": marker})}
    for name in ("activation_fn", "optimizer_class", "net_arch"):
        yield {"model.zip": with_settings(model, policy_kwargs=pickle.dumps({name: marker}))}
    space = spaces.Box(0, 1, (5,))
    space.low = np.array([marker] * 5)
    yield {"model.zip": with_settings(model, observation_space=pickle.dumps(space))}
    yield {"vecnormalize.pkl": payload}
    for name in ("obs_rms", "ret_rms", "clip_obs"):
        normaliser = pickle.loads(files["vecnormalize.pkl"])
        vars(normaliser).update({"class_attributes": None, "returns": None, name: marker})
        yield {"vecnormalize.pkl": pickle.dumps(normaliser)}
    yield {"config.yml": f"x: !!python/object/apply:os.mkdir ['{marker.path}']".encode()}
    yield {"config.yml": f"normalize: __import__('os').mkdir('{marker.path}')".encode()}
    yield {"config.yml": f"env_wrapper: {{os.mkdir: {{path: '{marker.path}'}}}}".encode()}


def test_no_pickle_writes_its_marker(files, tmp_path):
    marker = Marker(tmp_path / "marker")
    for change in hiding_places(files, marker):
        for name, content in (files | change).items():
            (tmp_path / name).write_bytes(content)
        with contextlib.suppress(BadInput):
            load(tmp_path).wrap(Noise())
        assert not marker.path.exists()
    pickle.loads(pickle.dumps(marker))
    assert marker.path.exists()


def damage(draw, content):
    spot = st.integers(0, len(content) - 1)
    if draw(st.booleans()):
        return content[: draw(spot)]
    damaged = bytearray(content)
    for position, byte in draw(
        st.lists(st.tuples(spot, st.integers(0, 255)), min_size=1, max_size=4)
    ):
        damaged[position] = byte
    return bytes(damaged)


def assert_acts_or_is_refused(files):
    try:
        agent = agents.load(files)
        env = agent.wrap(Noise())
        agent.check(env)
    except BadInput as refusal:
        assert "\n" not in str(refusal)
    else:
        assert agent.policy()(env.reset()[0]).shape == (2,)


@pytest.mark.parametrize("name", ["model.zip", "vecnormalize.pkl", "config.yml"])
@seeded
@given(st.data())
def test_a_damaged_file(files, name, data):
    assert_acts_or_is_refused(files | {name: damage(data.draw, files[name])})


@pytest.mark.parametrize("name", ["data", "policy.pth"])
@seeded
@given(st.data())
def test_a_damaged_member_under_a_valid_checksum(files, name, data):
    inside = members(files["model.zip"])
    model = pack(inside | {name: damage(data.draw, inside[name])})
    assert_acts_or_is_refused(files | {"model.zip": model})


@pytest.mark.parametrize(
    "name", ["policy_class", "policy_kwargs", "observation_space", "action_space"]
)
@seeded
@given(st.data())
def test_a_damaged_pickle(files, name, data):
    stored = json.loads(members(files["model.zip"])["data"])[name][":serialized:"]
    change = {name: damage(data.draw, base64.b64decode(stored))}
    assert_acts_or_is_refused(files | {"model.zip": with_settings(files["model.zip"], **change)})


@seeded
@given(st.data())
def test_a_damaged_onnx_file(data):
    assert_acts_or_is_refused({"model.onnx": damage(data.draw, linear_onnx(np.eye(5, 2)))})


@pytest.mark.parametrize(
    "change",
    [
        {"policy_kwargs": {"net_arch": [30_000, 30_000]}},
        {"policy_kwargs": {"net_arch": [1] * 100_000}},
        {"observation_space": pickle.dumps(spaces.Discrete(10**9))},
        {"observation_space": b"\x80\x04Nr\xff\xff\xff\x7f."},
        {"observation_space": b"\x80\x05\x96" + (2**36).to_bytes(8, "little") + b"."},
    ],
    ids=["wide", "deep", "space", "memo", "bytes"],
)
def test_a_huge_declared_size_is_refused(files, change):
    with pytest.raises(BadInput, match=r"declare|only \d+ remain"):
        agents.load({"model.zip": with_settings(files["model.zip"], **change)})


def test_a_huge_tensor_with_one_stored_value_is_refused(files):
    huge = {"log_std": torch.zeros(1).expand(10**10)}
    with pytest.raises(BadInput, match="over the limit"):
        agents.load({"model.zip": with_weights(files["model.zip"], lambda w: w | huge)})


@pytest.mark.parametrize("nested", [False, True])
def test_a_zip_bomb_is_refused(files, nested, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_CHECKPOINT_BYTES", limits.MIB)
    bomb = bytes(2 * limits.MIB)
    weights = pack({"archive/data/0": bomb}, zipfile.ZIP_DEFLATED) if nested else bomb
    model = pack(members(files["model.zip"]) | {"policy.pth": weights}, zipfile.ZIP_DEFLATED)
    with pytest.raises(BadInput, match="over the limit"):
        agents.load({"model.zip": model})


def test_diverged_weights_are_refused(files):
    diverged = {"action_net.bias": torch.full((2,), torch.nan)}
    with pytest.raises(BadInput, match="NaN"):
        agents.load({"model.zip": with_weights(files["model.zip"], lambda w: w | diverged)})
