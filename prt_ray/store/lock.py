"""One writer a folder: a record of its host and process, which a heartbeat keeps fresh."""

import fcntl
import json
import logging
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import psutil

from prt_ray import commands
from prt_ray.errors import BadInput, RunAborted
from prt_ray.store.folder import Folder
from prt_ray.store.storage import Stored

LOCK = ".lock"
"""How the names of the lock's files begin."""
HEARTBEAT_S = 6.0
LEASE_S = 20.0
"""A holder that has been silent for this long is taken to be dead."""
LOOKS_PER_LEASE = 20

logger = logging.getLogger(__name__)
_beating: list["Lock"] = []
"""The locks of this process that have a heartbeat."""


class _Holder(NamedTuple):
    record: dict[str, Any]
    stored: Stored

    def __str__(self) -> str:
        host = str(self.record.get("machine", "an unknown host")).partition(" ")[0]
        return f"process {self.record.get('pid', '?')} on {host}"


class Lock:
    """The right to write to a folder, on any storage.

    A holder that died on this machine is replaced at once, and any other after LEASE_S of silence.
    No two machines' clocks are compared. A holder that was only paused learns of its replacement
    from `confirm`, which is the guard of its every write.

    A lock inside a folder that this process holds, as a study's runs are, relies on that folder's
    heartbeat. It needs no thread, open file or requests of its own.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        # Release 0.1.0 keeps such a record in LOCK in object storage, and flocks LOCK on a disk.
        self._name = f"{LOCK}-holder" if folder.path else LOCK
        self._id = uuid.uuid4().hex
        self._outer: Lock | None = None
        self._flocked: IO[bytes] | None = None
        self._is_acquired = self._is_lost = False
        self._released = threading.Event()
        self._heartbeat = threading.Thread(target=self._beat, daemon=True)

    def acquire(self) -> None:
        """Raises BadInput if a live writer holds the folder, and OSError if it is read-only."""
        self._outer = next((held for held in _beating if self._folder.depth_in(held._folder)), None)
        try:
            self._take_flock()
            holder = self._outwait(self._holder())
            self._is_acquired = True
            if self._folder.swap(self._name, self._record(), holder and holder.stored.version):
                self._folder.cancel_writes()
            # Read back even after a failed swap, whose first attempt may have landed unanswered.
            if not self._is_mine(holder := self._holder()):
                raise self._taken(holder)
        except BaseException:
            self.release()
            raise
        if not self._outer:
            _beating.append(self)
            self._heartbeat.start()

    def confirm(self) -> None:
        """Raise RunAborted unless the storage still names this writer."""
        self._is_lost = self._is_lost or not self._is_mine(self._holder())
        self.confirm_heartbeat()

    def confirm_heartbeat(self) -> None:
        """As `confirm`, but from what the last heartbeat found, with no request."""
        if self._is_lost or (self._outer and self._outer._is_lost):
            raise RunAborted(
                f"{self._folder} was moved, or taken over by another prt-ray while this one was "
                "paused or cut off. Nothing stored is lost. "
                f"See how it stands with: {commands.status(self._folder)}"
            )

    def release(self) -> None:
        self._released.set()
        if self in _beating:
            _beating.remove(self)
            self._heartbeat.join(HEARTBEAT_S)
        try:
            if self._is_acquired and self._is_mine(self._holder()):
                self._folder.remove(self._name)
        except OSError as error:
            logger.info("The lock of %s is left to expire: %s", self._folder, error)
        finally:
            self._is_acquired = False
            if self._flocked:
                self._flocked.close()

    def is_held(self) -> bool:
        """Whether a live writer seems to hold the folder. `acquire` makes sure before it acts."""
        if self._is_flocked():
            return True
        holder = self._holder()
        if holder and "outer" in holder.record:
            return self._outer_holds(holder)
        return bool(holder and not _has_died_here(holder) and not self._is_silent(holder))

    def has_holder(self) -> bool:
        """Whether a writer, live or dead, has acquired the folder and not released it."""
        return self._holder() is not None

    def _holder(self, folder: Folder | None = None) -> _Holder | None:
        if not (stored := (folder or self._folder).find(self._name)):
            return None
        try:
            return _Holder(dict(json.loads(stored.data)), stored)
        except (ValueError, TypeError):
            logger.info("The lock of %s is damaged, so only its age counts.", self._folder)
            return _Holder({}, stored)

    def _record(self) -> bytes:
        record = {"id": self._id, "machine": _machine(), "boot": _boot(), "pid": os.getpid()}
        if outer := self._outer:
            record["outer"] = {"depth": self._folder.depth_in(outer._folder), "id": outer._id}
        return json.dumps(record | {"renewed": time.time()}).encode()

    def _is_mine(self, holder: _Holder | None) -> bool:
        return bool(holder and holder.record.get("id") == self._id)

    def _is_silent(self, holder: _Holder) -> bool:
        return self._folder.now() - holder.stored.written_at > LEASE_S

    def _outer_lock(self, holder: _Holder) -> "Lock | None":
        """The enclosing lock that `holder` relies on, if its holder is still the same."""
        outer = Lock(self._folder.ancestor(holder.record["outer"]["depth"]))
        found = outer._holder()
        return outer if found and found.record.get("id") == holder.record["outer"]["id"] else None

    def _outer_holds(self, holder: _Holder) -> bool:
        outer = self._outer_lock(holder)
        return bool(outer and outer.is_held())

    def _outwait(self, holder: _Holder | None) -> _Holder | None:
        """Return the holder to replace, once it is known to be dead or silent."""
        if holder and "outer" in holder.record:
            if outer := self._outer_lock(holder):
                if outer._is_flocked():
                    raise self._taken(holder)
                outer._outwait(outer._holder())
            return holder
        if not holder or _has_died_here(holder):
            return holder
        # Looks are counted and not timed, so that a pause or an outage here is not the holder's.
        for look in range(LOOKS_PER_LEASE):
            # Some shared disks stamp a file by the writer's clock, so there its age proves nothing.
            if not self._folder.path and self._is_silent(holder):
                break
            if not look:
                logger.warning(
                    "%s is held by %s. Waiting up to %.0f s to see whether that is alive.",
                    *(self._folder, holder, LEASE_S),
                )
            time.sleep(LEASE_S / LOOKS_PER_LEASE)
            if not (latest := self._holder()):
                return None
            if latest.stored.version != holder.stored.version:
                raise self._taken(latest)
        return holder

    def _beat(self) -> None:
        folder = self._folder.impatient
        while not self._is_lost and not self._released.wait(HEARTBEAT_S):
            try:
                if (holder := self._holder(folder)) and self._is_mine(holder):
                    folder.swap(self._name, self._record(), holder.stored.version)
                else:
                    self._is_lost = True
            except OSError as error:
                logger.info("A heartbeat did not reach %s: %s", folder, error)

    def _taken(self, holder: _Holder | None) -> BadInput:
        return BadInput(
            f"Another prt-ray is writing to {self._folder}{f' ({holder})' if holder else ''}. "
            f"Wait for it, or end it with: {commands.stop(self._folder)}"
        )

    def _take_flock(self) -> None:
        """Keep out release 0.1.0, which knows only flock. Where flock is missing, go without."""
        if not self._folder.path:
            return
        if self._outer:
            if self._is_flocked():
                raise self._taken(self._holder())
            return
        self._folder.path.mkdir(parents=True, exist_ok=True)
        self._flocked = (self._folder.path / LOCK).open("ab")
        for _ in range(10):  # `is_held` takes it for an instant
            if _flock(self._flocked, fcntl.LOCK_EX):
                return
            time.sleep(0.02)
        raise self._taken(self._holder())

    def _is_flocked(self) -> bool:
        if self._folder.path:
            with suppress(OSError), (self._folder.path / LOCK).open("rb") as file:
                return not _flock(file, fcntl.LOCK_SH)
        return False


def _flock(file: IO[bytes], mode: int) -> bool:
    """False only if another process has the file locked."""
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        logger.debug("This file system has no flock, so the heartbeat alone decides: %s", error)
    return True


def _machine() -> str:
    """Differs wherever a process id would mean another process."""
    namespace = "/proc/self/ns/pid"
    return f"{socket.gethostname()} {os.path.islink(namespace) and os.readlink(namespace)}"


def _boot() -> str:
    """Tells apart two machines that have the same host name."""
    source = Path("/proc/sys/kernel/random/boot_id")
    return source.read_text().strip() if source.exists() else str(psutil.boot_time())


def _has_died_here(holder: _Holder) -> bool:
    if holder.record.get("machine") != _machine() or holder.record.get("boot", _boot()) != _boot():
        return False
    try:
        return psutil.Process(holder.record["pid"]).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)
