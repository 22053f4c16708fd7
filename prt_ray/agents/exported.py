"""What bare networks share. Their files do not know the spaces, so the environment gives them."""

import copy
import logging
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from prt_ray.agents import batch_axis
from prt_ray.agents.lanes import Policy
from prt_ray.agents.saved import SavedAgent
from prt_ray.agents.spaces import action_bounds, describe_space, misfit, wrapper_hint
from prt_ray.agents.trials import blank_observation, trial_observations
from prt_ray.errors import BadInput, describe

log = logging.getLogger(__name__)

Network = Callable[[Any], np.ndarray]

EXPORT_DETERMINISTIC = (
    "so the same case would not give the same result twice. Export the deterministic action: "
    "with SB3, a module whose forward returns `policy(observation, deterministic=True)`."
)
_MAY_BE_GAUSSIAN = (
    " If the outputs are the actions' means and then their log deviations, add "
    "`--set agent_args.gaussian=true` to play the means."
)
TRIALS = 128
"""Enough that two choices among a few actions do not agree by chance."""


class ExportedAgent(SavedAgent):
    """A network from an observation to an action, or to a score for each discrete action."""

    takes: ClassVar[set[str]] = {"rescale", "gaussian"}

    _ends_in_tanh = False
    _expects = "others"
    """The observations that the network takes, in words."""
    _input_shape: tuple[int, ...] | None = None
    _actions: spaces.Space | None = None
    _declares_rank = True
    """Whether the file says if the observation has a batch axis. If not, that is measured."""
    _has_axis = True
    _axis_was_wrong = False
    """Whether a batch axis lets the network run, but gives other actions."""

    def __init__(self, files: Mapping[str, bytes], trust: bool, behave_as: str | None) -> None:
        super().__init__(files, trust, behave_as)
        self._is_gaussian = bool(self._args.gaussian)
        """Whether an output twice as long as the action is its means, and then its deviations."""

    @abstractmethod
    def _network(self) -> Network:
        """The network with a fresh memory. It takes one prepared observation."""

    def _probe(self, observation: Any) -> np.ndarray:
        """The output for a first observation, with a batch axis unless that call fails."""
        given = None if self._declares_rank else self._args.batch_axis
        self._has_axis = given is not False
        try:
            return self._network()(observation)
        except Exception as error:
            if self._declares_rank or given is not None:
                raise
            log.info("The network fails on a batch of one, so it gets no batch axis: %s", error)
            self._has_axis = False
            try:
                return self._network()(observation)
            except Exception:
                raise error from None

    def _traced_rank(self) -> int | None:
        """How many axes the example had that the network was traced on, if the file says."""
        return None

    def check(self, env: gym.Env) -> None:
        super().check(env)
        observations, actions = env.observation_space, env.action_space
        try:
            blank = self._prepare(blank_observation(observations))
            output = self._probe(blank)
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
        if self._has_axis and not self._declares_rank and self._args.batch_axis is None:
            self._choose_axis(observations, blank, output)
            output = output if self._has_axis else self._network()(blank)
        if not self._gives_actions(output):
            expected = f"the network's {output.size} outputs of type {output.dtype}"
            is_double = isinstance(actions, spaces.Box) and output.size == 2 * actions.low.size
            hint = _MAY_BE_GAUSSIAN if is_double else ""
            raise misfit("actions", expected, describe_space(actions), env, hint)
        if self._ends_in_tanh and self._args.rescale is None and self._differs_if_rescaled():
            self.note(
                f"The network ends in tanh, so its actions stay within -1 and 1, but the "
                f"environment's are {self._bounds}. SB3's SAC and TD3 rescale them after the "
                "network. If this agent's were rescaled, add `--set agent_args.rescale=true`; if "
                "not, `false` ends this note."
            )

    def earlier_fault(self, env: gym.Env) -> str | None:
        if self._axis_was_wrong:
            return f"The {self.kind} was given a batch axis, which changes its actions."
        return super().earlier_fault(env)

    def _choose_axis(self, space: spaces.Space, blank: Any, output: np.ndarray) -> None:
        """Drops the batch axis if that is the right call. `output` is for `blank`, with one."""
        bare = self._changed(_has_axis=False)
        try:
            if not self._gives_actions(bare._network()(blank)):
                return
            if not self._gives_actions(output):
                self._has_axis = False
                return
            trials = self._trials(space)
            if batch_axis.agree(self._play(trials), bare._play(trials)):
                return
            if self._acts_like(bare, trials):
                return
            choice = batch_axis.choose(self._play, bare._play, trials, self._traced_rank())
        except Exception as error:
            log.info("The network keeps its batch axis, since a trial raised %r", error)
            return
        self._has_axis, self._axis_was_wrong = choice.has_axis, not choice.has_axis
        if not choice.is_certain:
            used, other = ("with", "false") if choice.has_axis else ("without", "true")
            self.note(
                f"The {self.kind} acts differently with and without a batch axis, and its file "
                f"does not say which it was made for. It is called {used} one. If that is wrong, "
                f"add `--set agent_args.batch_axis={other}`; the other value ends this note."
            )

    def _changed(self, **attributes: Any) -> Self:
        """This agent, calling its network in another way."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def _trials(self, space: spaces.Space) -> list[Any]:
        """Made-up observations, prepared for the network."""
        return [self._prepare(each) for each in trial_observations(space, TRIALS)]

    def _play(self, inputs: list[Any]) -> np.ndarray:
        """A row of outputs for each prepared observation, as in one episode."""
        network = self._network()
        return np.stack([network(each).ravel() for each in inputs])

    def _acts_like(self, other: Self, inputs: list[Any]) -> bool:
        """Whether both take the same actions, to the bit."""
        own, others = (self._to_actions(np.nan_to_num(a._play(inputs))) for a in (self, other))
        return own.tobytes() == others.tobytes()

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
            if self._is_gaussian and size == 2 * space.low.size:
                outputs = outputs[:, : size // 2]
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
