"""What triage found, as stored in a run and as read back."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from prt_ray.domain import Domain
from prt_ray.errors import BadInput
from prt_ray.store.run import SHRUNK, TRIAGE, Run

REGION, POINT, UNCONFIRMED = "region", "point", "unconfirmed"
REGION_PERSISTENCE = 0.5

SCHEMA = pa.schema(
    [
        ("case_id", pa.int64()),
        ("confirmed", pa.bool_()),
        ("persistence", pa.float64()),
        ("kind", pa.string()),
        ("cluster", pa.int64()),
        ("avoidable", pa.bool_()),
    ]
)


@dataclass(frozen=True)
class Effort:
    cases: int
    """How many the run held at the time."""
    budget: int
    episodes: int
    second_agent: str | None
    nominal_fails: bool
    is_cut_short: bool


@dataclass(frozen=True)
class Cluster:
    number: int
    size: int
    regions: int
    points: int
    avoidable: int | None
    shrunk: dict[str, Any] | None
    """Its row of shrunk.parquet."""
    moved: dict[str, Any]
    """The shrunk case's dimensions that differ from the nominal case."""


@dataclass(frozen=True)
class Triage:
    failures: pa.Table
    """One row for each. Those that the budget did not reach hold only a cluster."""
    shrunk: pa.Table
    effort: Effort
    domain: Domain

    def save(self, run: Run) -> None:
        run.save(SHRUNK, self.shrunk)
        metadata = {"effort": json.dumps(asdict(self.effort))}
        run.save(TRIAGE, self.failures.replace_schema_metadata(metadata))

    @classmethod
    def of(cls, run: Run) -> "Triage | None":
        failures, shrunk = run.side_table(TRIAGE), run.side_table(SHRUNK)
        if failures is None or shrunk is None:
            return None
        try:
            effort = Effort(**json.loads(failures.schema.metadata[b"effort"]))
        except (TypeError, KeyError, ValueError):
            raise BadInput(f"{run}/{TRIAGE} has been rewritten. Run triage again.") from None
        return cls(failures, shrunk, effort, run.domain)

    def count(self, kind: str | None) -> int:
        return self.failures["kind"].to_pylist().count(kind)

    @property
    def avoidable(self) -> int | None:
        return (
            self.failures["avoidable"].to_pylist().count(True) if self.effort.second_agent else None
        )

    @property
    def clusters(self) -> list[Cluster]:
        labels = self.failures["cluster"].to_numpy()
        shrunk = {row["cluster"]: row for row in self.shrunk.to_pylist()}
        nominal = self.domain.decode(self.domain.nominal.tolist())
        found = []
        for number in np.unique(labels).tolist():
            members = Triage(
                self.failures.filter(labels == number), self.shrunk, self.effort, self.domain
            )
            row = shrunk.get(number)
            case = self.domain.decode([row[it] for it in self.domain.columns]) if row else {}
            moved = {name: value for name, value in case.items() if value != nominal[name]}
            counts = len(members.failures), members.count(REGION), members.count(POINT)
            found.append(Cluster(number, *counts, members.avoidable, row, moved))
        return found

    @property
    def findings(self) -> list[str]:
        """In plain words."""
        regions, points, effort = self.count(REGION), self.count(POINT), self.effort
        said = []
        if regions or points:
            share = f"{max(regions, points):,} of {regions + points:,}"
            said.append(
                f"The failures lie mainly in regions: {share} persist under a small nudge."
                if regions > points
                else f"The failures are mainly isolated points: {share} mostly vanish under a "
                "small nudge, so retraining on them alone is unlikely to help."
            )
        if effort.nominal_fails:
            said.append("The agent fails from the nominal case itself, with no dimension moved.")
        if unconfirmed := self.count(UNCONFIRMED):
            said.append(
                f"{unconfirmed:,} did not repeat when played again: the subject is not "
                "deterministic, or this machine differs from the run's."
            )
        if effort.second_agent:
            said.append(
                f"The second agent passes {self.avoidable:,} of them, so those are avoidable."
            )
        elif len(self.failures):
            said.append(
                "No second agent was tried, so a failing case may be impossible for any agent."
            )
        if effort.is_cut_short:
            said.append(
                f"The budget of {effort.budget:,} episodes ran out: {self.count(None):,} failures "
                "were not examined, and shrunk cases may not be the smallest."
            )
        return said
