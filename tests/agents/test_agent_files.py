"""Which files `gather` picks, and when it will not choose."""

import gzip
import io
import pickle
import shutil
import tarfile
from functools import partial

import gymnasium as gym
import pytest
import torch
from agent_kit import (
    Noise,
    bits,
    linear_onnx,
    load,
    members,
    pack,
    play,
    play_with_sb3,
    save,
    save_normalised,
    with_weights,
)
from stable_baselines3 import SAC
from stable_baselines3.common.policies import ActorCriticPolicy

from prt_ray import agents, limits
from prt_ray.errors import BadInput

ZOO = "{policy: MlpPolicy, n_timesteps: 9"


@pytest.fixture(scope="module")
def stock(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stock")
    small = {"net_arch": [4]}
    make_env = partial(gym.make, "MountainCarContinuous-v0")
    off_policy = {"algorithm": SAC, "make_env": make_env, "policy_kwargs": dict(small)}
    save_normalised(folder / "needy.zip", folder / "own.pkl")
    save_normalised(folder / "sac.zip", folder / "sacs.pkl", **off_policy)
    save_normalised(folder / "sac64.zip", folder / "sac64s.pkl", SAC, policy_kwargs=dict(small))
    save(folder / "plain.zip")
    save(folder / "plainsac.zip", **off_policy)
    (folder / "net.onnx").write_bytes(linear_onnx([[1.0]]))
    return {path.stem: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def lay_out(stock, tmp_path):
    """Writes each path with the stock file of that name, or else with that text."""

    def write(layout):
        for name, content in layout.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(stock.get(content, content.encode()))
        return tmp_path

    return write


STEPS = {
    "rl_model_10_steps.zip": "needy",
    "rl_model_100_steps.zip": "needy",
    "rl_model_vecnormalize_10_steps.pkl": "own",
    "rl_model_vecnormalize_1000_steps.pkl": "sacs",
}
ZOO_RUN = {
    "run/E-v0.zip": "needy",
    "run/best_model.zip": "needy",
    "run/E-v0/config.yml": ZOO + ", normalize: true}",
    "run/E-v0/vecnormalize.pkl": "own",
}


@pytest.mark.parametrize(
    ("layout", "path", "normaliser"),
    [
        ({"a.zip": "needy", "anything.pkl": "own", "replay_buffer.pkl": "junk"}, "a", "own"),
        ({"a.zip": "needy", "a_norm.pkl": "own", "b_norm.pkl": "sacs"}, "a.zip", "own"),
        (
            {"best_model.zip": "needy", "final_model.zip": "needy", "vecnorm_final.pkl": "own"},
            "best_model.zip",
            "own",
        ),
        (STEPS, "rl_model_10_steps.zip", "own"),
        (ZOO_RUN, ".", "own"),
        (ZOO_RUN, "run/E-v0", "own"),
        (ZOO_RUN, "run/best_model.zip", "own"),
        ({"a.zip": "sac", "vecnormalize.pkl": "sacs"}, ".", "sacs"),
        ({"a.zip": "plain", "vecnormalize.pkl": "own"}, ".", None),
        ({"a.zip": "plainsac", "b.zip": "sac", "b_vecnormalize.pkl": "sacs"}, "a.zip", None),
        ({"a.zip": "plainsac", "a/config.yml": ZOO + "}", "vecnormalize.pkl": "sacs"}, ".", None),
        ({"a.zip": "needy", "config.yml": "normalize: dict(norm_obs=False)"}, ".", None),
        ({"model.onnx": "net", "vecnormalize.pkl": "own"}, ".", "own"),
        ({"a.zip": "needy", "stats.bin": "own"}, ".", "own"),
        ({"a.zip": "needy", "x.pkl": "own", "x.pkl.bak": "sacs", "._x.pkl": "own"}, ".", "own"),
        ({"b/a.zip": "plainsac", "vecnormalize.pkl": "sacs", "vecnorm.pkl": "junk"}, "b", None),
        (
            {"renamed.zip": "sac", "E-v0/config.yml": ZOO + ", normalize: 1}", "E-v0/x": "sacs"},
            ".",
            "sacs",
        ),
    ],
)
def test_finds_the_agents_own_normaliser(layout, path, normaliser, lay_out, stock):
    files = agents.gather(lay_out(layout) / path, None)
    assert files.get("vecnormalize.pkl") == stock.get(normaliser)


@pytest.mark.parametrize(
    ("layout", "path", "message"),
    [
        ({}, "a.zip", "does not exist"),
        ({"notes.txt": "text"}, ".", "holds no SB3 zip"),
        ({"a.zip": "text"}, ".", "a.zip.*cannot be read|cannot be read.*zip"),
        ({"a.zip": "plain", "b.zip": "plain"}, ".", "several agents.*a.zip.*b.zip"),
        ({"a.zip": "needy"}, ".", "--vecnormalize none"),
        ({"a.zip": "sac", "config.yml": "normalize: true"}, ".", "--vecnormalize none"),
        ({"a.zip": "needy", "x.pkl": "own", "y.pkl": "own"}, ".", "Several.*x.pkl.*y.pkl"),
        ({"a.zip": "needy", "vecnormalize.pkl": "junk"}, ".", "vecnormalize.pkl cannot be read"),
        (STEPS, "rl_model_100_steps.zip", "other checkpoints.*1000_steps"),
        ({"a.zip": "plainsac", "vecnormalize.pkl": "sacs"}, ".", "may be another's"),
        ({"model.zip": "plainsac", "vecnormalize.pkl": "sacs"}, ".", "may be another's"),
        ({"a.onnx": "net", "vecnormalize.pkl": "own"}, ".", "may be another's"),
        ({"a.zip": "sac64"}, ".", "was trained with a VecNormalize"),
        ({"best/a.zip": "needy", "x.pkl": "own"}, ".", "may be its own.*x.pkl"),
        ({"best/a.zip": "sac", "x.pkl": "sacs"}, ".", "may need the normaliser.*x.pkl"),
        (ZOO_RUN | {"run/a.onnx": "net"}, "run/a.onnx", "may need the normaliser.*E-v0"),
    ],
)
def test_refuses_rather_than_guesses(layout, path, message, lay_out):
    with pytest.raises(BadInput, match=message):
        agents.gather(lay_out(layout) / path, None)


def test_the_users_choice_wins(lay_out, stock):
    folder = lay_out({"a/a.zip": "needy", "a/vecnormalize.pkl": "sacs", "b/x": "own"})
    assert agents.gather(folder / "a", "none") == {"model.zip": stock["needy"]}
    assert agents.gather(folder / "a", str(folder / "b/x"))["vecnormalize.pkl"] == stock["own"]


def test_a_packed_zoo_folder_and_a_copy_of_the_result_give_the_same_files(lay_out):
    folder = lay_out(ZOO_RUN)
    files = agents.gather(folder / "run", None)
    assert files.keys() == {"model.zip", "vecnormalize.pkl", "config.yml", "args.yml"}
    (folder / "packed.zip").write_bytes(pack({n: (folder / n).read_bytes() for n in ZOO_RUN}))
    assert agents.gather(folder / "packed.zip", None) == files
    shutil.rmtree(folder / "run")
    for name, content in files.items():
        (folder / name).write_bytes(content)
    assert agents.gather(folder, None) == files


def tar(files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def prefixed(prefix, files):
    return {prefix + name: content for name, content in files.items()}


REWRAPPED = {
    "renamed": lambda model, stats: {"a.ckpt": model, "s.pkl": stats},
    "unzipped": lambda model, stats: prefixed("a/", members(model)) | {"s.pkl": stats},
    "zipped on macOS": lambda model, stats: {
        "a.zip": pack(prefixed("a/", members(model)) | {"__MACOSX/a/._data": b"junk"}),
        "s.pkl": stats,
    },
    "zipped twice": lambda model, stats: {"a.zip.zip": pack({"a.zip": model}), "s.pkl": stats},
    "gzipped": lambda model, stats: {"a.zip.gz": gzip.compress(model), "s.pkl": stats},
    "tarred": lambda model, stats: {"a.tar.gz": tar({"./a/a.zip": model, "./a/s.pkl": stats})},
    "normaliser added": lambda model, stats: {
        "a.zip": pack(members(model) | {"vec_normalize.pkl": stats})
    },
    "compiled": lambda model, stats: {
        "a.zip": with_weights(model, partial(prefixed, "_orig_mod.")),
        "s.pkl": stats,
    },
    "data parallel": lambda model, stats: {
        "a.zip": with_weights(
            model, lambda w: {k.replace("extractor.", "extractor.module."): w[k] for k in w}
        ),
        "s.pkl": stats,
    },
    "from the hub": lambda model, stats: (
        {"ppo-E-v0.zip": model, "vec_normalize.pkl": stats} | prefixed("ppo-E-v0/", members(model))
    ),
}


@pytest.mark.parametrize("how", REWRAPPED)
def test_a_rewrapped_checkpoint_acts_as_the_original(how, stock, tmp_path):
    original = agents.load({"model.zip": stock["needy"], "vecnormalize.pkl": stock["own"]})
    files = REWRAPPED[how](stock["needy"], stock["own"])
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    for path in (tmp_path, tmp_path / next(iter(files)).partition("/")[0]):
        assert bits(play(load(path), Noise())) == bits(play(original, Noise()))


@pytest.mark.parametrize("bomb", [gzip.compress, lambda data: tar({"a": data})])
def test_an_archive_that_unpacks_past_the_limit_is_refused(bomb, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_CHECKPOINT_BYTES", limits.MIB)
    (tmp_path / "a.gz").write_bytes(bomb(bytes(2 * limits.MIB)))
    with pytest.raises(BadInput, match="over the limit"):
        agents.gather(tmp_path / "a.gz", None)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.zip", pack({"data": "{}", "_stable_baselines3_version": "2"}), "SBX.*ONNX.*callable"),
        ("a.zip", pack({"data": "{}", "parameter_list": "[]"}), "Stable Baselines 2"),
        ("a.zip", b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("a.onnx", b"\n<!DOCTYPE html>", "web page"),
        ("a.pt2", pack({"a/archive_format": "pt2"}), "torch.export"),
        ("a.keras", pack({"model.weights.h5": ""}), "Keras"),
        ("a.safetensors", b'\x08\0\0\0\0\0\0\0{"a":{}}', "safetensors"),
        ("rllib_checkpoint.json", b"{}", "RLlib"),
    ],
)
def test_a_foreign_format_is_named_with_the_way_in(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(BadInput, match=message):
            agents.gather(path, None)


def test_a_file_that_is_no_agent_is_named(stock, tmp_path):
    for name, content, message in [
        ("a.py", b"def act(): ...", "a.py:act"),
        ("a.pkl", stock["own"], "is a normaliser"),
        ("a.pkl", pickle.dumps([1]), "Python pickle.*callable"),
        ("a.txt", b"text", "not an SB3 zip"),
        ("a.pt", b"", "empty"),
        ("a.zip", stock["plain"][:999], "cannot be read.*download it again"),
    ]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(BadInput, match=message):
            agents.gather(tmp_path / name, None)


def test_a_policy_without_its_model_is_named_with_advice_that_works(tmp_path):
    model = save(tmp_path / "a.zip")
    torch.save(model.policy.mlp_extractor, tmp_path / "pickled.pt")
    model.policy.save(tmp_path / "policy.zip")
    for name in ("pickled.pt", "policy.zip"):
        with pytest.raises(BadInput, match=r"policy without its model.*policy\.predict"):
            agents.gather(tmp_path / name, None)
    policy = ActorCriticPolicy.load(tmp_path / "policy.zip")
    agent = agents.FunctionAgent(lambda seen: policy.predict(seen, deterministic=True)[0])
    assert bits(play(agent, Noise())) == bits(play_with_sb3(model, model.get_env()))


def test_agent_args_stay_with_the_agent_and_override_its_config(lay_out):
    folder = lay_out({"a.onnx": "net", "config.yml": "agent_args: {rescale: false, output: y}"})
    files = agents.gather(folder, None, {"rescale": True})
    assert files["config.yml"].split() == b"agent_args: rescale: true output: y".split()


@pytest.mark.parametrize(
    ("text", "is_taken"),
    [("frame_stack: 2", True), ("{frame_stack: {value: 2}, _wandb: {}}", False), ("{", False)],
)
def test_a_config_under_another_spelling_counts_only_if_it_is_ours(text, is_taken, lay_out):
    files = agents.gather(lay_out({"a.zip": "plain", "config.yaml": text}), None)
    assert ("config.yml" in files) == is_taken
