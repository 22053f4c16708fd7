"""What triage found, as stored in a run and as read back."""

import json
from collections import Counter
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from prt_ray.analysis.reasons import Reasons
from prt_ray.analysis.sample import Sample
from prt_ray.domain import Domain
from prt_ray.errors import BadInput
from prt_ray.store.run import RULE_SEARCH, RULES, SAFE_BOX, SHRUNK, TRIAGE, Run
from prt_ray.triaging.rules.survey import WHY_NOT_SOUGHT, Conclusion, Rule, Survey

REGION, POINT, UNKNOWN, UNCONFIRMED = "region", "point", "unknown", "unconfirmed"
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


def kind_of(persistence: float | None) -> str:
    """The kind of a confirmed failure. It has no persistence if no nudged copy was judged."""
    if persistence is None:
        return UNKNOWN
    return REGION if persistence >= REGION_PERSISTENCE else POINT


@dataclass(frozen=True)
class Effort:
    """What a triage played, stored with its table."""

    cases: int
    """How many the run held at the time."""
    budget: int
    episodes: int
    second_agent: str | None
    nominal_fails: bool
    is_cut_short: bool


@dataclass(frozen=True)
class Cluster:
    """Failures that start near each other, and end alike."""

    number: int
    size: int
    kinds: Counter[str | None]
    """None counts those that the budget did not reach."""
    avoidable: int | None
    """None unless a second agent was judged on one of them."""
    reasons: list[str]
    """The commonest first. Only a run's rarest reasons share a cluster."""
    steps: tuple[int, int]
    """The shortest and the longest episode."""
    first_case_id: int
    shrunk: dict[str, Any] | None
    """Its row of shrunk.parquet."""
    moved: dict[str, str]
    """As text, the shrunk case's values that differ from the nominal case's. Seeds are left out."""
    seeds: dict[str, str]


@dataclass(frozen=True)
class Example:
    """A failing case that triage films."""

    case_id: int
    cluster: int | None
    """The cluster whose shrunk case this is. None for a case as the run played it."""
    case: list[float]
    reason: str
    steps: int
    trajectory_hash: str


@dataclass(frozen=True)
class Triage:
    """A run's triage.parquet and shrunk.parquet, beside the results that they describe."""

    failures: pa.Table
    """One row for each. Those that the budget did not reach hold only a cluster."""
    shrunk: pa.Table
    effort: Effort
    sample: Sample
    survey: Survey | None = None
    """None if there is no failure, if a case is only a seed, or if release 0.1.0 triaged."""
    rule_example: Example | None = None
    """One of the run's failures inside the headline rule, if no shrunk case lies there.

    Release 0.2.0 chose none.
    """

    def save(self, run: Run) -> None:
        run.save(SHRUNK, self.shrunk)
        survey = asdict(self.survey or Survey())
        search = {
            "sought": self.sought_rules,
            "conclusion": self.conclusion,
            "is_cut_short": survey["is_cut_short"],
        }
        files = {RULES: survey["rules"], SAFE_BOX: survey["safe"], RULE_SEARCH: search}
        for name, part in files.items():
            run.save(name, json.dumps(part, indent=1) + "\n")
        # The report reads the survey from here, so it always belongs to this table.
        metadata = {"effort": json.dumps(asdict(self.effort))}
        metadata |= {"survey": json.dumps(survey)} if self.survey else {}
        if self.rule_example:
            metadata["rule_example"] = json.dumps(asdict(self.rule_example))
        run.save(TRIAGE, self.failures.replace_schema_metadata(metadata))

    @classmethod
    def of(cls, run: Run, sample: Sample) -> "Triage | None":
        """None if the run has not been triaged. `sample` holds the run's results."""
        failures, shrunk = run.side_table(TRIAGE), run.side_table(SHRUNK)
        if failures is None or shrunk is None:
            return None
        try:
            effort = Effort(**json.loads(failures.schema.metadata[b"effort"]))
            stored = failures.schema.metadata.get(b"survey")
            survey = Survey.from_json(json.loads(stored)) if stored else None
            stored = failures.schema.metadata.get(b"rule_example")
            example = Example(**json.loads(stored)) if stored else None
            triaged = sample.first(effort.cases).failures["case_id"]
            is_sound = np.array_equal(failures["case_id"].to_numpy(), triaged)
        except (TypeError, KeyError, ValueError):
            is_sound = False
        if not is_sound:
            raise BadInput(f"{run}/{TRIAGE} does not match the run's results. Run triage again.")
        # Release 0.1.0 stored a failure with no judged copy as a point.
        rows = [
            row | {"kind": kind_of(row["persistence"])} if row["confirmed"] else row
            for row in failures.to_pylist()
        ]
        return cls(pa.Table.from_pylist(rows, SCHEMA), shrunk, effort, sample, survey, example)

    @property
    def domain(self) -> Domain:
        return self.sample.domain

    @property
    def conclusion(self) -> Conclusion:
        """How the search for rules ended, or why there was none."""
        if self.survey:
            return self.survey.conclusion
        if not len(self.failures):
            return Conclusion.NO_FAILURE
        return Conclusion.OLD_TRIAGE if self.domain.quantities.any() else Conclusion.ONLY_A_SEED

    @property
    def sought_rules(self) -> bool:
        return self.conclusion not in WHY_NOT_SOUGHT

    @property
    def headline(self) -> Rule | None:
        """The rule that covers most failures, with which the report opens."""
        return self.survey.rules[0] if self.survey and self.survey.rules else None

    def count(self, kind: str | None) -> int:
        return self.failures["kind"].to_pylist().count(kind)

    @cached_property
    def examples(self) -> list[Example]:
        """The cases to film. Those in the headline rule lead, since the first opens the report."""
        found = [
            Example(
                row["case_id"],
                row["cluster"],
                [row[column] for column in self.domain.columns],
                row["reason"],
                row["steps"],
                row["trajectory_hash"],
            )
            for row in self.shrunk.to_pylist()
        ]
        if self.rule_example:
            found.append(self.rule_example)
        return sorted(found, key=lambda example: not self.is_in_headline(example))

    def is_in_headline(self, example: Example) -> bool:
        return bool(self.headline and self.headline.holds(np.array(example.case), self.domain))

    @cached_property
    def clusters(self) -> list[Cluster]:
        labels = self.failures["cluster"].to_numpy()
        failing = self.sample.failures.first(len(labels))
        reasons = Reasons(failing["reason"])
        shrunk = {row["cluster"]: row for row in self.shrunk.to_pylist()}
        found = []
        for number in np.unique(labels).tolist():
            rows, members = self.failures.filter(labels == number), failing.where(labels == number)
            avoidable = rows["avoidable"].drop_null().to_pylist()
            found.append(
                Cluster(
                    number,
                    len(members),
                    Counter(rows["kind"].to_pylist()),
                    sum(avoidable) if avoidable else None,
                    [reason for reason, _ in reasons.counted(members["reason"])],
                    (int(members["steps"].min()), int(members["steps"].max())),
                    int(members["case_id"][0]),
                    shrunk.get(number),
                    *self._moved_and_seeds(shrunk.get(number)),
                )
            )
        return found

    def _moved_and_seeds(self, row: dict[str, Any] | None) -> tuple[dict[str, str], dict[str, str]]:
        moved: dict[str, str] = {}
        seeds: dict[str, str] = {}
        if row:
            domain = self.domain
            case = domain.decode([row[column] for column in domain.columns])
            nominal = domain.decode(domain.nominal.tolist())
            for (name, value), is_quantity in zip(case.items(), domain.quantities, strict=True):
                if not is_quantity:
                    seeds[name] = str(value)
                elif value != nominal[name]:
                    moved[name] = shown(value, nominal[name])
        return moved, seeds


def shown(value: Any, nominal: Any) -> str:
    """A number keeps four digits of its move, so that it never reads as the nominal value."""
    if not (isinstance(value, float) and isinstance(nominal, int | float)) or value == nominal:
        return str(value)
    return f"{round(value, 3 - int(np.floor(np.log10(abs(value - nominal))))):.15g}"
