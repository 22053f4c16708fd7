"""Temporary folders that only their owner can enter, and that a killed process does not leave.

Each names the process that made it, so another process can tell when it has been abandoned.
"""

import os
import shutil
import socket
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

PREFIX = "prt-"
OWNER_FILE = ".prt-ray-owner"


def folder(prefix: str = PREFIX, parent: str | None = None) -> tempfile.TemporaryDirectory[str]:
    """A new temporary folder. `prefix` must begin with PREFIX."""
    _remove_abandoned_once(parent)
    made = tempfile.TemporaryDirectory(prefix=prefix, dir=parent, ignore_cleanup_errors=True)
    Path(made.name, OWNER_FILE).write_text(f"{_machine()} {os.getpid()}")
    return made


def remove_abandoned(parent: str | None = None, also_own: bool = False) -> None:
    """Remove this user's folders whose process has ended, from `parent` or else from TMPDIR."""
    with suppress(OSError):
        for path in Path(parent or tempfile.gettempdir()).glob(f"{PREFIX}*"):
            owner = _owner_of(path)
            if owner and (not _is_running(owner) or (also_own and owner == os.getpid())):
                shutil.rmtree(path, ignore_errors=True)


_remove_abandoned_once = cache(remove_abandoned)


def _owner_of(path: Path) -> int | None:
    """The id of the process that made the folder, if this user did so on this machine."""
    with suppress(OSError, ValueError):
        if path.lstat().st_uid == os.getuid():
            machine, _, pid = (path / OWNER_FILE).read_text().rpartition(" ")
            return int(pid) if machine == _machine() else None
    return None


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def _machine() -> str:
    """Where a process id is valid. Hosts and containers can share a temporary folder."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()
