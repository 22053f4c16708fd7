"""One writer a run: a kernel lock on a disk, and a lease in object storage."""

import fcntl
import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import IO, Any

import psutil

from prt_ray.errors import BadInput, RunAborted
from prt_ray.store.folder import Folder

LOCK = ".lock"
RENEW_S = 3.0
LEASE_S = 20.0


def lock_for(folder: Folder) -> "FileLock | Lease":
    return FileLock(folder) if folder.path else Lease(folder)


def _taken(folder: Folder) -> BadInput:
    return BadInput(
        f"Another prt-ray is writing to {folder}. Wait for it, or end it with 'prt-ray stop'."
    )


class FileLock:
    """The kernel frees it the moment its holder dies."""

    def __init__(self, folder: Folder) -> None:
        assert folder.path
        self._folder, self._path = folder, folder.path / LOCK
        self._file: IO[bytes] | None = None

    def acquire(self) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        file = self._path.open("ab")
        for _ in range(10):  # `is_held` takes the lock for an instant
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.02)
            else:
                self._file = file
                return
        file.close()
        raise _taken(self._folder)

    def confirm(self) -> None:
        """A folder that was moved or deleted must not be made again, with a hole in it."""
        assert self._file
        if not os.path.samestat(os.fstat(self._file.fileno()), self._path.stat()):
            raise RunAborted(f"{self._folder} was replaced while the run was writing to it.")

    def release(self) -> None:
        if self._file:
            self._file.close()

    def is_held(self) -> bool:
        try:
            with self._path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False


class Lease:
    """A file that its holder keeps renewing."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._me = {"id": uuid.uuid4().hex, "machine": _machine(), "pid": os.getpid()}
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    def acquire(self) -> None:
        first = self._holder()
        while self.is_held():
            if self._holder() != first:
                raise _taken(self._folder)
            time.sleep(0.5)
        self._renew()
        time.sleep(0.3)  # of two that wrote at once, the later wins
        if not self._is_mine():
            raise _taken(self._folder)
        self._renewer.start()

    def confirm(self) -> None:
        if not self._is_mine():
            raise RunAborted(f"Another prt-ray has taken over {self._folder}.")

    def release(self) -> None:
        self._released.set()
        if self._renewer.is_alive():
            self._renewer.join()
        with suppress(OSError):
            if self._is_mine():
                self._folder.remove(LOCK)

    def is_held(self) -> bool:
        holder = self._holder()
        if not holder or (holder["machine"] == _machine() and not _is_running(holder["pid"])):
            return False
        return time.time() - holder["renewed"] < LEASE_S

    def _holder(self) -> dict[str, Any]:
        for _ in range(3):  # a renewal can land in the middle of a read
            with suppress(ValueError, OSError):
                return json.loads(self._folder.read(LOCK))
            if not self._folder.exists(LOCK):
                break
        return {}

    def _is_mine(self) -> bool:
        return self._holder().get("id") == self._me["id"]

    def _renew(self) -> None:
        self._folder.write(LOCK, json.dumps(self._me | {"renewed": time.time()}).encode())

    def _keep_renewing(self) -> None:
        while not self._released.wait(RENEW_S):
            with suppress(OSError):
                if self._is_mine():
                    self._renew()


def _machine() -> str:
    """Differs wherever a process id would mean another process."""
    namespace = "/proc/self/ns/pid"
    return f"{socket.gethostname()} {os.path.islink(namespace) and os.readlink(namespace)}"


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
