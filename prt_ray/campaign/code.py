"""Users' code: found on their disk, carried as bytes, and imported wherever it is needed.

A reference is `file.py:Name` or `module:Name`. Once anchored, a reference to the user's own code
is `/its/import/root//file.py:Name` or `/its/import/root//module:Name`, and once collected it loses
the root again. A reference to an installed library stays as it is.
"""

import ast
import hashlib
import importlib
import importlib.machinery
import importlib.util
import linecache
import os
import sys
import sysconfig
import tempfile
import traceback
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from prt_ray import limits
from prt_ray.campaign import mjcf
from prt_ray.errors import CODE_FOLDER_PREFIX, INCLUDE_ADVICE, BadInput, describe, did_you_mean

ROOT_MARK = "//"
PICKLE = "object"
"""`object:subject` names a live object, such as a class from a notebook, kept as subject.pkl."""
_MESSENGERS = {"gymnasium", "numpy", "prt_ray", *sys.stdlib_module_names}
"""Libraries that report others' mistakes, so that their lines tell the user nothing."""


def anchor_reference(reference: str, folder: Path) -> str:
    where, colon, name = reference.rpartition(":")
    if not colon or where == PICKLE or (where.startswith("/") and ROOT_MARK in where[1:]):
        return reference
    if where.endswith(".py"):
        path = folder / Path(where).expanduser()
        return f"{path.parent}{ROOT_MARK}{path.name}:{name}"
    root = _import_root(where.partition(".")[0], folder)
    return f"{root}{ROOT_MARK}{reference}" if root else reference


def _import_root(package: str, folder: Path) -> Path | None:
    """The folder that holds `package`, unless it is an installed library."""
    finder = importlib.machinery.PathFinder
    spec = finder.find_spec(package, [str(folder)])
    if not (spec and spec.origin):
        try:
            spec = importlib.util.find_spec(package) or spec
        except (ImportError, ValueError):
            return None
    if not spec:
        return None
    place = Path(next(iter(spec.submodule_search_locations or [spec.origin or ""])))
    return place.parent if _is_own(place) else None


def is_own_module(module: Any) -> bool:
    """Whether it is the user's own Python source, and not an installed library."""
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    return isinstance(file, str) and file.endswith(".py") and _is_own(Path(file))


def _is_own(place: Path) -> bool:
    libraries = (sysconfig.get_path("stdlib"), Path(__file__).parents[1])
    return place.is_absolute() and not (
        {"site-packages", "dist-packages"} & set(place.parts)
        or any(place.is_relative_to(library) for library in libraries)
    )


class CodeCollector:
    """Gathers the files that references need, each under its path from its import root."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self._roots: list[Path] = []
        self._size = 0
        self.notes: list[str] = []

    def collect(self, reference: str) -> str:
        """Take the code that `reference` needs, and return the reference that then finds it."""
        root, mark, local = reference.rpartition(ROOT_MARK)
        if not mark:
            return reference
        self._roots.append(Path(root))
        where = local.rpartition(":")[0]
        if where.endswith(".py"):
            self._take_source(Path(root), Path(root) / where)
        else:
            self._take_module(Path(root), where)
        return local

    def include(self, path: Path) -> str:
        """Take a data file or folder, at the place where it lies relative to the code."""
        path = Path(os.path.normpath(path))
        files = [f for f in sorted(path.rglob("*")) if not f.is_dir()] if path.is_dir() else [path]
        roots = self._roots_above([path])
        if self._roots and not roots:
            self.notes.append(
                f"{path} lies outside your code's folder, so it travels as {path.name} beside "
                "the code. Open it there, relative to __file__."
            )
        for root in roots or [path.parent]:
            for file in files:
                self._take(root, file)
            # An environment of the user's own may load a MuJoCo model that was included.
            if path.suffix.lower() == ".xml":
                for file in mjcf.read_model(path):
                    if file.is_relative_to(root) and file != path:
                        self._take(root, file)
        return path.relative_to([*roots, path.parent][0]).as_posix()

    def include_model(self, path: Path) -> str:
        """Take an MJCF file with its includes and assets, and return the name that finds it."""
        path = Path(os.path.normpath(path))
        files = mjcf.read_model(path)
        common = Path(os.path.commonpath([file.parent for file in files]))
        root = [*self._roots_above(files), common][0]
        for file, data in files.items():
            self._take(root, file, data)
        return path.relative_to(root).as_posix()

    def _roots_above(self, paths: Iterable[Path]) -> list[Path]:
        roots = dict.fromkeys(Path(os.path.normpath(root)) for root in self._roots)
        return [root for root in roots if all(path.is_relative_to(root) for path in paths)]

    def _take_module(self, root: Path, module: str) -> None:
        path = root
        for part in module.split("."):
            path /= part
            for source in (path / "__init__.py", path.with_name(f"{path.name}.py")):
                if source.is_file():
                    self._take_source(root, source)

    def _take_source(self, root: Path, path: Path) -> None:
        if source := self._take(root, path):
            package = path.relative_to(root).parent.parts
            for module in _imported(source, path, package):
                self._take_module(root, module)

    def _take(self, root: Path, path: Path, data: bytes | None = None) -> bytes | None:
        """The file's bytes, if it is new. `data` stands in for what is on the disk."""
        name = path.relative_to(root).as_posix()
        data = data or limits.read_file(path, limits.CODE_BYTES, "file")
        if name in self.files:
            if self.files[name] != data:
                raise BadInput(f"The campaign uses two different files called {name}. Rename one.")
            return None
        self._size += len(data)
        if self._size > limits.CODE_BYTES or len(self.files) >= limits.CODE_FILES:
            raise BadInput(
                f"The campaign's code and included files are over the limit of "
                f"{limits.CODE_BYTES // limits.MIB} MiB or {limits.CODE_FILES:,} files. "
                "Include less, or install them as a package on every node."
            )
        self.files[name] = data
        return data


def _imported(source: bytes, path: Path, package: tuple[str, ...]) -> Iterator[str]:
    """Every module that `source` may import, Gymnasium's "module:Class" entry points included."""
    try:
        tree = ast.parse(source, str(path))
    except (SyntaxError, ValueError) as error:
        raise BadInput(
            f"{path} is not valid Python: {error}. Correct it, and save it as UTF-8."
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = package[: len(package) + 1 - node.level] if node.level else ()
            base = [*parents, *filter(None, [node.module])]
            yield from (".".join([*base, alias.name]) for alias in node.names)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            module, colon, _ = node.value.partition(":")
            if colon and len(module) < 200 and all(p.isidentifier() for p in module.split(".")):
                yield module


def _origin(module: Any) -> str:
    return str(getattr(getattr(module, "__spec__", None), "origin", None))


class Code:
    """Collected files, unpacked and importable."""

    _current: "Code | None" = None

    def __init__(self, files: Mapping[str, bytes]) -> None:
        self._files = files
        self._scratch = tempfile.TemporaryDirectory(prefix=CODE_FOLDER_PREFIX)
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
            self.activate()
            return cloudpickle.loads(self._files[f"{name}.pkl"])
        found: Any = self.module(where)
        for part in name.split("."):
            if not hasattr(found, part):
                public = [known for known in dir(found) if not known.startswith("_")]
                raise BadInput(f"{where} has no '{part}'. {did_you_mean(part, public)}")
            found = getattr(found, part)
        return found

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
