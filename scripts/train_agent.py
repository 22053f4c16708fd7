"""Train one of the bundled agents, saving checkpoints as it goes.

    python scripts/train_agent.py humanoid /tmp/checkpoints
"""

import argparse
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize


@dataclass(frozen=True)
class Recipe:
    env_id: str
    envs: int
    steps: int
    save_every: int
    ppo: dict[str, Any] = field(default_factory=dict)


RECIPES = {
    "humanoid": Recipe(
        "Humanoid-v4",
        envs=32,
        steps=6_000_000,
        save_every=262_144,
        ppo={
            "n_steps": 512,
            "batch_size": 4096,
            "policy_kwargs": {"log_std_init": -1.5, "net_arch": [128, 128]},
        },
    ),
}


def train(recipe: Recipe, folder: Path) -> None:
    torch.set_num_threads(1)
    env = VecNormalize(make_vec_env(recipe.env_id, n_envs=recipe.envs, seed=0))
    model = PPO("MlpPolicy", env, seed=0, verbose=1, device="cpu", **recipe.ppo)
    saver = CheckpointCallback(recipe.save_every // recipe.envs, str(folder), save_vecnormalize=True)
    model.learn(recipe.steps, callback=saver)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agent", choices=RECIPES)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    train(RECIPES[arguments.agent], arguments.folder)
