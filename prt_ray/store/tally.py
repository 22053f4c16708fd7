"""Counts of a run's results, kept as they come or taken from what is stored."""

import logging
from collections import Counter, deque
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prt_ray.domain import Domain
from prt_ray.records import BRIEF_FIELDS, FAIL, PASS, Row, in_brief
from prt_ray.store.parts import part_name
from prt_ray.store.rate import BoxCounts, plus_in_order
from prt_ray.store.run import Run

LATEST = 5

logger = logging.getLogger(__name__)


@dataclass
class Tally:
    """What `status` shows of the results. Each field must survive `to_json`."""

    verdicts: Counter[str] = field(default_factory=Counter)
    first_failure: int | None = None
    latest_failures: deque[dict[str, Any]] = field(default_factory=deque)
    nearest_failure: dict[str, Any] | None = None
    nearest_values: list[float] | None = field(default=None, compare=False)
    """The nearest failure's case. From stored rows it is read only if the run sought it."""
    total_return: float = 0.0
    box: BoxCounts = field(default_factory=BoxCounts)
    steps: int = 0
    failing_steps: int = 0
    longest_failure: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.box, dict):
            self.box = BoxCounts(**self.box)
        self.verdicts = Counter(self.verdicts)
        self.latest_failures = deque(self.latest_failures, LATEST)

    def to_json(self) -> dict[str, Any]:
        plain = {"verdicts": dict(self.verdicts), "latest_failures": list(self.latest_failures)}
        return deepcopy(vars(self) | plain | {"box": vars(self.box)})

    @property
    def cases(self) -> int:
        return self.verdicts.total()

    @property
    def judged(self) -> int:
        return self.verdicts[PASS] + self.verdicts[FAIL]

    @property
    def mean_return(self) -> float | None:
        """Of the judged cases."""
        return self.total_return / self.judged if self.judged else None

    def add(self, rows: Sequence[Row], domain: Domain) -> None:
        nearest = self._add_places(
            np.array([case.case_id for case, _ in rows]),
            np.array([outcome.verdict for _, outcome in rows], str),
            domain.distances(np.array([case.values for case, _ in rows]).reshape(-1, len(domain))),
            np.array([case.weight for case, _ in rows], float),
            np.array([case.unmeasured for case, _ in rows], float),
        )
        if nearest is not None:
            self.nearest_values = list(rows[nearest][0].values)
        for case, outcome in rows:
            self.verdicts[outcome.verdict] += 1
            self.total_return += outcome.episode_return or 0.0
            self.steps += (steps := outcome.steps or 0)
            if outcome.verdict == FAIL:
                self.failing_steps += steps
                self.longest_failure = max(self.longest_failure, steps)
                self._note(in_brief(case.case_id, outcome))

    def _add_places(
        self, ids: np.ndarray, verdicts: np.ndarray, distances: np.ndarray, *for_rate: np.ndarray
    ) -> int | None:
        """Count the next rows towards the rate. Returns the row of a new nearest failure."""
        self.box.add(ids, verdicts, distances, *for_rate)
        if not len(failures := np.flatnonzero(verdicts == FAIL)):
            return None
        row = int(failures[distances[failures].argmin()])
        if self.nearest_failure and distances[row] >= self.nearest_failure["distance"]:
            return None
        self.nearest_failure = {"case_id": int(ids[row]), "distance": float(distances[row])}
        return row

    @classmethod
    def of(cls, run: Run) -> "Tally":
        """Of everything that is stored."""
        tally = cls._published(run) or cls()
        tally.catch_up(run)
        return tally

    def catch_up(self, run: Run) -> None:
        """Add the parts that were stored since this tally was taken."""
        values = run.domain.columns if run.manifest.settings.seeks_nearest else []
        columns = list(dict.fromkeys([*place_columns(run), *BRIEF_FIELDS, *values]))
        for part in run.result_parts(columns, self.cases):
            nearest = self._add_places(*places(part, run.domain))
            if nearest is not None and values:
                self.nearest_values = [part[column][nearest].as_py() for column in values]
            self._add_stored(part.select(["case_id", "verdict", *BRIEF_FIELDS]))

    @classmethod
    def _published(cls, run: Run) -> "Tally | None":
        """The writer's own tally, which in object storage saves a request for each part."""
        published = None if run.folder.path else run.progress().get("stored")
        if not published or set(published["tally"]) != {known.name for known in fields(cls)}:
            return None
        tally = cls(**published["tally"])
        if sum(name < part_name(tally.cases) for name in run.part_names()) != published["parts"]:
            logger.info("%s has other parts than its writer counted, so all are read.", run)
            return None
        return tally

    def _add_stored(self, table: pa.Table) -> None:
        for count in pc.value_counts(table["verdict"]).to_pylist():
            self.verdicts[count["values"]] += count["counts"]
        # Not `equal`, since comparing with a Python scalar would import pandas.
        failures = table.filter(pc.starts_with(table["verdict"], FAIL)).drop_columns("verdict")
        returns = _numbers(table["episode_return"].drop_null())
        self.total_return = plus_in_order(self.total_return, returns)
        self.steps += pc.sum(table["steps"]).as_py() or 0
        self.failing_steps += pc.sum(failures["steps"]).as_py() or 0
        self.longest_failure = max(self.longest_failure, pc.max(failures["steps"]).as_py() or 0)
        for end in (failures[:1], failures[max(1, len(failures) - LATEST) :]):
            for failure in end.to_pylist():
                self._note(failure)

    def _note(self, failure: dict[str, Any]) -> None:
        self.latest_failures.append(failure)
        if self.first_failure is None:
            self.first_failure = failure["case_id"]


def place_columns(run: Run) -> list[str]:
    """The columns that `places` needs. A run lacks those that are younger than its settings."""
    campaign = run.manifest.campaign
    columns = ["distance", "weight"] if "widen" in campaign else run.domain.columns
    return ["case_id", "verdict", *columns, *(["unmeasured"] if "follow_up" in campaign else [])]


def places(table: pa.Table, domain: Domain) -> list[np.ndarray]:
    """The ids, verdicts, distances, weights and unmeasured failures of stored rows."""
    if "distance" in table.column_names:
        distances = _numbers(table["distance"])
    else:
        distances = domain.distances(np.column_stack([_numbers(table[x]) for x in domain.columns]))
    return [
        _numbers(table["case_id"]),
        np.array(table["verdict"].to_pylist(), str),
        distances,
        _optional(table, "weight"),
        _optional(table, "unmeasured"),
    ]


def _optional(table: pa.Table, name: str) -> np.ndarray:
    """A column that is mostly null or missing, with NaN for null."""
    if name in table.column_names and table[name].null_count < len(table):
        return np.array(table[name].to_pylist(), float)
    return np.full(len(table), np.nan)


def _numbers(column: pa.ChunkedArray) -> np.ndarray:
    # Not `to_numpy`, which would import pandas.
    parts = [np.from_dlpack(chunk) for chunk in column.chunks if len(chunk)]
    return np.concatenate(parts) if parts else np.empty(0)
