"""An agent saved by Stable-Baselines3 or sb3-contrib. It acts through SB3's own `predict`."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from prt_ray.agents.base import BatchPolicy, Policy
from prt_ray.agents.batch import batch_predict
from prt_ray.agents.checkpoint import Checkpoint
from prt_ray.agents.files import SB3_MODEL
from prt_ray.agents.network import build_policy
from prt_ray.agents.saved import SavedAgent
from prt_ray.agents.spaces import check_spaces


class SB3Agent(SavedAgent):
    def __init__(self, files: Mapping[str, bytes], trust: bool) -> None:
        # Each worker has one core, and the bits of a sum depend on how it is split.
        torch.set_num_threads(1)
        checkpoint = Checkpoint(files[SB3_MODEL])
        super().__init__(checkpoint.algorithm, files, trust)
        self._network = build_policy(checkpoint, trust)

    def check(self, env: gym.Env) -> None:
        check_spaces(self._network.observation_space, self._network.action_space, env)
        if self._normaliser:
            self._normaliser.check(env.observation_space)

    def policy(self) -> Policy:
        memory = None

        def act(observation: Any) -> np.ndarray:
            nonlocal memory
            observation = self._normalise(observation)
            action, memory = self._network.predict(observation, memory, deterministic=True)
            return action

        return act

    def batch_policy(self, lanes: int) -> BatchPolicy | None:
        predict, normalise = batch_predict(self._network, lanes), self._normaliser
        if predict is None or normalise is None:
            return predict
        return lambda observations: predict(normalise(observations))
