"""Makes checkpoints.tar.xz: small checkpoints that RLlib wrote, and the episodes that it played.

RLlib pins another Gymnasium, so this runs in a virtual environment of its own, with `ray[rllib]`
and torch. It starts a Ray, so give it no network but loopback.

Usage: python record.py FOLDER
"""

import sys
import tarfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import ray
from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
from ray.rllib.algorithms.sac import SACConfig
from ray.rllib.connectors.env_to_module import FlattenObservations, MeanStdFilter
from ray.rllib.connectors.env_to_module.prev_actions_prev_rewards import PrevActionsPrevRewards
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.env.multi_agent_env import make_multi_agent

STEPS = 40


class OwnModule(DefaultPPOTorchRLModule):
    pass


class Blank(gym.Env):
    """It has the spaces that the contract suite of all agents uses."""

    observation_space = gym.spaces.Box(-5, 9, (5,), np.float64)
    action_space = gym.spaces.Box(np.float32([-2, -0.1]), np.float32([3, 0.1]))

    def __init__(self, config=None):
        pass

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 0.0, True, False, {}


def small(config, env, connector=None, runners=0, env_config=None, **model):
    connectors = {"env_to_module_connector": lambda env, spaces, device: connector()}
    return (
        config.environment(env, env_config=env_config or {})
        .env_runners(num_env_runners=runners, **(connectors if connector else {}))
        .rl_module(model_config=DefaultModelConfig(**{"fcnet_hiddens": [8, 6], **model}))
        .reporting(min_time_s_per_iteration=0, min_sample_timesteps_per_iteration=250)
        .debugging(seed=0)
    )


def ppo(*args, **kwargs):
    config = PPOConfig().training(train_batch_size_per_learner=256, num_epochs=2, lr=0.01)
    return small(config, *args, **kwargs)


def off_policy(config, *args, training=None, **kwargs):
    config = config.training(
        num_steps_sampled_before_learning_starts=200, train_batch_size_per_learner=16
    )
    return small(config.training(**training or {}), *args, fusionnet_hiddens=[4], **kwargs)


def unclipped():
    return MeanStdFilter(clip_by_value=1.5, de_mean_to_zero=False)


def several_agents():
    ray.tune.register_env("two", lambda _: make_multi_agent("CartPole-v1")({"num_agents": 2}))
    config = ppo("two")
    return config.multi_agent(policies={"p0", "p1"}, policy_mapping_fn=lambda i, *_, **__: f"p{i}")


PLAYED = {
    "ppo-hopper-filter": lambda: ppo("Hopper-v5", MeanStdFilter, env_config={"frame_skip": 2}),
    "ppo-pendulum-remote": lambda: ppo(
        "Pendulum-v1", MeanStdFilter, runners=1, free_log_std=True, vf_share_layers=False
    ).env_runners(create_local_env_runner=False),
    "ppo-pendulum-unnormalised": lambda: ppo(
        "Pendulum-v1",
        unclipped,
        fcnet_activation="swish",
        fcnet_use_layernorm=True,
        head_fcnet_hiddens=[5],
    ).environment(normalize_actions=False),
    "ppo-cartpole": lambda: ppo("CartPole-v1"),
    "ppo-blackjack": lambda: ppo("Blackjack-v1", lambda: [FlattenObservations(), MeanStdFilter()]),
    "ppo-pendulum-lstm": lambda: ppo("Pendulum-v1", use_lstm=True, lstm_cell_size=4),
    "sac-pendulum": lambda: off_policy(SACConfig(), "Pendulum-v1", fcnet_activation="relu"),
    "dqn-acrobot": lambda: off_policy(
        DQNConfig(), "Acrobot-v1", MeanStdFilter, head_fcnet_hiddens=[12]
    ),
    "dqn-acrobot-atoms": lambda: off_policy(DQNConfig(), "Acrobot-v1", training={"num_atoms": 5}),
    "dqn-acrobot-plain": lambda: off_policy(DQNConfig(), "Acrobot-v1", training={"dueling": False}),
}
OTHERS = {
    "contract": lambda: ppo(Blank, MeanStdFilter),
    "own-module": lambda: ppo("CartPole-v1").rl_module(rl_module_spec=RLModuleSpec(OwnModule)),
    "other-connector": lambda: ppo(
        "CartPole-v1",
        lambda: [PrevActionsPrevRewards(n_prev_actions=1), FlattenObservations()],
    ),
    "several-agents": several_agents,
}


class Noting(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.seen, self.done = [], []

    def reset(self, *, seed=None, options=None):
        self.observation, info = self.env.reset(seed=len(self.seen))
        return self.observation, info

    def step(self, action):
        self.seen.append(self.observation)
        self.done.append(action)
        self.observation, *rest = self.env.step(action)
        # An agent with so little training would choose one action all through a real episode.
        if isinstance(self.observation, np.ndarray) and np.ndim(action) == 0:
            self.observation = self.np_random.normal(0, 3, self.observation.shape).astype("f4")
        return self.observation, *rest


def played(config, checkpoint):
    """What an env runner that is restored from the checkpoint sees and does, without exploring."""
    env_id = config.env
    ray.tune.register_env("noting", lambda args: Noting(gym.make(env_id, **args)))
    config = config.copy(copy_frozen=False).environment("noting")
    config.env_runners(num_env_runners=0, create_local_env_runner=True)
    algorithm = config.build_algo()
    runner = algorithm.env_runner
    runner.module.restore_from_path(checkpoint / "learner_group/learner/rl_module/default_policy")
    (pipeline,) = checkpoint.glob("**/env_to_module_connector")
    runner._env_to_module.restore_from_path(pipeline)
    for connector in runner._env_to_module.connectors:
        connector._update_stats = False
    runner.sample(num_timesteps=STEPS, explore=False, force_reset=True)
    seen, done = (runner.env.unwrapped.get_attr(name)[0] for name in ("seen", "done"))
    algorithm.stop()
    return {"observations": np.array(seen), "actions": np.array(done)}


def anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    ray.init(address="local", include_dashboard=False, num_cpus=2)
    for name in PLAYED | OTHERS:
        config = (PLAYED | OTHERS)[name]()
        if not (folder / name).exists():
            algorithm = config.build_algo()
            algorithm.train()
            algorithm.train()
            algorithm.save(str(folder / name))
            algorithm.stop()
        if name in PLAYED:
            np.savez(folder / f"{name}.npz", **played(config, folder / name))
    with tarfile.open(Path(__file__).with_name("checkpoints.tar.xz"), "w:xz") as archive:
        for path in sorted(folder.iterdir()):
            archive.add(path, path.name, filter=anonymous)
