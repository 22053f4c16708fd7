"""Small environments, and checkpoints that real SB3 saves from them."""

import base64
import io
import json
import os
import pickle
import zipfile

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


def load(path, vecnormalize=None, trust=False):
    return agents.load(agents.gather(path, vecnormalize), trust)


def play(agent, env, steps=12, seed=0):
    """The actions of one episode, cut short."""
    env = agent.wrap(env)
    agent.check(env)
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
