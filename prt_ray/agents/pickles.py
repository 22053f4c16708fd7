"""Reads a pickle as data. Nothing that it names is imported or called."""

import io
import pickle
import pickletools
import re
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces


class Inert:
    """Stands in for any object in a pickle, and only records how it was to be built."""

    module: ClassVar[str] = ""
    args: tuple[Any, ...]
    entries: dict[Any, Any]
    state: Any = None

    def __new__(cls, *args: Any, **kwargs: Any) -> "Inert":
        self = super().__new__(cls)
        self.args, self.entries = args, {}
        return self

    def __call__(self, *args: Any) -> "Inert":
        return Inert(*args)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.entries[key] = value

    def append(self, value: Any) -> None:
        self[len(self.entries)] = value


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name == "_make_skeleton_class":  # How cloudpickle starts a class that it stores whole.
            return lambda _metaclass, name, *_: stand_in("__main__", name)
        return stand_in(module, name)


def stand_in(module: str, name: str) -> type[Inert]:
    """The class that takes the place of `module.name`."""
    return type(name, (Inert,), {"module": module})


def read(data: bytes) -> Any:
    """The pickle's plain values, with an `Inert` class or instance in place of all others."""
    # The unpickler allocates whatever a length or a memo index declares. This pass does not.
    for count, (opcode, argument, _) in enumerate(pickletools.genops(data)):
        bound = {"PUT": count, "LONG_BINPUT": count, "FRAME": len(data)}.get(opcode.name)
        if bound is not None and int(argument or 0) > bound:
            raise ValueError("a pickle declares more than it holds")
    return _Unpickler(io.BytesIO(data)).load()


def as_dict(value: Any) -> dict[Any, Any]:
    """A pickled dict or OrderedDict."""
    return dict(*value.args) | value.entries if isinstance(value, Inert) else dict(value)


def as_plain(value: Any, depth: int = 8) -> Any:
    """Pickled settings as lists, dicts, numbers and text. It raises ValueError for all else."""
    if not depth:
        raise ValueError("the settings are nested too deeply")
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, list | tuple):
        return [as_plain(item, depth - 1) for item in value]
    if isinstance(value, dict):
        return {str(key): as_plain(item, depth - 1) for key, item in value.items()}
    return as_array(value).tolist()


def as_array(value: Any) -> np.ndarray:
    """A pickled number or numeric array, of NumPy 1 or 2."""
    match type(value).__name__:
        case "int" | "float" | "bool":
            return np.array(value)
        case "scalar":
            (dtype, data), shape, order = value.args, (), "C"
        case "_frombuffer":
            data, dtype, shape, order = value.args[:4]
        case "_reconstruct":
            _, shape, dtype, fortran, data = value.state
            order = "F" if fortran else "C"
        case other:
            raise ValueError(f"expected an array, got {other[:80]}")
    if isinstance(data, Inert):  # Protocol 2 spells bytes as text to encode.
        data = data.args[0].encode("latin-1")
    array = np.frombuffer(data, _as_dtype(dtype))
    return array.reshape(shape, order="F" if order == "F" else "C").copy()


def _as_dtype(value: Inert) -> np.dtype:
    code = value.args[0]
    if not re.fullmatch(r"[biuf][1248]", code):
        raise ValueError("expected an array of plain numbers")
    return np.dtype(code).newbyteorder(value.state[1])


def as_space(value: Any) -> spaces.Space:
    """A pickled space of Gymnasium or gym."""
    state = value.state
    match type(value).__name__:
        case "Box":
            low, high = as_array(state["low"]), as_array(state["high"])
            dtype = _as_dtype(state["dtype"]).type
            return spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype)
        case "Discrete":
            start = int(as_array(state.get("start", 0)))
            return spaces.Discrete(int(as_array(state["n"])), start=start)
        case "MultiDiscrete":
            return spaces.MultiDiscrete(as_array(state["nvec"]))
        case "MultiBinary":
            n = state["n"]
            if isinstance(n, tuple | list):
                return spaces.MultiBinary([int(as_array(size)) for size in n])
            return spaces.MultiBinary(as_array(n).tolist())
        case "Dict":
            parts = as_dict(state["spaces"])
            if any(type(part).__name__ == "Dict" for part in parts.values()):
                raise ValueError("SB3 has no nested Dict spaces")
            # Pairs keep their order, which is the order of the network's inputs.
            return spaces.Dict([(key, as_space(part)) for key, part in parts.items()])
        case other:
            raise ValueError(f"{other[:80]} is not a space that SB3 supports")
