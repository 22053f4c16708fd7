"""An agent in an ONNX file. Its inputs are the observation, and its first output is the action."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from prt_ray import limits
from prt_ray.agents.base import Policy
from prt_ray.agents.errors import reading
from prt_ray.agents.files import ONNX_MODEL
from prt_ray.agents.saved import SavedAgent
from prt_ray.agents.spaces import describe_space, misfit, parts_of
from prt_ray.errors import describe

_FLOATS = {"float": "float32", "double": "float64"}


class OnnxAgent(SavedAgent):
    def __init__(self, files: Mapping[str, bytes], trust: bool) -> None:
        super().__init__("ONNX network", files, trust)
        fix = "Export it again as one whole file, with its weights inside (`external_data=False`)."
        with reading("The ONNX file", fix):
            self._session = _open_session(files[ONNX_MODEL])
            self._inputs = {
                given.name: (given.shape, _dtype(given.type))
                for given in self._session.get_inputs()
            }
            self._output = self._session.get_outputs()[0].name

    def wrap(self, env: gym.Env) -> gym.Env:
        return _OutputToAction(super().wrap(env))

    def check(self, env: gym.Env) -> None:
        if self._normaliser:
            self._normaliser.check(env.observation_space)
        parts = parts_of(env.observation_space)
        try:
            blank = {key: np.zeros(part.shape or (), part.dtype) for key, part in parts.items()}
            output = self.policy()(blank.get(None, blank))
        except Exception as error:
            expected = ", ".join(f"{name} {shape}" for name, (shape, _) in self._inputs.items())
            got = describe_space(env.observation_space)
            raise misfit("observations", expected, got, env, f" ({describe(error)})") from error
        try:
            fits = env.action_space.contains(_action(output, env.action_space))
        except (TypeError, ValueError):
            fits = False
        if not fits:
            expected = f"{output.size} of type {output.dtype} from its output {self._output}"
            raise misfit("actions", expected, describe_space(env.action_space), env)

    def policy(self) -> Policy:
        return self._act

    def _act(self, observation: Any) -> np.ndarray:
        observation = self._normalise(observation)
        if not isinstance(observation, Mapping):
            observation = {next(iter(self._inputs)): observation}
        feed = {}
        for name, (shape, dtype) in self._inputs.items():
            value = np.asarray(observation[name], dtype)
            feed[name] = value if value.ndim == len(shape) else value[None]
        return np.squeeze(self._session.run([self._output], feed)[0])


class _OutputToAction(gym.ActionWrapper):
    """An ONNX file does not know the action space, so the environment finishes its action."""

    def action(self, action: Any) -> Any:
        return _action(action, self.action_space)


def _action(output: np.ndarray, space: spaces.Space) -> Any:
    if isinstance(space, spaces.Box):
        return np.clip(output.reshape(space.shape), space.low, space.high).astype(space.dtype)
    if isinstance(space, spaces.Discrete) and output.size == space.n > 1:
        return space.start + output.argmax()  # A score for each action.
    if (output % 1).any():
        raise ValueError(f"the ONNX network gave {output}, which is no action of {space}")
    return output.reshape(space.shape or ()).astype(space.dtype)[()]


def _dtype(onnx_type: str) -> np.dtype:
    name = onnx_type.removeprefix("tensor(").removesuffix(")")
    return np.dtype(_FLOATS.get(name, name))


def _open_session(model: bytes) -> Any:
    # ONNX Runtime reports its use to its maker unless this is set before it is imported.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4  # Its errors are raised as well.
    # A small file can declare huge tensors. Only this arena bounds them; folding goes round it.
    arena = onnxruntime.OrtArenaCfg({"max_mem": limits.UNPACKED_CHECKPOINT_BYTES})
    memory = onnxruntime.OrtMemoryInfo(
        "Cpu", onnxruntime.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, onnxruntime.OrtMemType.DEFAULT
    )
    with suppress(RuntimeError):  # An earlier agent has registered it.
        onnxruntime.create_and_register_allocator(memory, arena)
    options.add_session_config_entry("session.use_env_allocators", "1")
    return onnxruntime.InferenceSession(
        model,
        options,
        providers=["CPUExecutionProvider"],
        disabled_optimizers=["ConstantFolding"],
        enable_fallback=False,
    )
