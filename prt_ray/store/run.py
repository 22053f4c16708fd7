"""Reading a run, finished or not. Nothing here runs a subject's code."""

import hashlib
import json
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from prt_ray import scratch
from prt_ray.domain import Domain
from prt_ray.errors import BadInput, describe
from prt_ray.records import RESULT_FIELDS, Outcome
from prt_ray.store.folder import Folder
from prt_ray.store.lock import LOCK, Lock
from prt_ray.store.manifest import FORMAT_VERSION, Manifest, settings_checksum
from prt_ray.store.outage import aborting
from prt_ray.store.parts import EMPTY, FIRST_FILE, GENERATOR, RESULTS, encode, part_name
from prt_ray.store.storage import Unavailable

if TYPE_CHECKING:
    from prt_ray.generators.sources import History
    from prt_ray.setup import Setup

PARTS_AT_ONCE = 16
MANIFEST, PROGRESS, STOP_REQUEST, INPUTS = "manifest.json", "progress.json", ".stop", "inputs"
TRIAGE, SHRUNK, REPORT = "triage.parquet", "shrunk.parquet", "report.html"
RULES, SAFE_BOX, SCENES = "rules.json", "safe_box.json", "scenes.parquet"
RULE_SEARCH = "rule_search.json"
RUNNING, FINISHED, STOPPED, ABORTED, DEAD = "running", "finished", "stopped", "aborted", "dead"


logger = logging.getLogger(__name__)


class Run:
    """A stored run, which may still be growing. Whatever cannot be read raises BadInput.

    run = Run("runs/first")
    run.state(), run.results(["case_id", "verdict"])
    """

    def __init__(self, location: str | os.PathLike[str] | Folder) -> None:
        self.folder = location if isinstance(location, Folder) else Folder(location)
        self.reload()
        self.folder.remember_keys()

    def __str__(self) -> str:
        return str(self.folder)

    def reload(self) -> None:
        with self._reading(MANIFEST):
            if not (stored := self.folder.find(MANIFEST)):
                raise BadInput(
                    f"{self} is not a run: it has no {MANIFEST}. Give the folder that a launch "
                    "wrote. If the launch was killed at its start, repeat it."
                )
            facts = json.loads(stored.data)
            if facts["format_version"] > FORMAT_VERSION:
                raise BadInput(f"{self} was written by a newer prt-ray. Upgrade to open it.")
            self.manifest = Manifest.model_validate(facts)

    @cached_property
    def domain(self) -> Domain:
        with self._reading(MANIFEST):
            return Domain.from_json(self.manifest.domain)

    def state(self) -> str:
        """As the manifest says, but DEAD if its writer was killed. This reloads the manifest."""
        with self._reading(LOCK):
            is_held = Lock(self.folder).is_held()
        self.reload()  # after the lock, since the writer may have just finished
        if is_held:
            return RUNNING
        return DEAD if self.manifest.state == RUNNING else self.manifest.state

    def progress(self) -> dict[str, Any]:
        """What the writer last said of its speed and workers."""
        try:
            return dict(json.loads(self.folder.read(PROGRESS)))
        except (OSError, ValueError, TypeError) as error:
            logger.debug("Going on without %s/%s: %s", self, PROGRESS, error)
            return {}

    def request_stop(self) -> None:
        """The request stands until the run finishes or `resume` withdraws it."""
        with aborting(self):
            self.folder.write(STOP_REQUEST, b"")

    def has_stop_request(self) -> bool:
        with self._reading(STOP_REQUEST):
            return self.folder.exists(STOP_REQUEST)

    def results(self, columns: Sequence[str] | None = None) -> pa.Table:
        return pa.concat_tables(self.result_parts(columns))

    def result_parts(
        self, columns: Sequence[str] | None = None, first_id: int = 0
    ) -> Iterator[pa.Table]:
        """The results in order, part by part. `first_id` is where an earlier reading ended."""
        return self._read_parts(RESULTS, columns, first_id)

    def part_names(self, first_id: int = 0) -> list[str]:
        # Listed from the results: a twin is written first, and counts once its part is there.
        start = part_name(first_id).partition(".")[0] if first_id else ""
        with self._reading(RESULTS):
            names = self.folder.names(RESULTS, start)
            # Otherwise the run would seem to have no results.
            if not (names or start) and self.folder.exists(FIRST_FILE):
                raise OSError("the storage does not list the files that it holds")
        return [name for name in names if name.startswith("part-")]

    def schema(self, subfolder: str) -> pa.Schema:
        """The columns that the run was created with, in RESULTS or GENERATOR."""
        return self._read_part(subfolder, [*self.part_names(), EMPTY][0], None).schema

    def generator_facts(self, columns: Sequence[str], cases: int) -> pa.Table:
        return pa.concat_tables(self._read_parts(GENERATOR, columns)).slice(0, cases)

    def side_table(self, name: str) -> pa.Table | None:
        """A table that an analysis left in the run, such as TRIAGE."""
        with self._reading(name):
            if not self.folder.exists(name):
                return None
            with self.folder.open(name) as file:
                return pq.ParquetFile(file).read()

    def save(self, name: str, content: pa.Table | str) -> None:
        """Leave an analysis in the run, in place of any earlier one."""
        try:
            with aborting(self):
                self.folder.write(name, encode(content))
        except OSError as error:
            raise BadInput(
                f"Cannot write {self}/{name}: {error.strerror or describe(error)}. "
                "Copy the run to a folder that you can write to."
            ) from None

    def history(self, with_outcomes: bool) -> "History":
        from prt_ray.generators.sources import History

        results = self.results(RESULT_FIELDS if with_outcomes else ["case_id"])
        facts = self.generator_facts(["draws", "summary"], len(results))
        outcomes: tuple[Outcome, ...] = ()
        if with_outcomes:
            summaries = (
                row.values.to_numpy() if row.is_valid else None for row in facts["summary"]
            )
            rows = zip(results.to_pylist(), summaries, strict=True)
            outcomes = tuple(Outcome(**row, summary=summary) for row, summary in rows)
        draws = pa.chunked_array([chunk.flatten() for chunk in facts["draws"].chunks], pa.float64())
        return History(len(results), draws.to_numpy(), outcomes)

    def setup(self) -> "Setup":
        """What was run, provided that nothing in it has changed."""
        from prt_ray.setup import Setup

        refusal = "so new results would not match the old. Put it back, or launch a new run."
        manifest = self.manifest
        if settings_checksum(manifest.campaign, manifest.domain) != manifest.settings_checksum:
            raise BadInput(f"The campaign in {self}/{MANIFEST} has been changed, {refusal}")
        files = {}
        for name, checksum in self.manifest.inputs.items():
            if PurePosixPath(name).is_absolute() or ".." in name.split("/") or "//" in name:
                raise BadInput(f"{self}/{MANIFEST} names a file outside the run, {refusal}")
            with self._reading(f"{INPUTS}/{name}"):
                files[name] = self.folder.read(f"{INPUTS}/{name}")
            if hashlib.sha256(files[name]).hexdigest() != checksum:
                raise BadInput(f"{self}/{INPUTS}/{name} has been changed, {refusal}")
        return Setup(manifest.settings, self.domain, files, trained=manifest.trained)

    def as_campaign(self) -> dict[str, Any]:
        """The run's settings, with paths to its own copy of the inputs and its number of cases."""
        from prt_ray.campaign.code import PICKLES
        from prt_ray.campaign.reading import anchored
        from prt_ray.setup import AGENT, CASES, CODE

        setup = self.setup()
        inputs = self.folder.path / INPUTS if self.folder.path else self._download(setup.files)
        table = setup.campaign.to_json()
        table["include"] += [name for name in PICKLES if CODE + name in setup.files]
        table = anchored(table, inputs / CODE)
        if any(name.startswith(AGENT) for name in setup.files):
            normaliser = inputs / AGENT / "vecnormalize.pkl"
            table["agent"] = str(inputs / AGENT)
            table["vecnormalize"] = str(normaliser) if normaliser.exists() else "none"
        if CASES in setup.files:
            table["from_file"] = str(inputs / CASES)
        if played := len(self.results(["case_id"])):
            table |= {"cases": played, "max_failures": None, "time_limit": None}
        return table

    def _download(self, files: Mapping[str, bytes]) -> Path:
        """A local copy of the inputs, which lasts as long as this object."""
        self._downloads = scratch.folder()
        root = Path(self._downloads.name)
        for name, data in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(data)
        return root

    def _read_part(self, subfolder: str, name: str, columns: Sequence[str] | None) -> pa.Table:
        with self._reading(f"{subfolder}/{name}"):
            return _read_table(self.folder, f"{subfolder}/{name}", columns)

    def _read_parts(
        self, subfolder: str, columns: Sequence[str] | None, first_id: int = 0
    ) -> Iterator[pa.Table]:
        def read_ahead(name: str) -> pa.Table | None:
            """None in an outage, which the caller's thread waits out, where Ctrl-C works."""
            with self._reading(f"{subfolder}/{name}"):
                try:
                    return _read_table(self.folder.impatient, f"{subfolder}/{name}", columns)
                except Unavailable:
                    return None

        names, rows = self.part_names(first_id), first_id
        if not (names or first_id):
            yield self._read_part(subfolder, EMPTY, columns)
        with ThreadPoolExecutor(2 if self.folder.path else PARTS_AT_ONCE) as pool:
            for start in range(0, len(names), PARTS_AT_ONCE):
                some = names[start : start + PARTS_AT_ONCE]
                for name, found in zip(some, pool.map(read_ahead, some), strict=True):
                    if name != part_name(rows):
                        raise BadInput(
                            f"{self} has a hole: {RESULTS}/{part_name(rows)} should come before "
                            f"{name}. Put it back, or remove the later parts and resume."
                        )
                    table = self._read_part(subfolder, name, columns) if found is None else found
                    rows += len(table)
                    yield table

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        try:
            with aborting(self):
                yield
        except BadInput:
            raise
        except (OSError, ValueError, LookupError, TypeError, pa.ArrowException) as error:
            raise BadInput(
                f"{self}/{name} cannot be read: {describe(error)}. "
                "Check the location and your access to it, or restore the file from a copy."
            ) from None


def _read_table(folder: Folder, name: str, columns: Sequence[str] | None) -> pa.Table:
    with folder.open(name) as file:
        return pq.ParquetFile(file).read(columns and list(columns), use_threads=False)
