"""Fine-tune a Humanoid run's agent on the run's failures.

python repair_humanoid.py runs/first repaired
"""

import argparse
from pathlib import Path

import gymnasium as gym
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import prt_ray

ENVS, STEPS_PER_ROUND = 32, 32 * 512
CRITIC_ROUNDS, ROUNDS = 5, 25
SHORT_EPISODE = 200
"""The falls come early, and short episodes give many more starts to learn from."""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("run", type=Path)
parser.add_argument("out", type=Path, help="a new folder for the agent")
parser.add_argument("--control", action="store_true", help="uniform starts in place of failures")
parser.add_argument("--seed", type=int, default=0)
given = parser.parse_args()
given.out.mkdir()
torch.set_num_threads(1)


def make_env(index: int) -> gym.Env:
    if index % 2:  # Without whole episodes, the agent forgets how to keep going.
        return gym.make("Humanoid-v4")
    if given.control:
        return gym.make("Humanoid-v4", SHORT_EPISODE, reset_noise_scale=0.033)
    return gym.wrappers.TimeLimit(prt_ray.training_env(given.run, share=1), SHORT_EPISODE)


agent = given.run / "inputs" / "agent"
envs = DummyVecEnv([lambda index=index: make_env(index) for index in range(ENVS)])
envs = VecNormalize.load(agent / "vecnormalize.pkl", envs)
envs.training = False  # The actor was trained on these statistics.

# The bundled agent is saved without its critic, so the actor goes into a new model.
sizes = {"n_steps": STEPS_PER_ROUND // ENVS, "batch_size": 4096}
model = PPO("MlpPolicy", envs, **sizes, policy_kwargs={"net_arch": [128, 128]}, seed=given.seed)
saved = PPO.load(agent / "model.zip").policy.state_dict()
actor = {name: weights for name, weights in saved.items() if "value_net" not in name}
model.policy.load_state_dict(actor, strict=False)

# An untrained critic would mislead the actor, so it learns alone at first.
for rounds, rate, trains_actor in ((CRITIC_ROUNDS, 1e-3, False), (ROUNDS, 1e-4, True)):
    for name, weights in model.policy.named_parameters():
        weights.requires_grad = trains_actor or name not in actor
    model.lr_schedule = lambda _, rate=rate: rate
    for _ in range(rounds):
        model.learn(STEPS_PER_ROUND, reset_num_timesteps=False)
        print(f"{model.num_timesteps:,} steps", flush=True)

model.save(given.out / "model.zip")
envs.save(given.out / "vecnormalize.pkl")
