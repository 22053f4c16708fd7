"""Counts of a run's results, kept as they come or taken from what is stored."""

from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from prt_ray.records import FAIL, PASS, Row
from prt_ray.store.run import Run

LATEST = 5
_SHOWN = ("reason", "steps", "episode_return")


@dataclass
class Tally:
    verdicts: Counter[str] = field(default_factory=Counter)
    first_failure: int | None = None
    latest_failures: deque[dict[str, Any]] = field(default_factory=lambda: deque(maxlen=LATEST))

    @property
    def cases(self) -> int:
        return self.verdicts.total()

    @property
    def judged(self) -> int:
        return self.verdicts[PASS] + self.verdicts[FAIL]

    def add(self, rows: Iterable[Row]) -> None:
        for case, outcome in rows:
            self.verdicts[outcome.verdict] += 1
            if outcome.verdict == FAIL:
                shown = {name: getattr(outcome, name) for name in _SHOWN}
                self._note({"case_id": case.case_id} | shown)

    @classmethod
    def of(cls, run: Run) -> "Tally":
        tally = cls()
        for part in run.result_parts(["case_id", "verdict", *_SHOWN]):
            tally._add_stored(part)
        return tally

    def _add_stored(self, table: pa.Table) -> None:
        for count in pc.value_counts(table["verdict"]).to_pylist():
            self.verdicts[count["values"]] += count["counts"]
        # Not `equal`, since comparing with a Python scalar would import pandas.
        failures = table.filter(pc.starts_with(table["verdict"], FAIL)).drop_columns("verdict")
        for end in (failures[:1], failures[max(1, len(failures) - LATEST) :]):
            for failure in end.to_pylist():
                self._note(failure)

    def _note(self, failure: dict[str, Any]) -> None:
        self.latest_failures.append(failure)
        if self.first_failure is None:
            self.first_failure = failure["case_id"]
