"""The user's collected code, unpacked and imported wherever it is needed."""

import hashlib
import importlib
import importlib.machinery
import importlib.util
import linecache
import sys
import traceback
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from prt_ray import scratch
from prt_ray.errors import CODE_FOLDER_PREFIX, INCLUDE_ADVICE, BadInput, describe, did_you_mean

PICKLE = "object"
"""`object:subject` names a live object, such as a class from a notebook, kept as subject.pkl.

In `object:Mine-v0`, the environment's id takes that place, and env.pkl holds its registration.
"""
PICKLES = ("subject.pkl", "agent.pkl", "generator.pkl", "env.pkl")
_MESSENGERS = {"gymnasium", "numpy", "prt_ray", *sys.stdlib_module_names}
"""Libraries that report others' mistakes, so that their lines tell the user nothing."""


def _origin(module: Any) -> str:
    return str(getattr(getattr(module, "__spec__", None), "origin", None))


class Code:
    """Collected files, unpacked and importable."""

    _current: "Code | None" = None

    def __init__(self, files: Mapping[str, bytes]) -> None:
        self._files = files
        self._scratch = scratch.folder(CODE_FOLDER_PREFIX)
        self.folder = Path(self._scratch.name)
        self._modules: dict[str, ModuleType] = {}
        for name, data in files.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(data)

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process unpacks the files for itself.
        return Code, (self._files,)

    @property
    def has_files(self) -> bool:
        return bool(self._files)

    def loaded_modules(self) -> list[ModuleType]:
        """Those of these files that have been imported."""
        return [
            module
            for module in list(sys.modules.values())
            if self._files and _origin(module).startswith(str(self.folder))
        ]

    def resolve(self, reference: str) -> Any:
        """The object that `reference` names."""
        where, colon, name = reference.rpartition(":")
        if not colon:
            where, _, name = reference.rpartition(".")
        if not (where and name):
            raise BadInput(f"'{reference}' names no code. Write file.py:Name or module:Name.")
        if where == PICKLE:
            return self._unpickled(name)
        found: Any = self.module(where)
        for part in name.split("."):
            if not hasattr(found, part):
                public = [known for known in dir(found) if not known.startswith("_")]
                raise BadInput(f"{where} has no '{part}'. {did_you_mean(part, public)}")
            found = getattr(found, part)
        return found

    @cached_property
    def env_spec(self) -> Any:
        """The registration of the environment that was given as a live object."""
        return self.resolve(f"{PICKLE}:env")

    def module(self, where: str) -> ModuleType:
        self.activate()
        if where not in self._modules:
            try:
                is_file = where.endswith(".py")
                load = self._import_file if is_file else importlib.import_module
                self._modules[where] = load(where)
            except (Exception, SystemExit) as error:
                raise BadInput(
                    f"Importing {where} failed with {self.locate(error)}. "
                    "Correct the code, or install what it needs."
                ) from None
        return self._modules[where]

    def locate(self, error: BaseException) -> str:
        """`error` in one line, with where it arose: in the user's code, or else in a library."""
        said = describe(error)
        if isinstance(error, FileNotFoundError) and INCLUDE_ADVICE not in said:
            said += f"; {INCLUDE_ADVICE}, and the code opens it relative to __file__"
        # Gymnasium raises some errors again, from its own line.
        origin = error.__cause__ if isinstance(error.__cause__, type(error)) else error
        frames = list(traceback.walk_tb(origin.__traceback__))[::-1]
        for frame, line in frames:
            if (path := Path(frame.f_code.co_filename)).is_relative_to(self.folder):
                return f"{said} ({path.relative_to(self.folder)}, line {line})"
        for frame, line in frames:
            module = str(frame.f_globals.get("__name__"))
            if module.partition(".")[0] not in _MESSENGERS:
                source = linecache.getline(frame.f_code.co_filename, line).strip()[:120]
                return f"{said} (raised in the module {module}, line {line}: {source})"
        return said

    def _unpickled(self, name: str) -> Any:
        self.activate()
        try:
            return cloudpickle.loads(self._files[f"{name}.pkl"])
        except Exception as error:
            raise BadInput(
                f"The {name} that was given as a Python object cannot be loaded here: "
                f"{describe(error)}. It needs the Python and the libraries that stored it."
            ) from None

    def _import_file(self, file: str) -> ModuleType:
        # A name of its own, since the file may be called random.py.
        name = "prt_ray_user_" + hashlib.sha256(str(self.folder / file).encode()).hexdigest()[:12]
        spec = importlib.util.spec_from_file_location(name, self.folder / file)
        assert spec and spec.loader
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    def activate(self) -> None:
        """Make these files the ones that `import` finds, in place of an earlier campaign's."""
        earlier = Code._current
        if earlier is self or not self._files:
            return
        if earlier:
            sys.path[:] = [entry for entry in sys.path if entry != str(earlier.folder)]
            for name, module in list(sys.modules.items()):
                is_earlier = _origin(module).startswith(str(earlier.folder))
                if is_earlier and not name.startswith("prt_ray_user_"):
                    del sys.modules[name]
        # After the standard library, which a file such as random.py must not hide.
        libraries = [i for i, entry in enumerate(sys.path) if entry.endswith("-packages")]
        sys.path.insert(libraries[0] if libraries else len(sys.path), str(self.folder))
        Code._current = self
