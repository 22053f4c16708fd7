"""Train one of the bundled agents, saving checkpoints as it goes.

python scripts/train_agent.py humanoid /tmp/checkpoints
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.envs.box2d import lunar_lander
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

Teacher = Callable[[gym.Env, np.ndarray], np.ndarray]

LESSON_STEPS = 32_000
LESSON_UPDATES = 2_000


class StartAnywhere(gym.Wrapper):
    """Starts the car all over its test domain. From rest, exploration seldom finds the flag."""

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        _, info = self.env.reset(**kwargs)
        state = self.np_random.uniform([-1, -0.05], [0, 0.05])
        self.set_wrapper_attr("state", state)
        return state.astype("float32"), info


class PushHarder(gym.Wrapper):
    """Widens the lander's initial force from ±1000 to that of its test domain."""

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        lunar_lander.INITIAL_RANDOM = 1500.0
        return self.env.reset(**kwargs)


@dataclass(frozen=True)
class Recipe:
    env_id: str
    envs: int
    steps: int
    save_every: int
    ppo: dict[str, Any] = field(default_factory=dict)
    wrapper: type[gym.Wrapper] | None = None
    teacher: Teacher | None = None


RECIPES = {
    "humanoid": Recipe(
        "Humanoid-v4",
        envs=32,
        steps=4_194_304,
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
        steps=24_576,
        save_every=1024,
        ppo={"n_steps": 64, "batch_size": 256, "n_epochs": 4, "learning_rate": 5e-4},
    ),
    "lunar-lander": Recipe(
        "LunarLanderContinuous-v3",
        envs=16,
        steps=4096,
        save_every=4096,
        ppo={"n_steps": 256, "batch_size": 512, "policy_kwargs": {"log_std_init": -1.5}},
        wrapper=PushHarder,
        teacher=lunar_lander.heuristic,
    ),
    "mountain-car": Recipe(
        "MountainCarContinuous-v0",
        envs=32,
        steps=32_768,
        save_every=4096,
        ppo={"n_steps": 128, "batch_size": 512, "n_epochs": 4, "learning_rate": 5e-3},
        wrapper=StartAnywhere,
    ),
}


def imitate(model: PPO, env: VecNormalize, teacher: Teacher) -> None:
    """Fit the actor to a teacher. That takes seconds, where PPO alone takes many minutes."""
    random, single = np.random.default_rng(0), env.get_attr("unwrapped")[0]
    states, actions = [], []
    env.reset()
    for _ in range(LESSON_STEPS // env.num_envs):
        states.append(env.get_original_obs())
        actions.append(np.array([teacher(single, state) for state in states[-1]]))
        # Noise shows the teacher recovering from the mistakes that its pupil will make.
        env.step(actions[-1] + random.normal(0, 0.3, actions[-1].shape))
    inputs = torch.tensor(env.normalize_obs(np.concatenate(states)))
    targets = torch.tensor(np.concatenate(actions), dtype=torch.float32)
    optimiser = torch.optim.Adam(model.policy.parameters(), lr=3e-3)
    for batch in torch.randint(len(inputs), (LESSON_UPDATES, 256)):
        means = model.policy.get_distribution(inputs[batch]).mode()
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(means, targets[batch]).backward()
        optimiser.step()


def train(recipe: Recipe, folder: Path) -> None:
    torch.set_num_threads(1)
    env = VecNormalize(
        make_vec_env(recipe.env_id, n_envs=recipe.envs, seed=0, wrapper_class=recipe.wrapper)
    )
    model = PPO("MlpPolicy", env, seed=0, verbose=1, device="cpu", **recipe.ppo)
    if recipe.teacher:
        imitate(model, env, recipe.teacher)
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
