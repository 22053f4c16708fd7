"""Agents for environments that have no bundled one. Speed does not need them to be good."""

import shutil
import warnings
from pathlib import Path

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize


def briefly_trained(env_id: str, folder: Path) -> Path:
    folder.mkdir(exist_ok=True)
    with warnings.catch_warnings(action="ignore"):
        env = VecNormalize(make_vec_env(env_id, 8, seed=0))
        model = PPO("MlpPolicy", env, n_steps=256, batch_size=256, seed=0, device="cpu")
        model.learn(2048).save(folder / "model.zip")
    env.save(folder / "vecnormalize.pkl")
    return folder


def exported(source: Path, folder: Path, kind: str) -> Path:
    """The actor of the SB3 agent in `source`, as "ONNX" or "TorchScript", with its normaliser."""
    folder.mkdir()
    shutil.copy(source / "vecnormalize.pkl", folder)
    with warnings.catch_warnings(action="ignore"):
        policy = PPO.load(source / "model.zip", device="cpu").policy
        actor = torch.nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net).eval()
        example = torch.zeros(1, policy.features_dim)
        if kind == "ONNX":
            torch.onnx.export(actor, (example,), folder / "model.onnx", dynamo=False)
        else:
            torch.jit.trace(actor, example).save(folder / "model.pt")
    return folder
