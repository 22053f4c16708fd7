"""Train one of the bundled agents, saving checkpoints as it goes.

python scripts/train_agent.py humanoid /tmp/checkpoints
"""

import argparse
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch
from gymnasium.envs.box2d import lunar_lander
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize


class StartAnywhere(gym.Wrapper):
    """Starts the car all over its test domain. From rest, exploration seldom finds the flag."""

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        _, info = self.env.reset(**kwargs)
        state = self.np_random.uniform([-1, -0.05], [0, 0.05])
        self.set_wrapper_attr("state", state)
        return state.astype("float32"), info


class PushHardStopSoon(gym.Wrapper):
    """Pushes the lander as hard as its test domain does, and cuts its stay on the ground short.

    A step on the ground takes ten times as long to simulate, and teaches little.
    """

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        lunar_lander.INITIAL_RANDOM = 1500.0
        self._steps_on_ground = 0
        return self.env.reset(**kwargs)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._steps_on_ground += observation[6:].any()
        return observation, reward, terminated, truncated or self._steps_on_ground > 25, info


@dataclass(frozen=True)
class Recipe:
    env_id: str
    envs: int
    steps: int
    save_every: int
    ppo: dict[str, Any] = field(default_factory=dict)
    wrapper: type[gym.Wrapper] | None = None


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
    "cartpole": Recipe(
        "CartPole-v1",
        envs=16,
        steps=81_920,
        save_every=2048,
        ppo={"n_steps": 128, "batch_size": 256, "learning_rate": 1e-3},
    ),
    "lunar-lander": Recipe(
        "LunarLanderContinuous-v3",
        envs=32,
        steps=786_432,
        save_every=32_768,
        ppo={
            "n_steps": 256,
            "batch_size": 512,
            "n_epochs": 6,
            "learning_rate": 1e-3,
            "gamma": 0.995,
            "gae_lambda": 0.98,
        },
        wrapper=PushHardStopSoon,
    ),
    "mountain-car": Recipe(
        "MountainCarContinuous-v0",
        envs=32,
        steps=163_840,
        save_every=4096,
        ppo={"n_steps": 128, "batch_size": 512, "n_epochs": 4, "gamma": 0.999},
        wrapper=StartAnywhere,
    ),
}


def train(recipe: Recipe, folder: Path) -> None:
    torch.set_num_threads(1)
    env = VecNormalize(
        make_vec_env(recipe.env_id, n_envs=recipe.envs, seed=0, wrapper_class=recipe.wrapper)
    )
    model = PPO("MlpPolicy", env, seed=0, verbose=1, device="cpu", **recipe.ppo)
    saver = CheckpointCallback(
        recipe.save_every // recipe.envs, str(folder), save_vecnormalize=True
    )
    model.learn(recipe.steps, callback=saver)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agent", choices=RECIPES)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    train(RECIPES[arguments.agent], arguments.folder)
