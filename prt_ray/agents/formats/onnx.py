"""An agent in an ONNX file. It may keep its weights beside it, and have a recurrent state."""

import itertools
import logging
import math
import os
import re
from collections.abc import Mapping
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
import onnx

from prt_ray import limits
from prt_ray.agents.errors import reading
from prt_ray.agents.exported import EXPORT_DETERMINISTIC, ExportedAgent, Network
from prt_ray.agents.formats import onnx_graph
from prt_ray.agents.formats.memory_limit import memory_limit
from prt_ray.agents.lanes import BatchPolicy
from prt_ray.agents.spaces import is_image, parts_of
from prt_ray.agents.trials import trial_rows
from prt_ray.errors import BadInput, did_you_mean

log = logging.getLogger(__name__)

TRIAL_ROWS = 64
_COPIES_ON_LOADING = 4
"""Of the weights, which ONNX Runtime parses, converts and packs."""
_ANY_VECTOR = gym.spaces.Box(-1, 1, (1,))
_FLOATS = {"float": "float32", "double": "float64"}
_DIRECTIONS = {"in", "out", "input", "output", "prev", "next", "new", "old"}
# It tells SB3's LSTM to clear its state, which starts at zero in any case.
_EPISODE_START = re.compile(r"episode_?starts?")
_STEP_COUNTER = re.compile(r"(time_?)?steps?")


class OnnxAgent(ExportedAgent):
    kind = "ONNX network"
    takes: ClassVar[set[str]] = ExportedAgent.takes | {
        "batch_axis",
        "output",
        "inputs",
        "step_input",
        "state",
        "initial_state",
    }

    def __init__(
        self, model: bytes, files: Mapping[str, bytes], trust: bool, behave_as: str | None
    ) -> None:
        super().__init__(files, trust, behave_as)
        with reading("The ONNX file", "Copy or export it again."):
            self._session = _open_session(model)
            self._model = onnx.load_model_from_string(model)
            self._graph = self._model.graph
            self._inputs = {given.name: given for given in self._session.get_inputs()}
            self._outputs = {given.name: given for given in self._session.get_outputs()}
            self._dtypes = {name: _dtype(given.type) for name, given in self._inputs.items()}
            self._expects = ", ".join(f"{name} {x.shape}" for name, x in self._inputs.items())
            if not (self._inputs and self._outputs):
                raise ValueError("it has no input or no output")
        state = self._args.state or {}
        fed = [*state, *(self._args.inputs or ()), *filter(None, [self._args.step_input])]
        for name in fed:
            _require_among(name, self._inputs)
            if fed.count(name) > 1:
                raise BadInput(f"agent_args feed the input '{name}' twice. Name it only once.")
        for name in filter(None, [*state.values(), self._args.output]):
            _require_among(name, self._outputs)

    def first_output(self, observation: np.ndarray) -> np.ndarray:
        """The raw output for a flat first observation. It needs no environment."""
        self._connect(_ANY_VECTOR)
        return self._probe(observation).ravel()

    def wrap(self, env: gym.Env) -> gym.Env:
        # 0.1.0 always wrapped the environment, and so made a new one for each episode.
        return gym.Wrapper(super().wrap(env)) if self._as_0_1_0 else super().wrap(env)

    def check(self, env: gym.Env) -> None:
        self._connect(env.observation_space)
        # 0.1.0 played a network that samples.
        operator = onnx_graph.random_operator(self._graph, self._output)
        if operator and not self._as_0_1_0:
            steady = [name for name in self._outputs if name.startswith("deterministic")]
            choose = f" Or add `--set agent_args.output={steady[0]}`." if steady else ""
            raise BadInput(
                f"The ONNX network samples its actions ({operator}), {EXPORT_DETERMINISTIC}{choose}"
            )
        self._ends_in_tanh = onnx_graph.last_operator(self._graph, self._output) == "Tanh"
        super().check(env)

    def earlier_fault(self, env: gym.Env) -> str | None:
        if fault := super().earlier_fault(env):
            return fault
        if onnx_graph.random_operator(self._graph, self._output):
            return None  # No two sessions agree on its actions.
        session = _open_session(self._model.SerializeToString(), folds=False)
        trials = self._trials(env.observation_space)
        try:
            if self._acts_like(self._changed(_session=session), trials):
                return None
        except Exception as error:
            log.info("The network does not take made-up observations: %r", error)
            return None
        return "The ONNX network ran without constant folding, which changes its rounding."

    def _connect(self, space: gym.Space) -> None:
        """Decide which inputs take the observation, and which take an output of the last step."""
        parts, shared = parts_of(space), self._args.inputs or []
        observed = [*parts, *shared, self._args.step_input]
        state = dict(self._args.state or _paired_by_name(self._inputs, self._outputs, observed))
        free = [name for name in self._inputs if name not in (*state, self._args.step_input)]
        self._flags = [name for name in free[1:] if _EPISODE_START.fullmatch(name)]
        self._keys: dict[str, str | None] = {name: name for name in free if name in parts}
        self._slices = self._share_out(shared)
        if shared:
            self._keys, self._input_shape = dict.fromkeys(shared), (self._slices[shared[-1]].stop,)
        elif not self._keys:
            self._keys = dict.fromkeys(free[:1])
            shape = self._inputs[free[0]].shape[-1:] if free else []
            self._input_shape = tuple(shape) if all(isinstance(n, int) for n in shape) else None
        self._declares_rank = all(self._inputs[name].shape for name in self._keys)
        spare = [name for name in self._outputs if name not in state.values()]
        self._output = self._args.output or next(iter(spare or self._outputs))
        unfed = [name for name in free if name not in self._keys and name not in self._flags]
        spare = [name for name in spare if name != self._output]
        self._counter = self._args.step_input or self._find_counter(unfed, spare)
        unfed = [name for name in unfed if name != self._counter]
        self._state = state | self._paired_by_order(unfed, spare)
        self._initial_state = self._read_initial_state()
        # An SB3 network takes images with their channels first.
        self._transposed = {
            name
            for name, key in self._keys.items()
            if key in parts and _wants_channels_first(self._inputs[name].shape, parts[key])
        }

    def _share_out(self, names: list[str]) -> dict[str, slice]:
        """The part of a flat observation that each of these inputs takes."""
        sizes = [math.prod(_sizes(self._inputs[name].shape)) for name in names]
        ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        return {name: slice(*pair) for name, pair in zip(names, ends, strict=True)}

    def _find_counter(self, inputs: list[str], outputs: list[str]) -> str | None:
        """An input of one number, named like `time_step`, that no output could feed."""
        for name in filter(_STEP_COUNTER.fullmatch, inputs):
            given = self._inputs[name]
            could_be_state = any(_can_feed(self._outputs[output], given) for output in outputs)
            if math.prod(_sizes(given.shape)) == 1 and not could_be_state:
                self.note(
                    f"The ONNX network's input {name} counts the episode's steps from 0. "
                    f"`--set agent_args.step_input={name}` ends this note."
                )
                return name
        return None

    def _read_initial_state(self) -> dict[str, np.ndarray]:
        found = {}
        for name, values in (self._args.initial_state or {}).items():
            shape = _sizes(self._inputs[name].shape) if name in self._state else None
            if shape is None or len(values) != math.prod(shape):
                raise BadInput(
                    f"agent_args.initial_state gives {len(values)} values for '{name}', which is "
                    f"no recurrent input of that size. The network takes {self._expects}."
                )
            found[name] = np.array(values, self._dtypes[name]).reshape(shape)
        return found

    def _paired_by_order(self, inputs: list[str], outputs: list[str]) -> dict[str, str]:
        if not inputs:
            return {}
        takers = [self._inputs[name] for name in inputs]
        outputs = [n for n in outputs if any(_can_feed(self._outputs[n], x) for x in takers)]
        if len(outputs) != len(inputs):
            raise BadInput(
                f"The ONNX network has inputs that the observation does not fill: "
                f"{', '.join(inputs)}. For a Dict observation, name the inputs after its keys. To "
                "share a flat one out, list the inputs in agent_args.inputs. Name one that counts "
                "the steps as agent_args.step_input. For "
                f"a recurrent state, say which of the outputs ({', '.join(self._outputs)}) feeds "
                f'each, as in `--set \'agent_args.state."{inputs[0]}"="OUTPUT"\'`.'
            )
        pairs = dict(zip(inputs, outputs, strict=True))
        self.note(
            "The ONNX network's recurrent state is paired by order: "
            + ", ".join(f"output {output} feeds input {name}" for name, output in pairs.items())
            + ". `agent_args.state` sets the pairs."
        )
        return pairs

    def _input_lengths(self) -> list[int]:
        self._connect(_ANY_VECTOR)
        weights = (length for tensor in self._graph.initializer for length in tensor.dims)
        return super()._input_lengths() or [n for n in dict.fromkeys(weights) if n > 1]

    def batch_policy(self, lanes: int) -> BatchPolicy | None:
        has_more_inputs = self._state or self._flags or self._counter or self._slices
        if has_more_inputs or self._transposed or [*self._keys.values()] != [None]:
            return None
        (name,), run, wanted = self._keys, self._session.run, [self._output]
        rank, dtype = len(self._inputs[name].shape), self._dtypes[name]

        def row_by_row(values: np.ndarray) -> np.ndarray:
            rows = values.reshape(-1, *self._with_rank(values.shape[1:], rank))
            # A copy is aligned in memory as a lone row is, and the order of a sum depends on that.
            return np.array([run(wanted, {name: row.copy()})[0] for row in rows])

        network = self._all_rows_at_once(name, lanes, row_by_row) or row_by_row

        def predict(observations: np.ndarray) -> np.ndarray:
            values = np.ascontiguousarray(self._prepare(observations, batch=True), dtype)
            return self._to_actions(network(values).reshape(len(values), -1))

        return predict

    def _all_rows_at_once(self, name: str, lanes: int, row_by_row: Network) -> Network | None:
        """One call for a whole batch, if that has each row's own bits at every batch size."""
        declared, wanted = self._inputs[name].shape, [self._output]
        if lanes == 1 or len(declared) != 2 or not self._input_shape:
            return None
        try:
            if not (model := onnx_graph.with_any_batch(self._model)):
                log.info("The network runs once for each row, since it has branches or loops.")
                return None
            run = _open_session(model).run
            rows = trial_rows(max(lanes, TRIAL_ROWS), *self._input_shape).astype(self._dtypes[name])
            expected = row_by_row(rows).tobytes()
            for count in range(1, lanes + 1):
                batches = np.split(rows, range(count, len(rows), count))
                if b"".join(run(wanted, {name: b})[0].tobytes() for b in batches) != expected:
                    log.info("The network runs once for each row, since a batch has other bits.")
                    return None
        except Exception as error:  # ONNX Runtime's errors have no common class.
            log.info("The network runs once for each row, since a batch raises %r", error)
            return None
        return lambda values: run(wanted, {name: values})[0]

    def _network(self) -> Network:
        feed = {
            name: np.zeros(_sizes(self._inputs[name].shape), self._dtypes[name])
            for name in [*self._state, *self._flags, *filter(None, [self._counter])]
        } | self._initial_state
        wanted = [self._output, *self._state.values()]
        ranks = {name: len(self._inputs[name].shape) for name in self._keys}

        def run(observation: Any) -> np.ndarray:
            for name, key in self._keys.items():
                part = observation if key is None else observation[key]
                value = np.asarray(part, self._dtypes[name])
                if self._slices:
                    value = value.reshape(self._input_shape or ())[self._slices[name]].copy()
                    value = value.reshape(_sizes(self._inputs[name].shape))
                if name in self._transposed:
                    value = value.transpose(2, 0, 1)
                feed[name] = value.reshape(self._with_rank(value.shape, ranks[name]))
            output, *state = self._session.run(wanted, feed)
            feed.update(zip(self._state, state, strict=True))
            if self._counter:
                feed[self._counter] += 1
            return output

        return run

    def _with_rank(self, shape: tuple[int, ...], rank: int) -> tuple[int, ...]:
        if rank:
            return (1,) * (rank - len(shape)) + shape
        # A rank of 0 stands for a scalar, or for a shape that the file does not declare.
        return (1, *shape) if shape and self._has_axis else shape


def _require_among(name: str, known: Mapping[str, Any]) -> None:
    if name not in known:
        raise BadInput(
            f"agent_args names '{name}', which the ONNX network lacks. {did_you_mean(name, known)}"
        )


def _paired_by_name(
    inputs: Mapping[str, Any], outputs: Mapping[str, Any], observed: list[Any]
) -> dict[str, str]:
    """Such as h_in with h_out, or state with next_state."""

    def stem(name: str) -> list[str]:
        return [word for word in re.findall(r"[a-z]+|\d+", name.lower()) if word not in _DIRECTIONS]

    pairs = {}
    for name in inputs:
        partners = [output for output in outputs if any(map(str.isalpha, stem(output)))]
        partners = [output for output in partners if stem(output) == stem(name)]
        if len(partners) == 1 and name not in observed:
            pairs[name] = partners[0]
    # The observation needs an input, and the action an output.
    return pairs if len(pairs) < min(len(inputs), len(outputs)) else {}


def _can_feed(output: Any, given: Any) -> bool:
    if not output.shape:  # The file does not declare it.
        return output.type == given.type
    sizes = zip(output.shape, given.shape, strict=False)
    return (output.type, len(output.shape)) == (given.type, len(given.shape)) and all(
        a == b for a, b in sizes if isinstance(a, int) and isinstance(b, int)
    )


def _sizes(shape: list[Any]) -> list[int]:
    """An axis of any size is the batch's or the sequence's."""
    return [size if isinstance(size, int) else 1 for size in shape]


def _wants_channels_first(shape: list[Any], space: gym.Space) -> bool:
    if not (is_image(space) and space.shape):
        return False
    height, width, channels = space.shape
    return space.shape != tuple(shape[-3:]) == (channels, height, width)


def _dtype(onnx_type: str) -> np.dtype:
    name = onnx_type.removeprefix("tensor(").removesuffix(")")
    return np.dtype(_FLOATS.get(name, name))


def _open_session(model: bytes, folds: bool = True) -> Any:
    """A stock session on one thread, with a bound on its memory."""
    # ONNX Runtime reports its use to its maker unless this is set before it is imported.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4  # Its errors are raised as well.
    # A small file can declare huge tensors. This arena bounds them while the network runs.
    arena = onnxruntime.OrtArenaCfg({"max_mem": limits.UNPACKED_CHECKPOINT_BYTES})
    memory = onnxruntime.OrtMemoryInfo(
        "Cpu", onnxruntime.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, onnxruntime.OrtMemType.DEFAULT
    )
    try:
        onnxruntime.create_and_register_allocator(memory, arena)
    except RuntimeError as error:
        log.debug("An earlier agent has registered the arena: %s", error)
    options.add_session_config_entry("session.use_env_allocators", "1")
    # Constant folding goes round the arena, and without it some operators round differently.
    with memory_limit(limits.UNPACKED_CHECKPOINT_BYTES + _COPIES_ON_LOADING * len(model)):
        return onnxruntime.InferenceSession(
            model,
            options,
            providers=["CPUExecutionProvider"],
            disabled_optimizers=[] if folds else ["ConstantFolding"],
            enable_fallback=False,
        )
