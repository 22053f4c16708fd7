"""An agent saved by RLlib. It acts as an env runner does that neither explores nor learns."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces

from prt_ray.agents.errors import reading
from prt_ray.agents.formats.rllib.checkpoint import Checkpoint
from prt_ray.agents.formats.rllib.network import build
from prt_ray.agents.lanes import BatchPolicy, Policy
from prt_ray.agents.saved import SavedAgent
from prt_ray.agents.spaces import check_spaces
from prt_ray.errors import BadInput


class RLlibAgent(SavedAgent):
    takes: ClassVar[set[str]] = {"rescale"}
    always_casts = True

    def __init__(
        self, model: bytes, files: Mapping[str, bytes], trust: bool, behave_as: str | None
    ) -> None:
        super().__init__(files, trust, behave_as)
        # Each worker has one core, and the bits of a sum depend on how it is split.
        torch.set_num_threads(1)
        self._checkpoint = checkpoint = Checkpoint(model)
        self.kind = f"RLlib's {checkpoint.algorithm}"
        with reading("The RLlib checkpoint's network"):
            self._network = build(checkpoint)
        self._rescales = checkpoint.rescales if self._args.rescale is None else self._args.rescale

    def wrap(self, env: gym.Env) -> gym.Env:
        space = env.observation_space
        is_vector = isinstance(space, spaces.Box) and len(space.shape) == 1
        # A module that was saved alone takes a vector too, so nothing else could have fed it.
        if not is_vector and (self._checkpoint.flattens or not self._checkpoint.has_connectors):
            env = _flattened(env, self._checkpoint.dropped_keys)
        return super().wrap(env)

    def check(self, env: gym.Env) -> None:
        checkpoint = self._checkpoint
        check_spaces(checkpoint.observation_space, checkpoint.action_space, env)
        if not checkpoint.has_connectors and (missing := list(self._missing_settings())):
            raise BadInput(
                "The RLlib module comes without its connectors, and a guess would test another "
                f"agent. {' '.join(missing)}"
            )
        super().check(env)
        if checkpoint.flattens:  # That connector rounds a vector to float32, too.
            self._space = spaces.Box(-np.inf, np.inf, (self._network.inputs,), np.float32)
        if checkpoint.normalises and not self._normaliser:
            self.note("The agent was trained with a MeanStdFilter, but is played without it.")

    def _missing_settings(self) -> Iterator[str]:
        if not self._normaliser and self._args.normalize is not False:
            yield (
                "If it had no MeanStdFilter, add `--set agent_args.normalize=false`. If it had, "
                "name that connector's state.pkl with `--vecnormalize PATH`."
            )
        if isinstance(self._checkpoint.action_space, spaces.Box) and self._args.rescale is None:
            yield (
                "Give the training's `normalize_actions`, which is true by default: "
                "`--set agent_args.rescale=true` or `false`."
            )

    def policy(self) -> Policy:
        memory = None

        def act(observation: Any) -> Any:
            nonlocal memory
            values = torch.tensor(self._prepare(observation), dtype=torch.float32)
            outputs, memory = self._network(values[None], memory)
            return self._to_actions(outputs.numpy())[0]

        return act

    def batch_policy(self, lanes: int) -> BatchPolicy | None:
        if self._network.lstm:
            return None
        network = self._network.batched(lanes)

        def predict(observations: np.ndarray) -> np.ndarray:
            values = torch.tensor(self._prepare(observations, batch=True), dtype=torch.float32)
            return self._to_actions(network(values[:, None])[0].numpy()[:, 0])

        return predict

    def _to_actions(self, outputs: np.ndarray) -> np.ndarray:
        """An action for each row. SAC's means skip their tanh, as they do in RLlib."""
        space: Any = self._checkpoint.action_space
        if not isinstance(space, spaces.Box):
            if np.isnan(outputs).any():
                raise ValueError(f"the network of {self.kind} gave NaN")
            if isinstance(space, spaces.Discrete):
                return outputs.argmax(1)
            parts = np.split(outputs, space.nvec.cumsum()[:-1], 1)
            return np.stack([part.argmax(1) for part in parts], 1)
        means = outputs[:, : space.low.size].reshape(-1, *space.shape)
        if self._rescales and space.is_bounded():
            stretched = space.low + (means + 1.0) * (space.high - space.low) / 2.0
            return stretched.clip(space.low, space.high)
        return means.clip(space.low, space.high) if self._checkpoint.clips else means.copy()


def _flattened(env: gym.Env, dropped_keys: list[str]) -> gym.Env:
    """`env` as RLlib's FlattenObservations shows it: float32, with a Dict's keys sorted."""
    whole = env.observation_space
    if dropped_keys and isinstance(whole, spaces.Dict):
        whole = spaces.Dict({key: part for key, part in whole.items() if key not in dropped_keys})

    def flatten(space: spaces.Space, value: Any) -> np.ndarray:
        if isinstance(space, spaces.Dict):
            return np.concatenate([flatten(space[key], value[key]) for key in sorted(space)])
        if isinstance(space, spaces.Tuple):
            return np.concatenate(list(map(flatten, space, value)))
        return np.asarray(spaces.flatten(space, value), np.float32)

    flat = spaces.Box(-np.inf, np.inf, (spaces.flatdim(whole),), np.float32)
    return gym.wrappers.TransformObservation(env, lambda value: flatten(whole, value), flat)
