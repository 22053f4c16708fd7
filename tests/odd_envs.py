"""Environments and wrappers with habits that the guards have to find by trying."""

import gymnasium as gym
import numpy as np
from gymnasium.envs.classic_control import CartPoleEnv
from gymnasium.envs.mujoco.hopper_v5 import HopperEnv


def limp(observation):
    return np.zeros(3)


def balance(observation):
    return int(3 * observation[2] + observation[3] > 0)


class Windy(HopperEnv):
    def reset_model(self):
        first = super().reset_model()
        self.data.xfrc_applied[1, 0] = 200
        return first


class Settling(HopperEnv):
    def reset_model(self):
        super().reset_model()
        self.do_simulation(np.full(3, 0.3), 10)
        return self._get_obs()


class Homing(HopperEnv):
    """Its reward keeps the noise that it drew, which a case cannot replace."""

    def reset_model(self):
        positions = self.init_qpos + self.np_random.uniform(-0.01, 0.01, self.model.nq)
        velocities = self.init_qvel + self.np_random.uniform(-0.01, 0.01, self.model.nv)
        self.set_state(positions, velocities)
        self.home = positions[2]
        return self._get_obs()

    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward - abs(observation[1] - self.home), *rest


class Gusty(HopperEnv):
    """A gust is so rare that no short trial meets one."""

    def step(self, action):
        if self.np_random.random() < 1e-4:
            self.data.qvel[0] += 1
        return super().step(action)


class Tunable(CartPoleEnv):
    def __init__(self, pull=1.0, capped=1.0, unused=1.0, switch=0.0, late=0.0):
        super().__init__()
        self.gravity *= pull * min(capped, 1.0) * (2 if switch else 1)
        self._late, self._steps = late, 0

    def step(self, action):
        self._steps += 1
        self.state[1] += self._late * (self._steps == 100)
        return super().step(action)


class Brief(CartPoleEnv):
    """It cuts its episodes off by itself."""

    def reset(self, **arguments):
        self._steps = 0
        return super().reset(**arguments)

    def step(self, action):
        self._steps += 1
        observation, reward, terminated, _, info = super().step(action)
        return observation, reward, terminated, self._steps >= 50, info


class Randomised(HopperEnv):
    """Its reset sets the masses and the damping, from its own copy or from what it finds."""

    def __init__(self, multiplies=False):
        super().__init__()
        self._multiplies = multiplies
        self._own = self.model.body_mass.copy(), self.model.dof_damping.copy()

    def reset_model(self):
        found = self.model.body_mass, self.model.dof_damping
        for values, base in zip(found, found if self._multiplies else self._own, strict=True):
            values[:] = 1.5 * base
        return super().reset_model()


class Shove(gym.Wrapper):
    """It comes long after random actions have ended an episode."""

    def reset(self, **arguments):
        self._steps = 0
        return super().reset(**arguments)

    def step(self, action):
        self._steps += 1
        if self._steps == 100:
            self.unwrapped.state[1] += self.np_random.normal()
        return super().step(action)


class Jitter(gym.ObservationWrapper):
    def observation(self, observation):
        return (observation + self.np_random.normal(0, 0.01, len(observation))).astype(
            observation.dtype
        )


for kind in (Windy, Settling, Homing, Gusty, Tunable, Brief, Randomised):
    gym.register(f"{kind.__name__}-v0", kind, max_episode_steps=150)
