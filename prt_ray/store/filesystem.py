"""Storage where a file is written under a scratch name, and then renamed."""

import logging
import os
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from pyarrow import fs

from prt_ray.store.storage import Guard, Storage, Stored

SCRATCH = ".scratch"

logger = logging.getLogger(__name__)


class FileSystem(Storage):
    """Any file system that pyarrow opens.

    A guard runs between writing the scratch file and renaming it. So once a new writer has removed
    the scratch files, no write that was allowed before it took over can land.
    """

    def __init__(self, system: fs.FileSystem, root: str) -> None:
        self._system, self._root = system, root

    def names(self, subfolder: str, start: str) -> list[str]:
        selector = fs.FileSelector(f"{self._root}/{subfolder}".rstrip("/"), allow_not_found=True)
        found = (info.base_name for info in self._system.get_file_info(selector))
        return sorted(name for name in found if name > start)

    def exists(self, name: str) -> bool:
        return self._system.get_file_info(f"{self._root}/{name}").type != fs.FileType.NotFound

    def open(self, name: str) -> Any:
        return self._system.open_input_file(f"{self._root}/{name}")

    def read(self, name: str) -> Stored:
        with self.open(name) as file:
            data = file.read()
        modified_ns = self._system.get_file_info(f"{self._root}/{name}").mtime_ns or 0
        return Stored(data, data, modified_ns / 1e9)

    def write(self, name: str, data: bytes, durable: bool, guard: Guard | None) -> None:
        scratch = f"{SCRATCH}-{uuid.uuid4().hex}"
        if not guard:  # a run that was moved away must not be made again, with a hole in it
            self._make_folder("")
        try:
            self._write_scratch(scratch, data, durable)
            if guard:
                guard()
            if "/" in name:
                self._make_folder(name.rpartition("/")[0])
            self._rename(scratch, name, durable)
        except BaseException as error:
            with suppress(OSError):
                self.remove(scratch)
            if guard and isinstance(error, FileNotFoundError):
                guard()  # it knows why the scratch file or the folder is gone
            raise

    def swap(self, name: str, data: bytes, version: Any) -> bool:
        def require_version() -> None:
            try:
                found = self.read(name).version
            except FileNotFoundError:
                found = None
            if found != version:
                raise FileExistsError(name)

        if version is None:
            self._make_folder("")
        try:
            self.write(name, data, False, require_version)
        except (FileExistsError, FileNotFoundError):
            return False
        return True

    def cancel_writes(self) -> None:
        for name in self.names("", SCRATCH):
            if name.startswith(SCRATCH):
                with suppress(FileNotFoundError):
                    self.remove(name)

    def remove(self, name: str) -> None:
        self._system.delete_file(f"{self._root}/{name}")

    def clear(self) -> None:
        self._system.delete_dir_contents(self._root, missing_dir_ok=True)

    def now(self) -> float:
        return time.time()

    def _make_folder(self, name: str) -> None:
        self._system.create_dir(f"{self._root}/{name}".rstrip("/"))

    def _write_scratch(self, name: str, data: bytes, durable: bool) -> None:
        with self._system.open_output_stream(f"{self._root}/{name}", compression=None) as file:
            file.write(data)

    def _rename(self, scratch: str, name: str, durable: bool) -> None:
        self._system.move(f"{self._root}/{scratch}", f"{self._root}/{name}")


class Disk(FileSystem):
    """A mounted file system, local or shared."""

    def __init__(self, path: Path) -> None:
        super().__init__(fs.LocalFileSystem(), str(path))
        self._path = path

    def read(self, name: str) -> Stored:
        # From the open file: NFS checks its cache on `open`, and not on `stat`.
        with (self._path / name).open("rb") as file:
            data = file.read()
            return Stored(data, data, os.fstat(file.fileno()).st_mtime)

    def now(self) -> float:
        try:
            with tempfile.TemporaryFile(dir=self._path, prefix=f"{SCRATCH}-") as probe:
                return os.fstat(probe.fileno()).st_mtime
        except OSError as error:
            logger.debug("Using this machine's clock, since %s is read-only: %s", self._path, error)
            return time.time()

    def _make_folder(self, name: str) -> None:
        (self._path / name).mkdir(parents=True, exist_ok=True)

    def _write_scratch(self, name: str, data: bytes, durable: bool) -> None:
        with (self._path / name).open("wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())

    def _rename(self, scratch: str, name: str, durable: bool) -> None:
        target = (self._path / scratch).replace(self._path / name)
        if durable:
            # So that a power cut cannot keep a later part and lose this one.
            directory = os.open(target.parent, os.O_RDONLY)
            with suppress(OSError):  # not every file system can sync a folder
                os.fsync(directory)
            os.close(directory)
