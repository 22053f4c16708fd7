"""Make a checkpoint from `train_agent.py` the bundled agent, keeping only what acting needs.

python scripts/export_agent.py humanoid checkpoints/rl_model_4194304_steps.zip
"""

import argparse
import io
import json
import pickle
import zipfile
from pathlib import Path

import torch
from stable_baselines3 import PPO

from prt_ray import agents
from prt_ray.agents.files import NORMALISER, SB3_MODEL

# Enough for `PPO.load`, and for prt-ray to see the algorithm and that it needs its normaliser.
SETTINGS = [
    "policy_class",
    "policy_kwargs",
    "observation_space",
    "action_space",
    "use_sde",
    "n_envs",
    "n_epochs",
    "num_timesteps",
    "_last_original_obs",
]


def without_critic(model: PPO) -> None:
    """SB3 insists on a critic and an optimiser, so leave it the smallest of each."""
    actor = {k: v for k, v in model.policy.state_dict().items() if "value_net" not in k}
    widths = [layer.out_features for layer in model.policy.mlp_extractor.policy_net[::2]]
    model.policy_kwargs["net_arch"] = {"pi": widths, "vf": []}
    model._setup_model()
    model.policy.load_state_dict(actor, strict=False)
    torch.nn.init.zeros_(model.policy.value_net.weight)


def without_host_details(model: PPO) -> bytes:
    saved, slim = io.BytesIO(), io.BytesIO()
    model.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(slim, "w") as target:
        kept = ["policy.pth", "policy.optimizer.pth", "_stable_baselines3_version"]
        members = {name: source.read(name) for name in kept}
        data = json.loads(source.read("data"))
        settings = {name: data[name] for name in SETTINGS}
        for name, value in settings.items():
            if isinstance(value, dict) and ":serialized:" in value:
                # The rest is a description for people, with memory addresses in it.
                settings[name] = {":serialized:": value[":serialized:"]}
        members["data"] = json.dumps(settings, indent=1).encode()
        for name, content in members.items():
            target.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return slim.getvalue()


def export(checkpoint: Path, folder: Path) -> None:
    files = agents.gather(checkpoint, None)
    model = PPO.load(io.BytesIO(files[SB3_MODEL]), device="cpu")
    without_critic(model)
    model._last_original_obs = model._last_original_obs[:1]
    normaliser = pickle.loads(files[NORMALISER])
    normaliser.old_obs = normaliser.old_reward = None
    normaliser.training = False
    normaliser.class_attributes = normaliser.returns = None  # Pickling expects to remove these.
    folder.mkdir(parents=True, exist_ok=True)
    (folder / SB3_MODEL).write_bytes(without_host_details(model))
    normaliser.save(folder / NORMALISER)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agent", choices=["humanoid", "cartpole", "lunar-lander", "mountain-car"])
    parser.add_argument("checkpoint", type=Path)
    arguments = parser.parse_args()
    export(arguments.checkpoint, Path(agents.__file__).with_name("bundled") / arguments.agent)
