"""An agent that is any Python callable from observation to action."""

import copy
import logging
import sys
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from prt_ray.agents.base import Agent
from prt_ray.agents.lanes import Policy
from prt_ray.agents.spaces import describe_space, misfit
from prt_ray.errors import BadInput, describe

log = logging.getLogger(__name__)

_CALL_PREDICT = "`lambda observation: model.predict(observation, deterministic=True)[0]`"


class FunctionAgent(Agent):
    """A function from one observation to one action, which may be a tensor.

    For an agent with memory, give a class, which is instantiated for each episode, or an object
    with `reset()`, which is copied and reset for each.

        FunctionAgent(lambda observation: int(observation[2] > 0))
    """

    def __init__(self, function: Callable[..., Any], behave_as: str | None = None) -> None:
        super().__init__()
        name = getattr(function, "__name__", type(function).__name__)
        if not callable(function):
            fix = "a function from observation to action, or a class whose instances are such"
            if hasattr(function, "predict"):
                fix = f"the path of its saved checkpoint, or {_CALL_PREDICT}"
            raise BadInput(f"The agent is a {name}, which cannot be called. Give {fix}.")
        self._function = function
        # 0.1.0 passed actions on as they came.
        self._converts = behave_as != "0.1.0"
        self._actions: spaces.Space | None = None
        self.description = f"the Python callable {name}"

    def check(self, env: gym.Env) -> None:
        super().check(env)
        self._actions = env.action_space
        observation, _ = env.reset(seed=0)
        try:
            action = self.policy()(observation)
        except Exception as error:
            hint = ""
            if hasattr(self._function, "forward"):
                hint = (
                    " A torch module takes a tensor, so give "
                    "`lambda observation: module(torch.tensor(observation).float())`."
                )
            raise BadInput(
                f"The agent, {self.description}, failed on its first observation "
                f"({describe(error)}). It must take one observation "
                f"({describe_space(env.observation_space)}) and return one action.{hint}"
            ) from error
        if not _is_action(action, env.action_space):
            is_pair = isinstance(action, tuple) and len(action) == 2
            hint = f" Return the action alone, as {_CALL_PREDICT} does." if is_pair else ""
            got = " ".join(repr(action).split())[:200]
            raise misfit("an action", describe_space(env.action_space), got, env, hint)

    def policy(self) -> Policy:
        function, space = self._fresh_function(), self._actions
        if not self._converts:
            return function
        return lambda observation: _as_action(function(observation), space)

    def _fresh_function(self) -> Policy:
        if isinstance(self._function, type):
            function = self._function()
        elif hasattr(self._function, "reset"):
            # Episodes may be played side by side, so they cannot share one memory.
            function = copy.deepcopy(self._function)
        else:
            return self._function
        if hasattr(function, "reset"):
            function.reset()
        return function


def _as_action(action: Any, space: spaces.Space | None) -> Any:
    """Tensors as NumPy values, without a batch axis. Other values stay as they are."""
    if isinstance(space, spaces.Dict) and isinstance(action, dict):
        return {key: _as_action(part, space.spaces.get(key)) for key, part in action.items()}
    if isinstance(space, spaces.Tuple) and isinstance(action, tuple) and len(action) == len(space):
        return tuple(map(_as_action, action, space.spaces))
    if (torch := sys.modules.get("torch")) and isinstance(action, torch.Tensor):
        action = action.detach().cpu().numpy()
    if not hasattr(action, "__array__") or space is None or space.shape is None:
        return action
    action = np.asarray(action)
    if action.shape == (1, *space.shape):
        action = action[0, ...]
    # An array with no axes cannot be a key, which the toy-text environments need.
    return action[()] if isinstance(space, spaces.Discrete) else action


def _is_action(action: Any, space: spaces.Space) -> bool:
    try:
        if isinstance(space, spaces.Box):  # Its bounds are left to the environment.
            values = np.asarray(action)
            return values.shape == space.shape and bool(np.isfinite(values).all())
        return bool(space.contains(action))
    except (TypeError, ValueError) as error:
        log.debug("The callable's result is no action: %r", error)
        return False
