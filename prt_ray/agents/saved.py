"""What agents that come from files share: the way from the environment to the network."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import gymnasium as gym

from prt_ray.agents.base import Agent
from prt_ray.agents.files import NORMALISER
from prt_ray.agents.normaliser import read_normaliser
from prt_ray.agents.wrappers import Normalise
from prt_ray.agents.zoo import CONFIG, ZooConfig


class SavedAgent(Agent):
    def __init__(self, kind: str, files: Mapping[str, bytes], trust: bool) -> None:
        super().__init__()
        config = ZooConfig.read(files.get(CONFIG, b""))
        self._wrappers = config.wrappers(trust)
        self._normaliser = read_normaliser(files[NORMALISER]) if NORMALISER in files else None
        stack = config.frame_stack()
        extras = {"normaliser": self._normaliser, "wrappers": self._wrappers or stack}
        present = " and ".join(name for name, extra in extras.items() if extra)
        self.description = f"{kind} with its {present}" if present else kind
        if stack:
            # The padding is zeros after normalising, so the normaliser goes below the stack.
            if self._normaliser:
                self._wrappers.append(partial(Normalise, normaliser=self._normaliser))
                self._normaliser = None
            self._wrappers.append(stack)

    def wrap(self, env: gym.Env) -> gym.Env:
        for wrapper in self._wrappers:
            env = wrapper(env)
        return env

    def _normalise(self, observation: Any) -> Any:
        return self._normaliser(observation) if self._normaliser else observation
