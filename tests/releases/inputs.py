"""The user's files that the recorded runs are launched from. `write` puts them in this folder."""

import warnings
import zipfile
from pathlib import Path

SOURCE = """
from pathlib import Path

import numpy as np

from prt_ray import Categorical, Integer, Real, Subject


class WeakCar(Subject):
    env_id = "MountainCar-v0"
    domain = {
        "position": Real(-0.9, -0.1, prior="middle"),
        "engine": Categorical(["high", "medium", "low"], prior="low"),
        "load": Integer(0, 3),
    }

    def reset(self, env, case, seed):
        env.reset(seed=seed)
        forces = Path(__file__).with_name("forces.txt").read_text().split()
        force = float(forces[self.domain["engine"].choices.index(case["engine"])])
        env.unwrapped.force = force / (1 + case["load"] / 10)
        env.unwrapped.state = (case["position"], 0.0)
        return np.array(env.unwrapped.state, dtype=np.float32)

    def is_valid(self, case):
        return case["load"] < 3 or case["engine"] != "low"

    def failure(self, episode):
        return None if episode.terminated else "too slow"


def rock(observation):
    return 2 if observation[1] > 0 else 0


def coast(observation):
    return 2 if observation[1] > 0.002 else 1


def balance(observation):
    return int(3 * observation[2] + observation[3] > 0)


def limp(observation):
    return np.zeros(3 if len(observation) == 11 else 17)
"""
WORLDS = '''
import gymnasium as gym
import mujoco
import numpy as np
from gymnasium.envs.mujoco.hopper_v5 import HopperEnv

HAND = """<mujoco><worldbody><body name="goal" mocap="true"/>
<body name="hand" pos="0.4 0 0.4"><freejoint/><geom size="0.04"/></body></worldbody>
<equality><weld body1="goal" body2="hand"/></equality></mujoco>"""


class Windy(HopperEnv):
    def reset_model(self):
        first = super().reset_model()
        self.data.xfrc_applied[1, 0] = 150
        return first


class Own(HopperEnv):
    pass


class Welded(gym.Env):
    observation_space = gym.spaces.Box(-9, 9, (3,), float)
    action_space = gym.spaces.Box(-1, 1, (17,))

    def __init__(self):
        self.model = mujoco.MjModel.from_xml_string(HAND)
        self.data = mujoco.MjData(self.model)
        self.model.eq_data[0, 3:6] = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        mujoco.mj_resetData(self.model, self.data)
        self.data.mocap_pos[0] = self.data.qpos[:3] + self.np_random.uniform(-0.01, 0.01, 3)
        return self.data.qpos[:3].copy(), {}

    def step(self, action):
        mujoco.mj_step(self.model, self.data, 10)
        gap = np.linalg.norm(self.data.qpos[:3] - self.data.mocap_pos[0])
        return self.data.qpos[:3].copy(), -gap, bool(gap > 0.1), False, {}


for kind in (Windy, Own, Welded):
    gym.register(f"{kind.__name__}-v0", kind, max_episode_steps=30)


def fold(observation):
    return [0.12]
'''
STOOL = """<mujoco><default><geom margin="{margin}"/></default><worldbody>
<geom type="plane" size="0 0 1"/>
<body name="seat" pos="0 0 0.16"><freejoint/><geom type="box" size="0.2 0.1 0.05" mass="5"/>
<body pos="0 0 -0.15"><joint name="leg" type="slide" axis="0 0 1" damping="600"/>
<geom type="box" size="0.15 0.15 0.01" mass="1"/></body></body></worldbody>
<actuator><position joint="leg" kp="2000"/></actuator></mujoco>"""
ROBOT = """agent = "worlds.py:fold"
max_steps = 100
width = 0.001

[robot]
model = "{name}.xml"
substeps = 10
observation = [{{ term = "joint_positions", noise = 0.01 }}, "gravity"]
no_floor_contact = ["seat"]

[vary]
push = [0, 1]
observation_noise = [0, 1]
"""
VARY = """env = "Hopper-v5"
agent = "own.py:limp"
max_steps = 60

[vary]
mass = [0.8, 1.2]
friction = [0.5, 1.5]
push = [0, 1]
action_delay = [0, 2]
action_noise = [0, 0.5]
"""


def write():
    texts = {"own.py": SOURCE, "worlds.py": WORLDS, "vary.toml": VARY}
    texts["forces.txt"] = "0.0012 0.001 0.0007\n"
    for name, margin in (("stool", 0), ("padded", 0.001)):
        texts[f"{name}.xml"] = STOOL.format(margin=margin)
        texts[f"{name}.toml"] = ROBOT.format(name=name)
    for name, text in texts.items():
        Path(name).write_text(text)
    with warnings.catch_warnings(action="ignore"):
        write_networks()
        write_zoo_agents()


def write_networks():
    import torch
    from torch import nn

    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            self.lstm, self.head = nn.LSTM(11, 48), nn.Linear(48, 3)

        def forward(self, obs, h, c):
            out, (h, c) = self.lstm(obs[None], (h, c))
            return self.head(out[0]).tanh(), h, c

    torch.manual_seed(0)
    scores = nn.Linear(4, 2, bias=False)
    scores.weight.data = torch.tensor([[0, 0, 0, 0], [0.1, 0.5, 10, 2]])
    for name, network in (("scores", scores), ("softmax", nn.Sequential(scores, nn.Softmax(0)))):
        torch.jit.trace(network, torch.zeros(4)).save(f"{name}.pt")
        drop_source_locations(f"{name}.pt")
    plain = nn.Sequential(nn.Linear(11, 8), nn.Tanh(), nn.Linear(8, 3))
    torch.onnx.export(plain, (torch.zeros(1, 11),), "mlp.onnx", dynamo=False)
    torch.onnx.export(
        Recurrent(),
        (torch.zeros(1, 11), torch.zeros(1, 1, 48), torch.zeros(1, 1, 48)),
        "lstm.onnx",
        dynamo=False,
        do_constant_folding=False,
        input_names=["obs", "h_in", "c_in"],
        output_names=["action", "h_out", "c_out"],
    )


def drop_source_locations(path):
    with zipfile.ZipFile(path) as traced:
        kept = {name: traced.read(name) for name in traced.namelist() if "debug_pkl" not in name}
    with zipfile.ZipFile(path, "w") as bare:
        for name, content in kept.items():
            bare.writestr(name, content)


def write_zoo_agents():
    import gymnasium as gym
    import numpy as np
    from sb3_contrib.common.wrappers import TimeFeatureWrapper
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    small = {"policy_kwargs": {"net_arch": [4]}, "n_steps": 64, "n_epochs": 1, "seed": 0}
    timed = TimeFeatureWrapper(gym.wrappers.TimeLimit(gym.make("Hopper-v5"), 100))
    PPO("MlpPolicy", timed, **small).save("timed-agent/model.zip")
    Path("timed-agent/config.yml").write_text(
        "env_wrapper:\n- gymnasium.wrappers.TimeLimit: {max_episode_steps: 100}\n"
        "- sb3_contrib.common.wrappers.TimeFeatureWrapper\n"
    )

    ant = gym.make("Ant-v4", use_contact_forces=True, contact_force_range=(0, 0))
    env = VecNormalize(DummyVecEnv([lambda: ant]))
    Path("ant-agent/Ant-v3").mkdir(parents=True)
    PPO("MlpPolicy", env, **small).learn(64).save("ant-agent/Ant-v3.zip")
    assert not np.any(env.obs_rms.mean[27:])
    env.save("ant-agent/Ant-v3/vecnormalize.pkl")
    Path("ant-agent/Ant-v3/config.yml").write_text("normalize: true\n")
    Path("ant-agent/Ant-v3/args.yml").write_text("env: Ant-v3\n")
