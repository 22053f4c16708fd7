"""An agent that is any Python callable from observation to action."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from prt_ray.agents.base import Agent, Policy
from prt_ray.agents.spaces import describe_space, misfit
from prt_ray.errors import BadInput, describe


class FunctionAgent(Agent):
    """A class is instantiated for each episode. An object with `reset()` is copied and reset."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        name = getattr(function, "__name__", type(function).__name__)
        if not callable(function):
            raise BadInput(
                f"The agent is a {name}, which cannot be called. Give a function from observation "
                "to action, or a class whose instances are such functions."
            )
        self._function = function
        self.description = f"the Python callable {name}"

    def check(self, env: gym.Env) -> None:
        observation, _ = env.reset(seed=0)
        try:
            action = self.policy()(observation)
        except Exception as error:
            raise BadInput(
                f"The agent, {self.description}, failed on its first observation "
                f"({describe(error)}). It must take one observation "
                f"({describe_space(env.observation_space)}) and return one action."
            ) from error
        if not _is_action(action, env.action_space):
            raise misfit("an action", describe_space(env.action_space), repr(action)[:200], env)

    def policy(self) -> Policy:
        if isinstance(self._function, type):
            policy = self._function()
        elif hasattr(self._function, "reset"):
            # Episodes may be played side by side, so they cannot share one memory.
            policy = copy.deepcopy(self._function)
        else:
            return self._function
        if hasattr(policy, "reset"):
            policy.reset()
        return policy


def _is_action(action: Any, space: spaces.Space) -> bool:
    try:
        if isinstance(space, spaces.Box):  # Its bounds are left to the environment.
            values = np.asarray(action)
            return values.shape == space.shape and bool(np.isfinite(values).all())
        return bool(space.contains(action))
    except (TypeError, ValueError):
        return False
