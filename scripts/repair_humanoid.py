"""Fine-tune a Humanoid run's agent on the run's failures.

python scripts/repair_humanoid.py runs/first repaired
"""

import argparse
from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import prt_ray

ENVS, ORDINARY_ENVS, STEPS = 32, 10, 512
CRITIC_ROUNDS, ROUNDS = 5, 25
SHORT_EPISODE = 200
"""The falls come early, and short episodes give many more starts to learn from."""
ANCHOR = 0.1

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("run", type=Path)
parser.add_argument("out", type=Path, help="a new folder for the agent")
parser.add_argument("--control", action="store_true", help="uniform starts in place of failures")
parser.add_argument("--seed", type=int, default=0)
given = parser.parse_args()
given.out.mkdir()
torch.set_num_threads(1)


class Turned(gym.Wrapper):
    """Turns the walking robot now and then, so that it learns to hold its heading.

    Fine-tuning otherwise lets the heading drift, until the robot falls late in an episode.
    """

    def step(self, action: np.ndarray) -> tuple:
        data, random = self.unwrapped.data, self.np_random
        if data.time > 2 and random.random() < 1 / 150:
            half = random.uniform(-0.4, 0.4) / 2
            turn = np.array([np.cos(half), 0, 0, np.sin(half)])
            mujoco.mju_mulQuat(data.qpos[3:7], turn, data.qpos[3:7].copy())
            mujoco.mju_rotVecQuat(data.qvel[:3], data.qvel[:3].copy(), turn)
        return self.env.step(action)


def make_env(index: int) -> gym.Env:
    if index < ORDINARY_ENVS:  # The run's own episodes may be cut short.
        return Turned(gym.make("Humanoid-v4"))
    if given.control:
        return gym.make("Humanoid-v4", SHORT_EPISODE, reset_noise_scale=0.033)
    return gym.wrappers.TimeLimit(prt_ray.training_env(given.run, share=1), SHORT_EPISODE)


agent = given.run / "inputs" / "agent"
envs = DummyVecEnv([lambda index=index: make_env(index) for index in range(ENVS)])
envs = VecNormalize.load(agent / "vecnormalize.pkl", envs)
envs.training = False  # The actor was trained on these statistics.

# The bundled agent is saved without its critic, so its actor goes into a new model.
old = PPO.load(agent / "model.zip").policy.requires_grad_(False)
sizes = {"n_steps": STEPS, "batch_size": 4096, "policy_kwargs": {"net_arch": [128, 128]}}
model = PPO("MlpPolicy", envs, **sizes, seed=given.seed)
actor = {name: weights for name, weights in old.state_dict().items() if "value_net" not in name}
model.policy.load_state_dict(actor, strict=False)


def keep_old_gait(*_: object) -> None:
    """A pull towards the old actor in ordinary episodes, where it was already good."""
    # While PPO trains, its buffer holds one environment's steps after another's.
    ordinary = torch.as_tensor(model.rollout_buffer.observations[: ORDINARY_ENVS * STEPS])
    seen = ordinary[torch.randint(len(ordinary), (1024,))]
    before, now = (policy.get_distribution(seen).distribution for policy in (old, model.policy))
    (ANCHOR * torch.distributions.kl_divergence(before, now).sum(1).mean()).backward()


def learn(rates: np.ndarray) -> None:
    for rate in rates.tolist():
        model.lr_schedule = lambda _, rate=rate: rate
        model.learn(ENVS * STEPS, reset_num_timesteps=False)
        print(f"{model.num_timesteps:,} steps", flush=True)


# An untrained critic would mislead the actor, so it learns alone at first.
for name, weights in model.policy.named_parameters():
    weights.requires_grad = name not in actor
learn(np.full(CRITIC_ROUNDS, 1e-3))
model.policy.requires_grad_(True)
model.policy.optimizer.register_step_pre_hook(keep_old_gait)
learn(np.linspace(2e-4, 2e-5, ROUNDS))

model.save(given.out / "model.zip")
envs.save(given.out / "vecnormalize.pkl")
