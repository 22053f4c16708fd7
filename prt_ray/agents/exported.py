"""What bare networks share. Their files do not know the spaces, so the environment gives them."""

import logging
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from prt_ray.agents.lanes import Policy
from prt_ray.agents.saved import SavedAgent
from prt_ray.agents.spaces import action_bounds, describe_space, misfit, parts_of, wrapper_hint
from prt_ray.errors import BadInput, describe

log = logging.getLogger(__name__)

Network = Callable[[Any], np.ndarray]

EXPORT_DETERMINISTIC = (
    "so the same case would not give the same result twice. Export the deterministic action: "
    "with SB3, a module whose forward returns `policy(observation, deterministic=True)`."
)


def trial_rows(count: int, inputs: int) -> np.ndarray:
    """Random inputs at many scales, since a part of a network may act only on large values."""
    random = np.random.default_rng(0)
    scales = random.permutation(np.logspace(-3, 4, count))
    return random.normal(size=(count, inputs)) * scales[:, None]


class ExportedAgent(SavedAgent):
    """A network from an observation to an action, or to a score for each discrete action."""

    takes: ClassVar[set[str]] = {"rescale"}

    _ends_in_tanh = False
    _expects = "others"
    """The observations that the network takes, in words."""
    _input_shape: tuple[int, ...] | None = None
    _actions: spaces.Space | None = None

    @abstractmethod
    def _network(self) -> Network:
        """The network with a fresh memory. It takes one prepared observation."""

    def _probe(self, observation: Any) -> np.ndarray:
        """The output for a first observation. A format may learn from this how to call it."""
        return self._network()(observation)

    def check(self, env: gym.Env) -> None:
        super().check(env)
        observations, actions = env.observation_space, env.action_space
        try:
            parts = parts_of(observations).items()
            blank = {key: np.zeros(part.shape or (), part.dtype) for key, part in parts}
            output = self._probe(self._prepare(blank.get(None, blank)))
        except BadInput:
            raise
        except Exception as error:
            hint = wrapper_hint(self._input_shape, env) or f" ({describe(error)})"
            got = describe_space(observations)
            raise misfit("observations", self._expects, got, env, hint) from error
        self._actions, self._bounds = actions, action_bounds(env)
        if self._args.rescale and not (self._bounds and self._bounds.is_bounded()):
            raise BadInput(
                f"agent_args.rescale needs actions with finite bounds, not {actions}. Remove it."
            )
        if not self._gives_actions(output):
            expected = f"the network's {output.size} outputs of type {output.dtype}"
            raise misfit("actions", expected, describe_space(actions), env)
        if self._ends_in_tanh and self._args.rescale is None and self._differs_if_rescaled():
            self.note(
                f"The network ends in tanh, so its actions stay within -1 and 1, but the "
                f"environment's are {self._bounds}. SB3's SAC and TD3 rescale them after the "
                "network. If this agent's were rescaled, add `--set agent_args.rescale=true`; if "
                "not, `false` ends this note."
            )

    def sizes(self) -> tuple[int, int] | None:
        for length in self._input_lengths():
            try:
                return length, self._probe(np.zeros(length, np.float32)).size
            except Exception as error:
                log.debug("The network does not take %d values: %r", length, error)
        return None

    def _input_lengths(self) -> list[int]:
        """The lengths of observation that the network may take, the likeliest first."""
        return list(self._input_shape or ())

    def policy(self) -> Policy:
        network = self._network()

        def act(observation: Any) -> Any:
            return self._to_actions(network(self._prepare(observation)).reshape(1, -1))[0]

        return act

    def _differs_if_rescaled(self) -> bool:
        box = self._bounds
        if box is None or not box.is_bounded():
            return False
        return not ((box.low == -1).all() and (box.high == 1).all())

    def _gives_actions(self, output: np.ndarray) -> bool:
        assert self._actions is not None
        try:
            # A network may well give NaN for the blank observation, such as by dividing by a norm.
            (action,) = self._to_actions(np.nan_to_num(output).reshape(1, -1))
        except (TypeError, ValueError) as error:
            log.debug("The network's output is no action: %r", error)
            return False
        return isinstance(self._actions, spaces.Box) or self._actions.contains(action)

    def _to_actions(self, outputs: np.ndarray) -> np.ndarray:
        """An action for each row of outputs."""
        space, (rows, size) = self._actions, outputs.shape
        assert space is not None, "`check` comes before the first action"
        shape = (rows, *(space.shape or ()))
        if isinstance(space, spaces.Box):
            if self._args.rescale and (box := self._bounds):
                # SB3's own arithmetic, so that the bits are its own too.
                unit = outputs.reshape(shape).clip(-1, 1)
                return (box.low + (0.5 * (unit + 1.0) * (box.high - box.low))).astype(space.dtype)
            return outputs.reshape(shape).clip(space.low, space.high).astype(space.dtype)
        # NaN has an argmax, which 0.1.0 played.
        if self._as_0_1_0 or not np.isnan(outputs).any():
            if isinstance(space, spaces.Discrete) and size == space.n > 1:
                return space.start + outputs.argmax(1)
            if (
                isinstance(space, spaces.MultiDiscrete)
                and size == space.nvec.sum() > space.nvec.size
            ):
                scores = np.split(outputs, space.nvec.cumsum()[:-1], 1)
                return space.start + np.stack([s.argmax(1) for s in scores], 1).reshape(shape)
        if (outputs % 1).any():
            gave = np.squeeze(outputs)
            raise ValueError(f"the {self.kind} gave {gave}, which is no action of {space}")
        return outputs.reshape(shape).astype(space.dtype)
