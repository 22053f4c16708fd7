"""Triage: confirm a run's failures, nudge them, cluster them, and shrink one of each cluster."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from prt_ray.analysis.clusters import cluster
from prt_ray.analysis.sample import Sample
from prt_ray.campaign.reading import override
from prt_ray.domain import Real
from prt_ray.errors import BadInput
from prt_ray.records import FAIL, PASS, Case, Outcome
from prt_ray.runtime import batches
from prt_ray.runtime.connection import Connection, Placement
from prt_ray.runtime.driver import Runtime
from prt_ray.setup import Setup, with_agent
from prt_ray.store.parts import results_table
from prt_ray.store.run import Run
from prt_ray.triage import results as findings
from prt_ray.triage.results import Effort, Triage
from prt_ray.triage.shrink import Shrinker

LEAST_BUDGET = 100
SHARE_FOR_SHRINKING = 0.25
NUDGES = 16
NUDGE = 1e-3
"""Of each continuous dimension's range."""


@dataclass(frozen=True)
class TriageProgress:
    """Progress."""

    doing: str
    done: int
    total: int
    episodes: int
    budget: int
    waiting: str | None
    notices: list[str]


def triage(
    run: Run,
    budget: int,
    second_agent: tuple[str | None, str | None],
    placement: Placement,
    watch: Callable[[TriageProgress], None],
) -> Triage:
    """`second_agent` is its path and its normaliser's."""
    if budget < LEAST_BUDGET:
        raise BadInput(f"--budget must be {LEAST_BUDGET} episodes or more, not {budget}.")
    sample, setups = Sample.of(run), [run.setup()]
    given = override({}, dict(zip(("agent", "vecnormalize"), second_agent, strict=True)))
    if "agent" in given:
        setups.append(with_agent(setups[0], given["agent"], given.get("vecnormalize")))
    elif given:
        raise BadInput("--vecnormalize is the second agent's. Give that with --agent too.")
    rows = [
        {"case_id": case_id, "cluster": label}
        for case_id, label in zip(
            sample.failures["case_id"].tolist(), cluster(sample).tolist(), strict=True
        )
    ]
    inquiry = _Inquiry(setups, budget, watch)
    shrunk: list[tuple[dict[str, Any], np.ndarray]] = []
    if rows:
        with Connection(placement) as connection, Runtime(connection, setups) as inquiry.runtime:
            examined = inquiry.examine(rows, sample.failures.cases, run)
            shrunk = inquiry.shrink(examined)
    effort = Effort(
        len(sample),
        budget,
        inquiry.episodes,
        second_agent[0],
        inquiry.has_failed(run.domain.nominal),
        inquiry.is_cut_short,
    )
    table = pa.Table.from_pylist(rows, findings.SCHEMA)
    found = Triage(table, inquiry.shrunk_table(shrunk), effort, run.domain)
    found.save(run)
    return found


Failure = tuple[dict[str, Any], np.ndarray]
"""A row of triage.parquet, and a case."""


class _Inquiry:
    """Plays cases within the budget. What it plays depends on results only, never on timing."""

    runtime: Runtime

    def __init__(
        self, setups: list[Setup], budget: int, watch: Callable[[TriageProgress], None]
    ) -> None:
        self._setups, self._budget, self._watch = setups, budget, watch
        self._domain = setups[0].domain
        self._known: dict[bytes, Outcome] = {}
        self.episodes = 0
        self.is_cut_short = False

    def examine(self, rows: list[dict[str, Any]], cases: np.ndarray, run: Run) -> list[Failure]:
        """Fill in as many rows as the budget allows, and return the confirmed ones."""
        affordable = int(self._budget * (1 - SHARE_FOR_SHRINKING)) // (NUDGES + len(self._setups))
        self.is_cut_short = len(rows) > affordable
        chosen = [(rows[i], cases[i]) for i in _spread_over_clusters(rows, affordable)]

        hashes = run.results(["trajectory_hash"])["trajectory_hash"]
        again = self._play("confirming", [case for _, case in chosen], plain=True)
        for (row, case), outcome in zip(chosen, again, strict=True):
            self._known[case.tobytes()] = outcome
            is_same = outcome.trajectory_hash == hashes[row["case_id"]].as_py()
            row |= {"confirmed": is_same and outcome.verdict == FAIL, "kind": findings.UNCONFIRMED}
        confirmed = [(row, case) for row, case in chosen if row["confirmed"]]

        copies = [self._nudged(case, row["case_id"]) for row, case in confirmed]
        outcomes = iter(self._play("nudging", [copy for group in copies for copy in group]))
        for (row, _), group in zip(confirmed, copies, strict=True):
            judged = [it.verdict == FAIL for _ in group if (it := next(outcomes)).was_judged]
            row["persistence"] = sum(judged) / len(judged) if judged else None
            is_region = (row["persistence"] or 0) >= findings.REGION_PERSISTENCE
            row["kind"] = findings.REGION if is_region else findings.POINT

        if len(self._setups) > 1:
            second = self._play("trying the second agent", [case for _, case in confirmed], setup=1)
            for (row, _), outcome in zip(confirmed, second, strict=True):
                row["avoidable"] = outcome.verdict == PASS if outcome.was_judged else None
        return confirmed

    def shrink(self, confirmed: list[Failure]) -> list[Failure]:
        """The most persistent failure of each cluster, shrunk. All the searches go in step."""
        leaders: dict[int, Failure] = {}
        for row, case in sorted(
            confirmed, key=lambda it: (it[0]["cluster"], -(it[0]["persistence"] or 0))
        ):
            leaders.setdefault(row["cluster"], (row, case))
        shrinkers = [Shrinker(case, self._domain) for _, case in leaders.values()]
        asking = {search: next(search) for search in (it.search() for it in shrinkers)}
        while asking:
            wanted = {case.tobytes(): case for cases in asking.values() for case in cases}
            new = [
                it for key, it in wanted.items() if key not in self._known and self._is_valid(it)
            ]
            if self.episodes + len(new) > self._budget:
                self.is_cut_short = True
                break
            for case, outcome in zip(new, self._play("shrinking", new), strict=True):
                self._known[case.tobytes()] = outcome
            answered, asking = asking, {}
            for search, cases in answered.items():
                with suppress(StopIteration):
                    asking[search] = search.send([self.has_failed(case) for case in cases])
        return [(row, it.best) for (row, _), it in zip(leaders.values(), shrinkers, strict=True)]

    def has_failed(self, case: np.ndarray) -> bool:
        return (outcome := self._known.get(case.tobytes())) is not None and outcome.verdict == FAIL

    def shrunk_table(self, shrunk: list[Failure]) -> pa.Table:
        rows = [
            (Case(row["case_id"], it.tolist(), []), self._known[it.tobytes()]) for row, it in shrunk
        ]
        table = results_table(rows, self._domain, self._setups[0].campaign.exec_seed)
        clusters = pa.array([row["cluster"] for row, _ in shrunk], pa.int64())
        untimed = table.drop_columns(["warmup", "duration_s", "finished_at", "node"])
        return untimed.add_column(1, "cluster", clusters)

    def _nudged(self, case: np.ndarray, case_id: int) -> list[np.ndarray]:
        dimensions = self._domain.dimensions.values()
        is_real = np.array([type(dimension) is Real for dimension in dimensions])
        noise = np.random.default_rng(case_id).uniform(-NUDGE, NUDGE, (NUDGES, len(case)))
        # Reflected at the bounds: clipping would turn a corner's copies into the corner itself.
        unit = 1 - abs(1 - abs(self._domain.to_unit(case) + noise))
        copies = np.where(is_real, self._domain.from_unit(unit), case)
        return [copy for copy in copies if is_real.any() and self._is_valid(copy)]

    def _is_valid(self, case: np.ndarray) -> bool:
        is_valid = self._setups[0].validity
        return not is_valid or bool(is_valid(self._domain.decode(case.tolist())))

    def _play(
        self, doing: str, cases: list[np.ndarray], setup: int = 0, plain: bool = False
    ) -> list[Outcome]:
        def watch(done: int, update: Any) -> None:
            spent = self.episodes + done
            self._watch(
                TriageProgress(
                    doing, done, len(cases), spent, self._budget, update.waiting, update.notices
                )
            )

        outcomes = batches.play(self.runtime, np.array(cases), watch, setup, plain)
        self.episodes += len(cases)
        return outcomes


def _spread_over_clusters(rows: list[dict[str, Any]], count: int) -> list[int]:
    """The positions of `count` rows, taken from each cluster in turn."""
    seen: dict[int, int] = {}
    turns = []
    for row in rows:
        seen[row["cluster"]] = seen.get(row["cluster"], 0) + 1
        turns.append(seen[row["cluster"]])
    return sorted(np.argsort(turns, kind="stable")[:count].tolist())
