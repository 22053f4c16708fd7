"""An agent saved by Stable-Baselines3 or sb3-contrib. It acts through SB3's own `predict`."""

import logging
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import torch

from prt_ray.agents.formats.sb3 import hints
from prt_ray.agents.formats.sb3.batch import batch_predict
from prt_ray.agents.formats.sb3.checkpoint import Checkpoint
from prt_ray.agents.formats.sb3.network import build_policy
from prt_ray.agents.lanes import BatchPolicy, Policy
from prt_ray.agents.normaliser import NORMALISER
from prt_ray.agents.saved import SavedAgent
from prt_ray.agents.spaces import check_spaces

log = logging.getLogger(__name__)


class SB3Agent(SavedAgent):
    always_casts = True

    def __init__(
        self, model: bytes, files: Mapping[str, bytes], trust: bool, behave_as: str | None
    ) -> None:
        super().__init__(files, trust, behave_as)
        # Each worker has one core, and the bits of a sum depend on how it is split.
        torch.set_num_threads(1)
        self._checkpoint = Checkpoint(model)
        self.kind = self._checkpoint.algorithm
        self._network = build_policy(self._checkpoint, trust)
        self._has_normaliser_file = NORMALISER in files

    def check(self, env: gym.Env) -> None:
        check_spaces(self._network.observation_space, self._network.action_space, env)
        super().check(env)
        if self._normaliser:
            found = [hints.needless_normaliser(self._checkpoint, self._normaliser)]
        elif self._has_normaliser_file or self._config.normalises_only_rewards:
            found = []
        else:
            found = [hints.lost_normaliser(self._checkpoint, env)]
        if not self._horizon:
            found.append(hints.other_horizon(self._checkpoint, env))
        for note in filter(None, found):
            self.note(note)

    def policy(self) -> Policy:
        memory = None

        def act(observation: Any) -> Any:
            nonlocal memory
            observation = self._prepare(observation)
            action, memory = self._network.predict(observation, memory, deterministic=True)
            # A VecEnv passes a discrete action on as a number. 0.1.0 passed an array with no axes.
            return action if self._as_0_1_0 else action[()]

        return act

    def batch_policy(self, lanes: int) -> BatchPolicy | None:
        if (predict := batch_predict(self._network, lanes)) is None:
            log.info("The agent is not batched, since it is not a feed-forward MLP of SB3's own.")
            return None
        return lambda observations: predict(self._prepare(observations, batch=True))
