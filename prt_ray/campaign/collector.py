"""Finding the user's code and data on their disk, so that they can travel as bytes.

A reference is `file.py:Name` or `module:Name`. Once anchored, a reference to the user's own code
is `/its/import/root//file.py:Name` or `/its/import/root//module:Name`, and once collected it loses
the root again. A reference to an installed library stays as it is.
"""

import ast
import importlib
import importlib.machinery
import importlib.util
import os
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from prt_ray import limits
from prt_ray.campaign import mjcf
from prt_ray.campaign.code import PICKLE
from prt_ray.errors import BadInput

ROOT_MARK = "//"
_LIBRARIES = (sysconfig.get_path("stdlib"), Path(__file__).parents[1])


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
    return place.is_absolute() and not (
        {"site-packages", "dist-packages"} & set(place.parts)
        or any(place.is_relative_to(library) for library in _LIBRARIES)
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
