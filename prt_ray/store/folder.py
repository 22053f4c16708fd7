"""A folder on a disk or in object storage, whose files appear whole or not at all."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import fs

from prt_ray.errors import BadInput, describe

SCRATCH = ".scratch"


class Folder:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.location = os.fspath(location)
        self.path: Path | None = None
        """None in object storage."""
        if "://" not in self.location:
            self.path = Path(self.location).expanduser().absolute()
            self._fs, self._root = fs.LocalFileSystem(), str(self.path)
            return
        try:
            self._fs, root = fs.FileSystem.from_uri(self.location)
        except (pa.ArrowException, OSError) as error:
            raise BadInput(
                f"{self} cannot be opened: {describe(error)}. "
                "Give a folder, or s3://BUCKET/FOLDER with its credentials in the environment."
            ) from None
        self._root = root.rstrip("/")
        if isinstance(self._fs, fs.LocalFileSystem):
            self.path = Path(self._root)

    def __str__(self) -> str:
        return self.location

    def names(self, subfolder: str = "") -> list[str]:
        """What lies directly in `subfolder`, in order."""
        selector = fs.FileSelector(f"{self._root}/{subfolder}".rstrip("/"), allow_not_found=True)
        return sorted(info.base_name for info in self._fs.get_file_info(selector))

    def exists(self, name: str) -> bool:
        return self._fs.get_file_info(f"{self._root}/{name}").type != fs.FileType.NotFound

    def open(self, name: str) -> Any:
        return self._fs.open_input_file(f"{self._root}/{name}")

    def read(self, name: str) -> bytes:
        with self.open(name) as file:
            return file.read()

    def write(self, name: str, data: bytes | pa.Buffer, durable: bool = True) -> None:
        if not self.path:
            with self._fs.open_output_stream(f"{self._root}/{name}", compression=None) as file:
                file.write(data)
            return
        target, scratch = self.path / name, self.path / f"{SCRATCH}-{os.getpid()}"
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("wb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
        if durable:
            # So that a power cut cannot keep a later part and lose this one.
            directory = os.open(target.parent, os.O_RDONLY)
            with suppress(OSError):
                os.fsync(directory)
            os.close(directory)

    def link(self, name: str, other: "Folder") -> bool:
        """Share `other`'s file of that name, if the storage can."""
        if self.path and other.path:
            with suppress(OSError):
                (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                (self.path / name).hardlink_to(other.path / name)
                return True
        return False

    def remove(self, name: str) -> None:
        with suppress(OSError):
            self._fs.delete_file(f"{self._root}/{name}")

    def clear(self) -> None:
        with suppress(OSError):
            self._fs.delete_dir_contents(self._root)
