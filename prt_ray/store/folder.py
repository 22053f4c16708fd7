"""A folder on a disk or in object storage, whose files appear whole or not at all."""

import copy
import logging
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import pyarrow as pa
from pyarrow import fs

from prt_ray.addresses import as_given, set_aside, without_secrets
from prt_ray.errors import BadInput, describe
from prt_ray.store.filesystem import SCRATCH, Disk, FileSystem
from prt_ray.store.outage import Result, patiently
from prt_ray.store.storage import Guard, Storage, Stored

__all__ = ["SCRATCH", "Folder"]

DISK_POLL_S, REMOTE_POLL_S = 1.0, 6.0

logger = logging.getLogger(__name__)


class Folder:
    """A path or an address such as s3://BUCKET/FOLDER, with the operations of `Storage`.

    They wait out an outage, and raise OSError for anything else.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self._location = as_given(os.fspath(location))
        self.path: Path | None = None
        """None in object storage."""
        self._is_patient = True
        try:
            self._storage = self._open_storage()
        except (pa.ArrowException, OSError, ValueError) as error:
            raise BadInput(
                f"{self} cannot be opened: {describe(error).rstrip('.')}. "
                "Give a folder, or s3://BUCKET/FOLDER with its credentials in the environment."
            ) from None

    def __str__(self) -> str:
        return self._location if self.path else without_secrets(self._location)

    def remember_keys(self) -> None:
        """Let this process open the folder again by its name, which lacks any keys it was given."""
        set_aside(self._location)

    @property
    def poll_s(self) -> float:
        """How often to look for changes. Object storage charges for each request."""
        return DISK_POLL_S if self.path else REMOTE_POLL_S

    @property
    def impatient(self) -> Self:
        """The same folder, which raises `Unavailable` in an outage."""
        other = copy.copy(self)
        other._is_patient = False
        return other

    def names(self, subfolder: str = "", start: str = "") -> list[str]:
        """What lies directly in `subfolder` and sorts after `start`, in order."""
        return self._try(self._storage.names, subfolder, start)

    def exists(self, name: str) -> bool:
        return self._try(self._storage.exists, name)

    def open(self, name: str) -> Any:
        return self._try(self._storage.open, name)

    def read(self, name: str) -> bytes:
        return self._try(self._storage.read, name).data

    def find(self, name: str) -> Stored | None:
        """The file with its version and time, or None if it is missing."""
        try:
            return self._try(self._storage.read, name)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(
        self, name: str, data: bytes | pa.Buffer, durable: bool = True, guard: Guard | None = None
    ) -> None:
        self._try(self._storage.write, name, bytes(data), durable, guard)

    def swap(self, name: str, data: bytes, version: Any) -> bool:
        return self._try(self._storage.swap, name, data, version)

    def cancel_writes(self) -> None:
        self._try(self._storage.cancel_writes)

    def now(self) -> float:
        return self._storage.now()

    def link(self, name: str, other: "Folder") -> bool:
        """Share `other`'s file of that name, if the storage can."""
        if not (self.path and other.path):
            return False
        try:
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).hardlink_to(other.path / name)
        except OSError as error:
            logger.debug("%s/%s cannot be a link, so it is a copy: %s", self, name, error)
            return False
        return True

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._try(self._storage.remove, name)

    def clear(self) -> None:
        self._try(self._storage.clear)

    def depth_in(self, other: "Folder") -> int:
        """How many levels below `other` this folder lies, or 0 if it is not inside it."""
        inner, outer = self._address()[0], other._address()[0]
        return inner.removeprefix(outer).count("/") if inner.startswith(f"{outer}/") else 0

    def child(self, path: str) -> "Folder":
        base, query = self._address()
        return Folder(f"{base}/{path}{query}")

    def ancestor(self, depth: int) -> "Folder":
        base, query = self._address()
        return Folder(base.rsplit("/", depth)[0] + query)

    def _address(self) -> tuple[str, str]:
        if self.path:
            return os.path.realpath(self.path), ""
        base, mark, query = self._location.partition("?")
        return base.rstrip("/"), mark + query

    def _try(self, operation: Callable[..., Result], *arguments: Any) -> Result:
        if self._is_patient:
            return patiently(lambda: operation(*arguments))
        return operation(*arguments)

    def _open_storage(self) -> Storage:
        if self._location.startswith("s3://"):
            from prt_ray.store.s3 import S3  # botocore takes a while to import

            return S3(self._location)
        root = self._location
        if re.match(r"(s3|gs|gcs|abfss?|hdfs):/[^/]", root) and not os.path.exists(root):
            raise BadInput(
                f"{self} lacks the second slash of an address, which pathlib removes. Give "
                f"{without_secrets(root.replace(':/', '://', 1))} as text."
            )
        if "://" in root:
            system, root = fs.FileSystem.from_uri(root)
            if not isinstance(system, fs.LocalFileSystem):
                return FileSystem(system, root.rstrip("/"))
        self.path = Path(root).expanduser().absolute()
        return Disk(self.path)
