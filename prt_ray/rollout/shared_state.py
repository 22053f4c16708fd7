"""Noticing state that episodes would share if they ran side by side.

A subject has its own instance in each lane, but modules, classes and global random streams are
common to all. If the trial episodes change any of those, lockstep could mix episodes up.
"""

import collections
import pickle
import random
import sys
import types
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from prt_ray.agents.spaces import wrappers_of
from prt_ray.campaign.code import Code
from prt_ray.subjects.base import Subject

MOST_VALUES = 50_000
DEEPEST = 8
_LIBRARIES = {
    "builtins",
    "typing",
    "abc",
    "gymnasium",
    "prt_ray",
    "stable_baselines3",
    "sb3_contrib",
}
_STREAMS = (np.random.Generator, np.random.RandomState, random.Random)

Snapshot = dict[str, int]
"""A checksum for each variable, by the name that its owner knows it under."""


class SharedState:
    """Pass it to the plain loop as the watcher of each trial episode, and then call `finish`."""

    def __init__(self, subject: Subject, code: Code) -> None:
        self._classes, self._code = set(type(subject).__mro__), code
        self._streams: Snapshot | None = None
        self._variables: Snapshot | None = None
        self.changed: dict[str, None] = {}

    def __call__(self, env: Any, is_last: bool) -> None:
        if self._streams is None:
            # After `reset`: it runs in one piece, so what it draws cannot be mixed up.
            self._streams = _streams()
            for layer in (*wrappers_of(env), env.unwrapped):
                self._classes |= set(type(layer).__mro__)
            # The first episode may fill caches, so comparing starts when it has ended.
            if self._variables is not None:
                self._compare(self._variables, self._read_variables())

    def finish(self) -> None:
        self._compare(self._streams or {}, _streams())
        now = self._read_variables()
        self._compare(self._variables or {}, now)
        self._streams, self._variables = None, now

    def _compare(self, before: Snapshot, after: Snapshot) -> None:
        self.changed |= {name: None for name in before if after.get(name) != before[name]}

    def _read_variables(self) -> Snapshot:
        classes = [kind for kind in self._classes if _package(kind) not in _LIBRARIES]
        reader = _Reader({_package(kind) for kind in classes})
        scopes = [(f"{kind.__name__}.", dict(vars(kind))) for kind in classes]
        for member in [member for _, members in scopes for member in members.values()]:
            if isinstance(member, types.FunctionType) and _package(member) in reader.packages:
                scopes.append(("", member.__globals__))
        for module in self._code.loaded_modules():
            reader.packages.add(module.__name__.partition(".")[0])
            scopes.append(("", vars(module)))
        found: Snapshot = {}
        # In a fixed order, since the reader skips what it has already met.
        for prefix, scope in {
            id(s): (p, s) for p, s in sorted(scopes, key=lambda x: x[0])
        }.values():
            for name, value in list(scope.items()):
                if not name.startswith("__"):
                    found[prefix + name] = reader.checksum(value, found.get(prefix + name, 0))
        return found


class _Reader:
    """Follows plain data, and the objects, classes and functions of `packages`."""

    def __init__(self, packages: set[str]) -> None:
        self.packages = packages
        self._seen: dict[int, Any] = {}

    def checksum(self, value: Any, start: int) -> int:
        self._left = MOST_VALUES
        for piece in self._pieces(value, DEEPEST):
            start = zlib.crc32(piece, start)
        return start

    def _pieces(self, value: Any, depth: int) -> Iterator[bytes]:
        self._left -= 1
        if isinstance(value, bool | int | float | str | bytes | np.generic | None):
            yield repr(value).encode(errors="replace")
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield value.tobytes()
        elif isinstance(value, _STREAMS) and not isinstance(value, random.SystemRandom):
            yield pickle.dumps(value)
        elif depth and id(value) not in self._seen:
            self._seen[id(value)] = value
            for part in self._parts(value):
                if self._left > 0:
                    yield from self._pieces(part, depth - 1)

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, dict):
            return [len(value), *value.values()]
        if isinstance(value, list | tuple | set | collections.deque):
            return [len(value), *value]
        if isinstance(value, types.FunctionType):
            if _package(value) not in self.packages:
                return []
            cells = [cell for cell in value.__closure__ or () if cell != types.CellType()]
            return [value.__defaults__, vars(value), *(cell.cell_contents for cell in cells)]
        kind = value if isinstance(value, type) else type(value)
        if _package(kind) in self.packages or kind is types.SimpleNamespace:
            members = getattr(value, "__dict__", {}).items()
            return [member for name, member in members if not name.startswith("__")]
        return []


def _package(thing: Any) -> str:
    return str(getattr(thing, "__module__", "")).partition(".")[0]


def _streams() -> Snapshot:
    states = {"np.random": np.random.get_state(), "Python's random": random.getstate()}
    if torch := sys.modules.get("torch"):
        states["torch's random stream"] = torch.get_rng_state().numpy().tobytes()
    return {name: zlib.crc32(pickle.dumps(state)) for name, state in states.items()}
