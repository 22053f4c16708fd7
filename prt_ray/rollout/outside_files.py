"""The files that a user's code reads from this machine, and that its run does not hold."""

import hashlib
import os
import site
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from prt_ray.errors import CODE_FOLDER_PREFIX

MOST_FILES = 100
MOST_HASHED_BYTES = 2**30
_SYSTEM = ("/proc", "/sys", "/dev", "/etc", "/usr", "/lib", "/run", "/System", "/Library")
_PACKAGE = str(Path(__file__).parents[1])
_CODE = (".py", ".pyc", ".so")

_opened: dict[str, bool] | None = None
"""While a block is watched, whether each path has been opened for reading alone."""


@contextmanager
def watching() -> Iterator[dict[str, str]]:
    """Yields a table that holds, after the block, the checksum of each such file that it read.

    Only what Python opens is seen, and not what a compiled library opens by itself.
    """
    global _opened
    _listen()
    found: dict[str, str] = {}
    _opened = opened = dict[str, bool]()
    try:
        yield found
    finally:
        _opened = None
    inputs = [path for path, is_read in opened.items() if is_read and _is_users(path)]
    found |= {path: digest for path in inputs[:MOST_FILES] if (digest := checksum(path))}


def checksum(path: str) -> str | None:
    """None if there is no such file. Of a huge one, only the size counts."""
    with suppress(OSError):
        if os.path.isfile(path):
            if (size := os.path.getsize(path)) > MOST_HASHED_BYTES:
                return f"{size} bytes"
            with open(path, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


@cache
def _listen() -> None:
    sys.addaudithook(_hear)  # A hook cannot be removed, so there is only ever one.


def hear_of(path: str, is_read: bool = True) -> None:
    """Note that `path` has been opened, if a block is being watched."""
    if _opened is not None:
        path = os.path.abspath(path)
        _opened[path] = is_read and _opened.get(path, True)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and _opened is not None and not isinstance(arguments[0], int):
        hear_of(os.fsdecode(arguments[0]), not arguments[2] & os.O_ACCMODE)


def _is_users(path: str) -> bool:
    """Whether a file is neither installed with a library or the system, nor held by the run."""
    libraries = [sys.prefix, sys.base_prefix, site.getusersitepackages(), _PACKAGE]
    if any(Path(path).is_relative_to(folder) for folder in (*_SYSTEM, *libraries)):
        return False
    is_metadata = any(part.endswith((".dist-info", ".egg-info")) for part in Path(path).parts)
    is_cache = {".cache", ".config", "site-packages"} & set(Path(path).parts)
    return not (is_metadata or is_cache or path.endswith(_CODE) or CODE_FOLDER_PREFIX in path)
