"""A run's results as arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prt_ray.domain import Domain
from prt_ray.records import FAIL, PASS
from prt_ray.store.run import Run


@dataclass(frozen=True)
class Sample:
    """Rows of a run's results. `sample["steps"]` is a column, as a NumPy array."""

    table: pa.Table
    domain: Domain

    @classmethod
    def of(cls, run: Run) -> "Sample":
        wanted = ["case_id", "verdict", "reason", "steps", "episode_return", "warmup"]
        return cls(run.results([*wanted, *run.domain.columns]), run.domain)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, column: str) -> np.ndarray:
        return self.table[column].to_numpy()

    def where(self, mask: np.ndarray) -> "Sample":
        return Sample(self.table.filter(pa.array(mask, pa.bool_())), self.domain)

    def has_verdict(self, verdict: str) -> np.ndarray:
        return pc.equal(self.table["verdict"], verdict).to_numpy().astype(bool)

    @cached_property
    def failures(self) -> "Sample":
        return self.where(self.has_verdict(FAIL))

    @cached_property
    def passes(self) -> "Sample":
        return self.where(self.has_verdict(PASS))

    @cached_property
    def judged(self) -> "Sample":
        return self.where(self.has_verdict(FAIL) | self.has_verdict(PASS))

    @cached_property
    def after_warmup(self) -> "Sample":
        return self.where(~self["warmup"].astype(bool))

    @cached_property
    def cases(self) -> np.ndarray:
        return np.column_stack([self[column] for column in self.domain.columns])

    @cached_property
    def unit(self) -> np.ndarray:
        return self.domain.to_unit(self.cases)

    def first(self, count: int) -> "Sample":
        return Sample(self.table.slice(0, count), self.domain)

    def thinned(self, most: int) -> "Sample":
        """At most `most` rows, the same each time."""
        if len(self) <= most:
            return self
        rows = np.sort(np.random.default_rng(0).choice(len(self), most, replace=False))
        return Sample(self.table.take(rows), self.domain)
