"""An agent in a TorchScript file, as rsl_rl and Isaac Lab export it. It may keep a state inside."""

import copy
import io
import logging
import re
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
import torch

from prt_ray.agents import archives
from prt_ray.agents.errors import NeedsTrust, reading
from prt_ray.agents.exact import batched
from prt_ray.agents.exported import EXPORT_DETERMINISTIC, ExportedAgent, Network
from prt_ray.agents.formats.script_layers import layers_of
from prt_ray.agents.formats.script_lstm import LstmLanes, stages_of
from prt_ray.agents.formats.tensor_maths import beyond_tensor_maths
from prt_ray.agents.lanes import BatchPolicy, LanePolicy
from prt_ray.agents.trials import trial_rows
from prt_ray.errors import BadInput

log = logging.getLogger(__name__)

TRIAL_STEPS, TRIAL_EPISODES = 4, 7
_RESETS = ("reset_memory", "reset")
_KEEP_RANGE = re.compile(
    r"prim::TupleConstruct|aten::(reshape|view|squeeze|unsqueeze|flatten|to|clamp|detach)"
)


class TorchScriptAgent(ExportedAgent):
    kind = "TorchScript network"
    takes: ClassVar[set[str]] = ExportedAgent.takes | {"batch_axis"}
    _declares_rank = False
    _expects = "what its forward method takes"
    _inputs: int | None = None
    """The length of an observation, if that is a vector and the network may be batched."""

    def __init__(
        self, model: bytes, files: Mapping[str, bytes], trust: bool, behave_as: str | None
    ) -> None:
        super().__init__(files, trust, behave_as)
        # Each worker has one core, and the bits of a sum depend on how it is split.
        torch.set_num_threads(1)
        with reading("The TorchScript file", "Copy or export it again."):
            members = _members(model)
            if not trust and (found := beyond_tensor_maths(members)):
                raise NeedsTrust(f"its TorchScript is more than tensor maths, since it {found}")
            # Torch gets a new zip of the members that were checked, and so can find no others.
            self._archive = archives.pack({f"model/{n}": data for n, data in members.items()})
            self._has_constants = any(name.startswith("constants/") for name in members)
            self._module = _load(self._archive)
            self._options = _options(self._module)
            self._ends_in_tanh = _last_operator(self._module) == "aten::tanh"
        floats = (p.dtype for p in self._module.parameters() if p.is_floating_point())
        self._dtype = next(floats, torch.float32)

    def _probe(self, observation: Any) -> np.ndarray:
        with torch.random.fork_rng(devices=[]):
            before = torch.get_rng_state()
            output = super()._probe(observation)
            if not torch.equal(before, torch.get_rng_state()):
                raise BadInput(f"The {self.kind} samples its actions, {EXPORT_DETERMINISTIC}")
        return output

    def _traced_rank(self) -> int | None:
        try:
            graph = _load(self._archive, _restore_shapes=True).graph
            _, observation, *_ = graph.inputs()
            return observation.type().dim()
        except Exception as error:
            log.debug("The file holds no example of an observation: %r", error)
            return None

    def _input_lengths(self) -> list[int]:
        constants = self._module.code_with_constants[1].const_mapping.values()
        tensors = [*self._module.state_dict().values(), *filter(torch.is_tensor, constants)]
        lengths = dict.fromkeys(n for tensor in tensors for n in tensor.shape[::-1])
        # A normaliser at the front would broadcast a single value.
        return sorted(lengths, key=lambda length: length == 1)

    def check(self, env: gym.Env) -> None:
        super().check(env)
        space = env.observation_space
        is_vector = isinstance(space, gym.spaces.Box) and len(space.shape) == 1
        is_usual = self._dtype == torch.float32 and not self._options
        self._inputs = space.shape[0] if is_vector and is_usual and space.shape else None

    def batch_policy(self, lanes: int) -> BatchPolicy | None:
        if not self._inputs or (layers := layers_of(self._module)) is None:
            log.info("The network is more than a chain of plain layers.")
            return None
        inputs, network = self._inputs, self._network()
        rows = trial_rows(16, inputs)
        try:
            chosen = batched(layers, inputs, lanes)
        except RuntimeError as error:
            log.info("The network's layers do not run on their own: %s", error)
            return None

        def run(observations: np.ndarray) -> np.ndarray:
            values = torch.tensor(observations, dtype=torch.float32).reshape(-1, 1, inputs)
            for layer in chosen:
                values = layer(values)
            return values.numpy()[:, 0]

        if any(run(row[None]).tobytes() != network(row).tobytes() for row in rows):
            log.info("The network is not batched, since its layers alone give other bits.")
            return None
        return lambda observations: self._to_actions(run(self._prepare(observations, batch=True)))

    def lane_policy(self, lanes: int) -> LanePolicy | None:
        if not (self._inputs and (stages := stages_of(self._module))):
            return super().lane_policy(lanes)
        stages = stages._replace(method=partial(_call, stages.method))
        prepare = partial(self._prepare, batch=True)
        try:
            policy = LstmLanes(stages, self._inputs, lanes, prepare, self._to_actions)
            if self._keeps_the_bits(policy, self._inputs, lanes):
                return policy
            log.info("The LSTM is not batched, since that gives other bits.")
        except RuntimeError as error:
            log.info("The LSTM does not run on a batch: %s", error)
        return None

    def _keeps_the_bits(self, policy: LstmLanes, inputs: int, lanes: int) -> bool:
        """Whether a few steps have the network's own bits, at every batch size."""
        steps = trial_rows(TRIAL_STEPS * TRIAL_EPISODES, inputs).reshape(TRIAL_STEPS, -1, inputs)
        networks = [self._network() for _ in range(TRIAL_EPISODES)]
        expected = [np.vstack([n(row) for n, row in zip(networks, s, strict=True)]) for s in steps]
        for count in range(1, lanes + 1):
            live = np.arange(count)
            episodes = (live + count) % TRIAL_EPISODES
            for lane in range(count):
                policy.start(lane)
            for rows, wanted in zip(steps, expected, strict=True):
                if policy.run(live, rows[episodes]).tobytes() != wanted[episodes].tobytes():
                    return False
        return True

    def _network(self) -> Network:
        # Copies share their constants, and a traced module may keep its state in those.
        module = _load(self._archive) if self._has_constants else copy.deepcopy(self._module)
        for name in _RESETS:
            if hasattr(module, name) and not _required(getattr(module, name)):
                _call(getattr(module, name))
        forward = module.forward

        def run(observation: Any) -> np.ndarray:
            output = _call(forward, self._tensors(observation), **self._options)
            return (output[0] if isinstance(output, tuple | list) else output).numpy().copy()

        return run

    def _tensors(self, observation: Any) -> Any:
        if isinstance(observation, Mapping):
            return {key: self._tensors(part) for key, part in observation.items()}
        values = np.array(observation)
        return torch.from_numpy(values[None] if self._has_axis else values).to(self._dtype)


def _members(data: bytes) -> dict[str, bytes]:
    archive = archives.open_zip(data)
    names = archive.namelist()
    folder = archives.folder_with(names, "data.pkl", "constants.pkl") or ""
    return {
        name.removeprefix(folder): archives.read_member(archive, name)
        for name in names
        if name.startswith(folder) and not name.endswith(("/", ".debug_pkl"))
    }


def _load(archive: bytes, **options: bool) -> Any:
    with warnings.catch_warnings(action="ignore"):  # Torch calls TorchScript deprecated.
        return torch.jit.load(io.BytesIO(archive), map_location="cpu", **options).eval()


def _call(method: Any, *arguments: Any, **options: Any) -> Any:
    # Torch would fuse operators after a few calls, which can change bits in mid-run.
    with torch.no_grad(), torch.jit.optimized_execution(False):
        try:
            return method(*arguments, **options)
        except (RuntimeError, torch.jit.Error) as error:
            # The cause comes last, after a traceback of the program.
            raise RuntimeError(str(error).strip().rpartition("\n")[2]) from error


def _required(method: Any) -> list[str]:
    """The arguments without a default, apart from `self`."""
    return [x.name for x in method.schema.arguments[1:] if not x.has_default_value()]


def _options(module: Any) -> dict[str, bool]:
    """What `forward` gets beside the observation."""
    if not hasattr(module.forward, "schema"):
        raise BadInput("The TorchScript file has no forward method. Export the policy's actor.")
    names = [argument.name for argument in module.forward.schema.arguments]
    options = {"deterministic": True} if "deterministic" in names else {}
    if extra := [name for name in _required(module.forward)[1:] if name not in options]:
        raise BadInput(
            f"The TorchScript network's forward takes {', '.join(extra)} beside the observation. "
            "Export a module that takes the observation alone and keeps any state in its buffers, "
            "or export it as ONNX, whose state may be inputs and outputs."
        )
    return options


def _last_operator(module: Any) -> str:
    graph = module.inlined_graph  # Its nodes live only as long as it does.
    node = next(graph.outputs()).node()
    while _KEEP_RANGE.fullmatch(node.kind()):
        node = next(node.inputs()).node()
    return node.kind()
