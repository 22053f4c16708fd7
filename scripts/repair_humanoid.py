"""Fine-tune a Humanoid run's agent on the run's failures.

python scripts/repair_humanoid.py runs/first repaired
"""

import argparse
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import prt_ray

ENVS, STEPS, CRITIC_ROUNDS, ROUNDS = 32, 512, 4, 25
SHORT_EPISODE = 150
"""The falls come early, and short episodes give many more starts to learn from."""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("run", type=Path)
parser.add_argument("out", type=Path, help="a new folder for the agent")
parser.add_argument("--control", action="store_true", help="uniform starts in place of failures")
parser.add_argument("--seed", type=int, default=0)
given = parser.parse_args()
given.out.mkdir()
torch.set_num_threads(1)
agent = given.run / "inputs" / "agent"


def make_env() -> gym.Env:
    if given.control:
        return gym.make("Humanoid-v4", SHORT_EPISODE, reset_noise_scale=0.033)
    return gym.wrappers.TimeLimit(prt_ray.training_env(given.run, share=0.9), SHORT_EPISODE)


def normalised(env: object, count: int) -> VecNormalize:
    envs = VecNormalize.load(agent / "vecnormalize.pkl", make_vec_env(env, count, given.seed))
    envs.training = False  # The actor was trained on these statistics.
    return envs


# The bundled agent is saved without its critic, so its actor goes into a new model.
old = PPO.load(agent / "model.zip").policy.requires_grad_(False)
sizes = {"n_steps": STEPS, "batch_size": 4096, "policy_kwargs": {"net_arch": [128, 128]}}
model = PPO("MlpPolicy", normalised(make_env, ENVS), **sizes, seed=given.seed)
actor = {name: weights for name, weights in old.state_dict().items() if "value_net" not in name}
model.policy.load_state_dict(actor, strict=False)

# Short episodes never show the steady walk, so the new actor would forget it and fall late.
walks = normalised("Humanoid-v4", 24)
seen = [walks.reset()]
for _ in range(1000):
    seen.append(walks.step(old.predict(seen[-1])[0])[0])
gait = torch.as_tensor(np.concatenate(seen[SHORT_EPISODE:]))
imitation = torch.optim.Adam(model.policy.parameters())


def keep_old_gait(rate: float) -> None:
    for share in np.linspace(1, 0, 200):
        imitation.param_groups[0]["lr"], states = (
            share * rate,
            gait[torch.randint(len(gait), (512,))],
        )
        before, now = (policy.get_distribution(states).mode() for policy in (old, model.policy))
        imitation.zero_grad()
        torch.nn.functional.mse_loss(now, before).backward()
        imitation.step()


def learn(rate: float) -> None:
    model.lr_schedule = lambda _: rate
    model.learn(ENVS * STEPS, reset_num_timesteps=False)
    print(f"{model.num_timesteps:,} steps", flush=True)


# An untrained critic would mislead the actor, so it learns alone at first.
for name, weights in model.policy.named_parameters():
    weights.requires_grad = name not in actor
for _ in range(CRITIC_ROUNDS):
    learn(1e-3)
model.policy.requires_grad_(True)
for rate in np.linspace(3e-4, 5e-5, ROUNDS).tolist():
    learn(rate)
    keep_old_gait(rate)

model.save(given.out / "model.zip")
model.get_vec_normalize_env().save(given.out / "vecnormalize.pkl")
