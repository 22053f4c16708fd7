"""Writing a run: a prefix of its cases with no holes, readable after a kill at any moment."""

import json
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa

from prt_ray.errors import BadInput, RunAborted, describe
from prt_ray.records import Row
from prt_ray.setup import Setup
from prt_ray.store import parts
from prt_ray.store.folder import SCRATCH, Folder
from prt_ray.store.lock import LOCK, FileLock, Lease, lock_for
from prt_ray.store.run import (
    FORMAT_VERSION,
    INPUTS,
    MANIFEST,
    PROGRESS,
    RUNNING,
    STOP_REQUEST,
    Run,
    settings_checksum,
)
from prt_ray.store.status import Activity
from prt_ray.store.tally import Tally
from prt_ray.versions import library_versions

# A kill costs little of a short run, and a day's run still has only hundreds of parts.
PART_EVERY_S = 2.0
PART_EVERY_SHARE = 0.02
LARGEST_PART_BYTES = 4 * 2**20
MOST_LOOSE_ROWS = 1000
"""Rows take far less room as Arrow, but each conversion has a fixed cost."""


class Writer:
    """Holds the run's lock from `create` or `reopen` until `close`."""

    def __init__(self, run: Run, lock: FileLock | Lease) -> None:
        self.run, self._lock, self._folder = run, lock, run.folder
        self.tally = Tally.of(run)
        self._stored = self.tally.cases
        self.part_every_s = PART_EVERY_S
        self._is_released = False
        self._loose: list[Row] = []
        self._pending: list[tuple[pa.Table, pa.Table]] = []
        self._pending_bytes = 0
        self._earlier_s = run.progress().get("elapsed_s", 0.0)
        self._opened = self._flushed = time.monotonic()

    @classmethod
    def create(cls, folder: Folder, setup: Setup, twin: Folder | None = None) -> "Writer":
        """Start a run in `folder`. `twin` is a run with the same inputs, whose files it shares."""
        require_unused(folder)
        lock = lock_for(folder)
        with _refusing(folder):
            lock.acquire()
            try:
                require_unused(folder)  # a rival may have been faster
                _lay_out(folder, setup, twin)
            except BaseException as error:
                if not isinstance(error, BadInput):
                    folder.clear()
                lock.release()
                raise
        return cls(Run(folder), lock)

    @classmethod
    def reopen(cls, run: Run) -> "Writer":
        lock = lock_for(run.folder)
        with _refusing(run.folder):
            lock.acquire()
        try:
            run.reload()
            for name in run.folder.names():
                if name == STOP_REQUEST or name.startswith(SCRATCH):
                    run.folder.remove(name)
            return cls(run, lock)
        except BaseException:
            lock.release()
            raise

    @property
    def elapsed_s(self) -> float:
        """Over all the times that the run was resumed."""
        return self._earlier_s + time.monotonic() - self._opened

    def append(self, rows: Sequence[Row]) -> None:
        """Take the next rows, and write a part if one is due."""
        if rows:
            assert rows[0][0].case_id == self.tally.cases, "results must come in order"
            self._loose += rows
            self.tally.add(rows)
        if len(self._loose) >= MOST_LOOSE_ROWS:
            self._pack()
        now = time.monotonic()
        interval = max(self.part_every_s, PART_EVERY_SHARE * (now - self._opened))
        if now - self._flushed >= interval or self._pending_bytes >= LARGEST_PART_BYTES:
            self.flush()

    def _pack(self) -> None:
        if self._loose:
            rows, self._loose = self._loose, []
            seed = self.run.manifest["campaign"]["exec_seed"]
            results = parts.results_table(rows, self.run.domain.columns, seed)
            self._pending.append((parts.generator_table(rows), results))
            self._pending_bytes += sum(table.nbytes for table in self._pending[-1])

    def flush(self) -> None:
        self._pack()
        if not self._pending:
            return
        facts, results = (pa.concat_tables(tables) for tables in zip(*self._pending, strict=True))
        name = parts.part_name(self._stored)
        with self._writing():
            self._folder.write(f"{parts.GENERATOR}/{name}", parts.encode(facts))
            self._folder.write(f"{parts.RESULTS}/{name}", parts.encode(results))
        self._stored += len(results)
        self._pending, self._pending_bytes, self._flushed = [], 0, time.monotonic()

    def note(self, **facts: Any) -> None:
        """Change the manifest."""
        if any(self.run.manifest.get(key) != value for key, value in facts.items()):
            self.run.manifest |= facts
            with self._writing():
                self._folder.write(MANIFEST, _json(self.run.manifest))

    def publish(self, activity: Activity) -> None:
        """Let `status` see how the run is doing."""
        with self._writing():
            self._folder.write(PROGRESS, _json(asdict(activity)), durable=False)

    def is_asked_to_stop(self) -> bool:
        with self._writing():
            return self._folder.exists(STOP_REQUEST)

    def close(self, state: str, why: str | None) -> None:
        """Save what is left, and release the run. Only the first call does anything."""
        if self._is_released:
            return
        try:
            self.flush()
            self.publish(Activity(self.elapsed_s))
            self.note(state=state, why=why)
            self._folder.remove(STOP_REQUEST)
        finally:
            self.release()

    def release(self) -> None:
        self._is_released = True
        self._lock.release()

    def discard(self) -> None:
        """Undo `create`, so that the same folder can be given again."""
        self._lock.release()
        self._folder.clear()
        if self._folder.path:
            with suppress(OSError):
                self._folder.path.rmdir()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            self._lock.confirm()
            yield
        except OSError as error:
            raise RunAborted(
                f"Writing to {self._folder} failed: {error.strerror or describe(error)}. "
                f"Its first {self._stored:,} cases are safe. Make room or mend the storage."
            ) from None


def require_unused(folder: Folder) -> None:
    with _refusing(folder):
        if folder.path and folder.path.exists() and not folder.path.is_dir():
            raise BadInput(f"{folder} is a file. Give a new folder with --out.")
        names = set(folder.names()) - {LOCK}
    if names:
        resume = f", or go on with 'prt-ray resume {folder}'" if MANIFEST in names else ""
        raise BadInput(
            f"{folder} is not empty, and is never overwritten. Give a new --out{resume}."
        )


def new_folder(name: str) -> Folder:
    """A folder under runs/ that no other launch has picked."""
    stem = f"runs/{name}-{datetime.now():%Y%m%d-%H%M%S}"
    with _refusing(Folder(stem)):
        for attempt in range(1, 1000):
            location = stem if attempt == 1 else f"{stem}-{attempt}"
            with suppress(FileExistsError):
                os.makedirs(location)
                return Folder(location)
        raise FileExistsError(stem)


def _lay_out(folder: Folder, setup: Setup, twin: Folder | None) -> None:
    for name, data in setup.files.items():
        if not (twin and folder.link(f"{INPUTS}/{name}", twin)):
            folder.write(f"{INPUTS}/{name}", data)
    no_results = parts.results_table([], setup.domain.columns, 0)
    folder.write(f"{parts.GENERATOR}/{parts.EMPTY}", parts.encode(parts.generator_table([])))
    folder.write(f"{parts.RESULTS}/{parts.EMPTY}", parts.encode(no_results))
    models = [digest for name, digest in setup.checksums.items() if name.startswith("agent/model")]
    manifest = {
        "format_version": FORMAT_VERSION,
        "state": RUNNING,
        "why": None,
        "created_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "agent": None,
        "agent_checksum": models[0] if models else None,
        "versions": library_versions(),
        "canary": None,
        "mixed": [],
        "notices": [],
        "campaign": setup.campaign.to_json(),
        "has_validity_filter": bool(setup.validity),
        "inputs": setup.checksums,
        "domain": setup.domain.to_json(),
    }
    folder.write(MANIFEST, _json(manifest | {"settings_checksum": settings_checksum(manifest)}))


def _json(value: Any) -> bytes:
    return json.dumps(value, indent=2).encode() + b"\n"


@contextmanager
def _refusing(folder: Folder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BadInput(
            f"Cannot write to {folder}: {error.strerror or describe(error)}. "
            "Choose a folder that you can write to, with room in it."
        ) from None
