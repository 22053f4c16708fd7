"""Which files `gather` picks, and when it will not choose."""

import shutil
from functools import partial

import gymnasium as gym
import pytest
from agent_kit import linear_onnx, pack, save, save_normalised
from stable_baselines3 import SAC

from prt_ray import agents
from prt_ray.errors import BadInput

ZOO = "{policy: MlpPolicy, n_timesteps: 9"


@pytest.fixture(scope="module")
def stock(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stock")
    off_policy = {"algorithm": SAC, "make_env": partial(gym.make, "MountainCarContinuous-v0")}
    save_normalised(folder / "needy.zip", folder / "own.pkl")
    save_normalised(folder / "sac.zip", folder / "sacs.pkl", **off_policy)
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
