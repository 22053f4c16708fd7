"""Small environments, and checkpoints that real SB3 saves from them."""

import base64
import io
import json
import os
import pickle
import tarfile
import warnings
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnx
import torch
from gymnasium import spaces
from sb3_contrib import ARS, QRDQN, TRPO, RecurrentPPO
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from prt_ray import agents

VECTOR = spaces.Box(-5, 9, (5,), np.float64)
TORQUES = spaces.Box(np.float32([-2, -0.1]), np.float32([3, 0.1]))
UNBOUNDED = spaces.Box(-np.inf, np.inf, (2,))
CHOICE = spaces.Discrete(3)
IMAGE = spaces.Box(0, 255, (36, 36, 1), np.uint8)


class Noise(gym.Env):
    """Observes seeded noise, whatever the agent does."""

    def __init__(self, observations=VECTOR, actions=TORQUES):
        self.observation_space = pickle.loads(pickle.dumps(observations))
        self.action_space = actions

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed or 0)
        self.steps = 0
        return self.observation_space.sample(), {}

    def step(self, action):
        self.steps += 1
        return self.observation_space.sample(), 1.0, False, self.steps >= 30, {}


def save(path, algorithm=PPO, make_env=Noise, policy="MlpPolicy", normalise=None, **settings):
    """Saves a model that has seen its environment, with random weights in place of training."""
    env = DummyVecEnv([make_env])
    if normalise is not None:
        env = VecNormalize(env, **normalise)
    return save_on(env, path, algorithm, policy, **settings)


def save_on(env, path, algorithm=PPO, policy="MlpPolicy", **settings):
    if algorithm in (PPO, RecurrentPPO, TRPO):
        settings |= {"n_steps": 8, "batch_size": 8}
    off_policy = algorithm not in (PPO, RecurrentPPO, TRPO, A2C, ARS)
    if off_policy:
        settings |= {"buffer_size": 50}
    if algorithm is QRDQN:
        settings.setdefault("policy_kwargs", {"n_quantiles": 21})
    env.reset()
    for _ in range(20):
        env.step(np.array([env.action_space.sample()]))
    model = algorithm(policy, env, seed=0, device="cpu", **settings)
    model.learn(10 if off_policy else 0)
    with torch.no_grad():
        for parameter in model.policy.parameters():
            parameter.add_(torch.randn_like(parameter) * 0.5 / parameter.shape[-1] ** 0.5)
    path.parent.mkdir(parents=True, exist_ok=True)
    model.save(path)
    return model


def save_normalised(path, normaliser, algorithm=PPO, make_env=Noise, **settings):
    model = save(path, algorithm, make_env, **{"normalise": {}} | settings)
    normaliser.parent.mkdir(parents=True, exist_ok=True)
    model.get_vec_normalize_env().save(normaliser)
    return model


def rllib_checkpoints(folder):
    """`folder`, with what rllib/record.py recorded unpacked in it."""
    with tarfile.open(Path(__file__).with_name("rllib") / "checkpoints.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def load(path, vecnormalize=None, trust=False, **agent_args):
    return agents.load(agents.gather(path, vecnormalize, agent_args), trust)


def checked(agent, env):
    """The environment as the agent sees it."""
    env = agent.wrap(env)
    agent.check(env)
    return env


def play(agent, env, steps=12, seed=0):
    """The actions of one episode, cut short."""
    env = checked(agent, env)
    policy, actions = agent.policy(), []
    observation, _ = env.reset(seed=seed)
    for _ in range(steps):
        actions.append(policy(observation))
        observation, *_ = env.step(actions[-1])
    return actions


def play_with_sb3(model, env, steps=12, seed=0):
    env.seed(seed)
    observation, memory, actions = env.reset(), None, []
    for _ in range(steps):
        action, memory = model.predict(observation, memory, deterministic=True)
        actions.append(action[0])
        observation, *_ = env.step(action)
    return actions


def bits(actions):
    return [(a.dtype, a.shape, a.tobytes()) for a in map(np.asarray, actions)]


def members(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def pack(files, compression=zipfile.ZIP_STORED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", compression) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def with_settings(data, **changes):
    """A checkpoint with other settings. Bytes are stored as a pickle."""
    files = members(data)
    for name, value in changes.items():
        if isinstance(value, bytes):
            changes[name] = {":serialized:": base64.b64encode(value).decode()}
    return pack(files | {"data": json.dumps(json.loads(files["data"]) | changes)})


def with_weights(data, change):
    files, buffer = members(data), io.BytesIO()
    torch.save(change(torch.load(io.BytesIO(files["policy.pth"]))), buffer)
    return pack(files | {"policy.pth": buffer.getvalue()})


class Marker:
    """Unpickling it makes a folder."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def onnx_model(nodes, constants, input_shape):
    graph = onnx.helper.make_graph(
        nodes,
        "policy",
        [onnx.helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, input_shape)],
        [onnx.helper.make_tensor_value_info("y", onnx.TensorProto.FLOAT, None)],
        [onnx.numpy_helper.from_array(value, name) for name, value in constants.items()],
    )
    opsets = [onnx.helper.make_opsetid("", 17)]
    return onnx.helper.make_model(graph, opset_imports=opsets, ir_version=8).SerializeToString()


def linear_onnx(weight, batch=("batch",)):
    product = onnx.helper.make_node("MatMul", ["x", "w"], ["y"])
    return onnx_model([product], {"w": np.float32(weight)}, [*batch, len(weight)])


class Recurrent(torch.nn.Module):
    """An LSTM actor with its state as inputs and outputs, as Isaac Lab exports it to ONNX."""

    def __init__(self, inputs=5, outputs=2):
        super().__init__()
        self.rnn, self.head = torch.nn.LSTM(inputs, 6), torch.nn.Linear(6, outputs)

    def forward(self, observation, hidden, cell):
        features, (hidden, cell) = self.rnn(observation.unsqueeze(0), (hidden, cell))
        return self.head(features.squeeze(0)), hidden, cell


class Remembering(torch.nn.Module):
    """The same actor with its state inside, as Isaac Lab exports it to TorchScript."""

    def __init__(self, actor):
        super().__init__()
        self.actor = actor
        self.register_buffer("hidden", torch.zeros(1, 1, 6))
        self.register_buffer("cell", torch.zeros(1, 1, 6))

    def forward(self, observation):
        action, hidden, cell = self.actor(observation, self.hidden, self.cell)
        self.hidden[:] = hidden
        self.cell[:] = cell
        return action

    @torch.jit.export
    def reset(self):
        self.hidden[:] = 0.0
        self.cell[:] = 0.0


class Deterministic(torch.nn.Module):
    """An SB3 policy or actor, made ready for export as SB3's manual does it."""

    def __init__(self, policy):
        super().__init__()
        self.policy = policy

    def forward(self, observation):
        return self.policy(observation, deterministic=True)


def export_onnx(module, path, *inputs, **options):
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(module, inputs or (torch.zeros(1, 5),), path, dynamo=False, **options)
    return path


def export_script(module, path, example=None):
    """It is traced if there is an example, and else scripted."""
    with warnings.catch_warnings(action="ignore"):
        if example is None:
            torch.jit.script(module).save(path)
        else:
            torch.jit.trace(module, example, check_trace=False).save(path)
    return path


@torch.no_grad()
def play_with_torch(network, env, steps=12):
    """The network's own outputs, for an environment that ignores its actions."""
    observations = [env.reset(seed=0)[0], *(env.step(None)[0] for _ in range(steps - 1))]
    return [network(torch.tensor(seen).float()[None])[0].numpy() for seen in observations]
