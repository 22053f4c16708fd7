"""What a run needs from the place where it is stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

Guard = Callable[[], None]
"""Raises if the caller may no longer write."""


class Stored(NamedTuple):
    data: bytes
    version: Any
    """Equal for two reads only if the content is."""
    written_at: float
    """By the storage's clock."""


class Unavailable(OSError):
    """The storage cannot answer now, and may later."""

    fix = "Wait until the storage is back"


class Expired(Unavailable):
    """The credentials have run out. Another program may renew them within `patience_s`."""

    fix = "Renew the credentials"

    def __init__(self, why: str, patience_s: float = 0.0) -> None:
        super().__init__(why)
        self.patience_s = patience_s


class Storage(ABC):
    """Files under one root, named by relative paths.

    A file appears whole or not at all, whatever interrupts its write. Each method makes one
    attempt, may be repeated, and raises only OSError. A missing file is a FileNotFoundError.
    """

    @abstractmethod
    def names(self, subfolder: str, start: str) -> list[str]:
        """What lies directly in `subfolder` and sorts after `start`, in order."""

    @abstractmethod
    def exists(self, name: str) -> bool: ...

    @abstractmethod
    def open(self, name: str) -> Any:
        """A seekable binary file."""

    @abstractmethod
    def read(self, name: str) -> Stored: ...

    @abstractmethod
    def write(self, name: str, data: bytes, durable: bool, guard: Guard | None) -> None:
        """Create or replace a file. `durable` asks that it survive a power cut.

        A write that passed its `guard` and was then delayed does not replace what another process
        has written after winning a `swap`.
        """

    @abstractmethod
    def swap(self, name: str, data: bytes, version: Any) -> bool:
        """Write only if the file still has `version`, where None means that it is missing."""

    def cancel_writes(self) -> None:  # noqa: B027
        """Make other processes' unfinished writes fail, if conditions on them do not already."""

    @abstractmethod
    def remove(self, name: str) -> None: ...

    @abstractmethod
    def clear(self) -> None:
        """Remove everything under the root."""

    @abstractmethod
    def now(self) -> float:
        """The time by the storage's clock, which every machine that uses it shares."""
