"""Writing a run: a prefix of its cases with no holes, readable after a kill at any moment."""

import json
import logging
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from functools import partial
from typing import Any

import pyarrow as pa

from prt_ray import commands
from prt_ray.errors import BadInput, RunAborted, describe
from prt_ray.records import Row
from prt_ray.setup import Setup
from prt_ray.store import parts
from prt_ray.store.folder import SCRATCH, Folder
from prt_ray.store.lock import LOCK, Lock
from prt_ray.store.manifest import FORMAT_VERSION, Manifest, settings_checksum
from prt_ray.store.outage import aborting, waiting_for
from prt_ray.store.run import (
    FINISHED,
    INPUTS,
    MANIFEST,
    PROGRESS,
    RUNNING,
    STOP_REQUEST,
    Run,
)
from prt_ray.store.status import Activity
from prt_ray.store.storage import Expired, Unavailable
from prt_ray.store.tally import Tally
from prt_ray.versions import library_versions

# A kill costs little of a short run, and a day's run still has only hundreds of parts.
PART_EVERY_S, REMOTE_PART_EVERY_S = 2.0, 15.0
PART_EVERY_SHARE = 0.02
LARGEST_PART_BYTES, LARGEST_REMOTE_PART_BYTES = 4 * 2**20, 64 * 2**20
MOST_LOOSE_ROWS = 1000
"""Rows take far less room as Arrow, but each conversion has a fixed cost."""

logger = logging.getLogger(__name__)


class Writer:
    """Appends rows to a run, and holds its lock from `create` or `reopen` until `close`.

    A write that fails raises RunAborted, and leaves what was stored before it.

        writer = Writer.create(Folder("runs/first"), setup)
        writer.append(rows)
        writer.close(FINISHED, "all cases")
    """

    def __init__(self, run: Run, lock: Lock) -> None:
        self.run, self._lock, self._folder = run, lock, run.folder
        self.tally = Tally.of(run)
        self._stored_cases = self.tally.cases
        self._stored: dict[str, Any] = {
            "parts": len(run.part_names()),
            "tally": self.tally.to_json(),
        }
        self._columns = {name: run.schema(name).names for name in (parts.GENERATOR, parts.RESULTS)}
        is_disk = self._folder.path
        self.part_every_s = PART_EVERY_S if is_disk else REMOTE_PART_EVERY_S
        self._largest_part = LARGEST_PART_BYTES if is_disk else LARGEST_REMOTE_PART_BYTES
        self._is_released = False
        self._loose: list[Row] = []
        self._pending: list[tuple[pa.Table, pa.Table]] = []
        self._pending_bytes = 0
        progress = run.progress()
        self._earlier_s = progress.get("elapsed_s", 0.0)
        self.published_s: float = self._earlier_s
        """The elapsed time as `status` shows it."""
        self.played_s: float = progress.get("played_s", self._earlier_s)
        """The time that counts towards the time limit. The caller keeps it up to date."""
        self.outage: str | None = None
        """Why the last `publish` did not reach the storage, if it did not."""
        self._opened = self._flushed = time.monotonic()

    @classmethod
    def create(
        cls,
        folder: Folder,
        setup: Setup,
        twin: Folder | None = None,
        facts: Mapping[str, Any] | None = None,
    ) -> "Writer":
        """Start a run in `folder`, with `facts` added to its manifest.

        `twin` is a run with the same inputs, whose files this one shares.
        """
        require_unused(folder)
        lock = Lock(folder)
        with _refusing(folder):
            lock.acquire()
            with ExitStack() as undo:
                undo.callback(lock.release)
                require_unused(folder)  # a rival may have been faster
                undo.callback(_discard, folder, lock)
                if contents(folder):
                    remove_files(folder)
                _lay_out(folder, setup, twin, facts or {}, lock)
                writer = cls(Run(folder), lock)
                undo.pop_all()
        return writer

    @classmethod
    def reopen(cls, run: Run) -> "Writer":
        lock = Lock(run.folder)
        with _refusing(run.folder):
            lock.acquire()
        try:
            run.reload()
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
            self.tally.add(rows, self.run.domain)
        if len(self._loose) >= MOST_LOOSE_ROWS:
            self._pack()
        now = time.monotonic()
        interval = max(self.part_every_s, PART_EVERY_SHARE * (now - self._opened))
        if now - self._flushed >= interval or self._pending_bytes >= self._largest_part:
            self.flush()

    def _pack(self) -> None:
        if self._loose:
            rows, campaign = self._loose, self.run.manifest.campaign
            results = parts.results_table(rows, self.run.domain, campaign)
            # A run keeps the columns that it began with, whichever release resumes it.
            packed = (
                parts.generator_table(rows).select(self._columns[parts.GENERATOR]),
                results.select(self._columns[parts.RESULTS]),
            )
            self._pending, self._loose = [*self._pending, packed], []
            self._pending_bytes += sum(table.nbytes for table in packed)

    def flush(self) -> None:
        self._pack()
        if not self._pending:
            return
        facts, results = (pa.concat_tables(tables) for tables in zip(*self._pending, strict=True))
        # Named by its own first row, so that an interrupted flush is safe to repeat.
        name = parts.part_name(results["case_id"][0].as_py())
        self._write(f"{parts.GENERATOR}/{name}", parts.encode(facts))
        self._write(f"{parts.RESULTS}/{name}", parts.encode(results))
        self._pending, self._pending_bytes, self._flushed = [], 0, time.monotonic()
        self._stored_cases = results["case_id"][-1].as_py() + 1
        self._stored = {"parts": self._stored["parts"] + 1, "tally": self.tally.to_json()}

    def note(self, **facts: Any) -> None:
        """Change the manifest."""
        if any(getattr(self.run.manifest, key) != value for key, value in facts.items()):
            changed = self.run.manifest.changed(**facts)
            self._write(MANIFEST, _json(changed.to_json()))
            self.run.manifest = changed

    def publish(self, activity: Activity) -> None:
        """Let `status` see how the run is doing. This does not wait out an outage."""
        progress, self.published_s = asdict(activity), activity.elapsed_s
        if self.run.manifest.format_version > 1:  # release 0.1.0 refuses keys that it lacks
            progress |= {"played_s": self.played_s, "stored": self._stored}
        # In object storage, a request to check the lock is not worth it for this file.
        guard = self._lock.confirm if self._folder.path else None
        with self._writing():
            self._lock.confirm_heartbeat()
            try:
                self._folder.impatient.write(PROGRESS, _json(progress), False, guard)
                self.outage = None
            except Expired:  # Unless they are renewed, nothing that is played now can be saved.
                self._folder.write(PROGRESS, _json(progress), False, guard)
            except Unavailable as error:
                logger.info("%s/%s was not written: %s", self._folder, PROGRESS, error)
                self.outage = waiting_for(error)

    def is_asked_to_stop(self) -> bool:
        with self._writing():
            try:
                return self._folder.impatient.exists(STOP_REQUEST)
            except Unavailable as error:
                logger.info("Cannot look for a request to stop: %s", error)
                return False

    def withdraw_stop_request(self) -> None:
        try:
            self._folder.remove(STOP_REQUEST)
        except OSError as error:
            logger.info("%s/%s was not removed: %s", self._folder, STOP_REQUEST, error)

    def close(self, state: str, why: str | None, **facts: Any) -> None:
        """Save what is left, and release the run. Only the first call does anything."""
        if self._is_released:
            return
        try:
            self.flush()
            self.publish(Activity(self.elapsed_s))
            self.note(state=state, why=why, **facts)
            if state == FINISHED:
                self.withdraw_stop_request()
        finally:
            self.release()

    def release(self) -> None:
        self._is_released = True
        self._lock.release()

    def discard(self) -> None:
        """Undo `create`, so that the same folder can be given again."""
        held, self._is_released = None if self._is_released else self._lock, True
        _discard(self._folder, held)

    def _write(self, name: str, data: bytes | pa.Buffer) -> None:
        with self._writing():
            self._folder.write(name, data, guard=self._lock.confirm)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            fix = "Make room or mend the storage"
            if isinstance(error, Unavailable):
                fix = error.fix
            elif isinstance(error, PermissionError):
                fix = "Restore your access to it"
            raise RunAborted(
                f"Writing to {self._folder} failed: {_cause(error)}. "
                f"Its first {self._stored_cases:,} cases are safe. {fix}."
            ) from None


def require_unused(folder: Folder) -> None:
    """Raise BadInput if `folder` holds more than a launch leaves when it is killed at its start."""
    # Asked for by name too, so that a server's faulty listing cannot cost a run.
    names = contents(folder) | ({MANIFEST} if holds_run(folder) else set())
    with _refusing(folder), suppress(NotADirectoryError):
        if not names or _is_half_made(folder, names):
            return
    resume = f" Or go on with: {commands.resume(folder)}" if MANIFEST in names else ""
    raise BadInput(f"{folder} is not empty, and is never overwritten. Give a new --out.{resume}")


def holds_run(folder: Folder) -> bool:
    """Whether `folder` has a run to go on with."""
    with _refusing(folder):
        return folder.exists(MANIFEST)


def contents(folder: Folder) -> set[str]:
    """The names in `folder`, but for locks and half-written files."""
    with _refusing(folder):
        if folder.path and folder.path.exists() and not folder.path.is_dir():
            raise BadInput(f"{folder} is a file. Give a new folder with --out.")
        return {name for name in folder.names() if not name.startswith((LOCK, f"{SCRATCH}-"))}


def _is_half_made(folder: Folder, names: set[str]) -> bool:
    """Whether the folder holds only a run's first files, with no manifest and no results."""
    if not names <= {INPUTS, parts.RESULTS, parts.GENERATOR, PROGRESS} or _has_parts(folder):
        return False
    has_other_files = PROGRESS in names or folder.names(INPUTS)
    # Releases up to 0.2.0 wrote the inputs first, so only their lock shows whose those are.
    return not has_other_files or folder.exists(parts.FIRST_FILE) or Lock(folder).has_holder()


def _has_parts(folder: Folder) -> bool:
    return bool({*folder.names(parts.RESULTS), *folder.names(parts.GENERATOR)} - {parts.EMPTY})


def remove_files(folder: Folder) -> None:
    """Remove a run in an order that leaves it whole or half made, wherever a kill comes."""
    for name in (STOP_REQUEST, MANIFEST, PROGRESS):
        folder.remove(name)
    for subfolder in (INPUTS, parts.GENERATOR, parts.RESULTS):
        folder.child(subfolder).clear()


def _discard(folder: Folder, held: Lock | None) -> None:
    """Remove a run that has no results, unless another writer has taken it."""
    lock = held or Lock(folder)
    try:
        if not held:
            lock.acquire()
        lock.confirm()
        if _has_parts(folder):
            return
        remove_files(folder)
        if folder.path:
            folder.clear()
            lock.release()
            folder.path.rmdir()
    except (OSError, BadInput, RunAborted) as error:
        logger.info("%s was not removed: %s", folder, error)
    finally:
        lock.release()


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


def _lay_out(
    folder: Folder, setup: Setup, twin: Folder | None, facts: Mapping[str, Any], lock: Lock
) -> None:
    write = partial(folder.write, guard=lock.confirm)
    no_results = parts.results_table([], setup.domain, setup.campaign.to_json())
    write(parts.FIRST_FILE, parts.encode(no_results))
    write(f"{parts.GENERATOR}/{parts.EMPTY}", parts.encode(parts.generator_table([])))
    for name, data in setup.files.items():
        if not (twin and folder.link(f"{INPUTS}/{name}", twin)):
            folder.write(f"{INPUTS}/{name}", data, guard=lock.confirm_heartbeat)
    models = [digest for name, digest in setup.checksums.items() if name.startswith("agent/model")]
    campaign, domain = setup.campaign.to_json(), setup.domain.to_json()
    manifest = Manifest(
        format_version=FORMAT_VERSION,
        state=RUNNING,
        why=None,
        created_at=datetime.now(UTC).isoformat(timespec="seconds"),
        campaign=campaign,
        domain=domain,
        inputs=setup.checksums,
        settings_checksum=settings_checksum(campaign, domain),
        versions=library_versions(),
        canary=None,
        agent=None,
        agent_checksum=models[0] if models else None,
        oracle=setup.oracle,
        about_box=setup.about_box,
        fails_by_termination=setup.fails_by_termination,
        has_validity_filter=bool(setup.validity),
        trained=setup.trained,
        notices=list(setup.notes),
        mixed=[],
    ).changed(**facts)
    write(MANIFEST, _json(manifest.to_json()))


def _cause(error: OSError) -> str:
    return error.strerror or describe(error).partition(": ")[2] or describe(error)


def _json(value: Any) -> bytes:
    return json.dumps(value, indent=2).encode() + b"\n"


@contextmanager
def _refusing(folder: Folder) -> Iterator[None]:
    try:
        with aborting(folder):
            yield
    except OSError as error:
        raise BadInput(
            f"Cannot write to {folder}: {_cause(error)}. "
            "Choose a folder that you can write to, with room in it."
        ) from None
