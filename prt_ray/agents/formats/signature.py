"""What tells a file's format, whatever its name: its first bytes and, for a zip, its members."""

import logging
import zipfile
from dataclasses import dataclass
from pathlib import Path

from prt_ray.agents.archives import folder_with

log = logging.getLogger(__name__)

_HEAD_BYTES = 512
_PICKLE_BYTES = 2**18


@dataclass(frozen=True)
class Signature:
    path: Path
    head: bytes = b""
    members: tuple[str, ...] = ()
    pickle: bytes = b""
    """The start of the pickle inside a file of `torch.save`."""

    @classmethod
    def of(cls, path: Path) -> "Signature":
        """It reads little, since a folder may hold huge replay buffers."""
        head = b""
        try:
            with path.open("rb") as file:
                if not (head := file.read(_HEAD_BYTES)).startswith(b"PK"):
                    return cls(path, head)
                archive = zipfile.ZipFile(file)
                names, pickle = archive.namelist(), b""
                if (folder := folder_with(names, "data.pkl")) is not None:
                    member = archive.getinfo(folder + "data.pkl")
                    if member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                        pickle = archive.open(member).read(_PICKLE_BYTES)
                return cls(path, head, tuple(names), pickle)
        except Exception as error:  # A damaged zip can raise anything.
            log.debug("The format of %s cannot be told: %r", path, error)
            return cls(path, head)

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    def holds(self, *names: str) -> bool:
        """Whether it is a zip with these members, at its top level or in one folder."""
        return folder_with(list(self.members), *names) is not None
