"""Confirming a run's failures, nudging them, clustering and shrinking them, and finding rules.

What is played depends on results only and never on timing, so any workers give the same tables.
"""

import logging
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pyarrow as pa

from prt_ray.analysis.clusters import cluster
from prt_ray.analysis.reasons import Reasons
from prt_ray.analysis.sample import Sample
from prt_ray.records import FAIL, PASS, Case
from prt_ray.setup import Setup
from prt_ray.store.parts import results_table
from prt_ray.store.run import Run
from prt_ray.triaging.episodes import SECOND_AGENT, Episodes, Play
from prt_ray.triaging.nudge import nudged
from prt_ray.triaging.results import SCHEMA, UNCONFIRMED, Effort, Example, Triage, kind_of
from prt_ray.triaging.rules.search import RuleSearch, share_of_budget
from prt_ray.triaging.scenes import EPISODES_PER_SCENE
from prt_ray.triaging.shrink import Shrinker, nominal_for

SHARE_FOR_SHRINKING = 0.25

logger = logging.getLogger(__name__)


@dataclass
class Failure:
    """A failing case, and its row of triage.parquet as far as it has been filled in."""

    case_id: int
    cluster: int
    case: np.ndarray
    reason: str
    steps: int
    trajectory_hash: str
    copies: list[np.ndarray] = field(default_factory=list)
    confirmed: bool | None = None
    persistence: float | None = None
    kind: str | None = None
    avoidable: bool | None = None


def examine(run: Run, setup: Setup, play: Play, budget: int, second_agent: str | None) -> Triage:
    """Triage the run's failures with at most `budget` episodes."""
    sample, episodes = Sample.of(run), Episodes(setup, play)
    failures = _failures(run, sample)
    seeks_rules = bool(failures and sample.domain.quantities.any())
    clusters = len({failure.cluster for failure in failures})
    until_scenes = budget - min(EPISODES_PER_SCENE * clusters, budget // 10)
    until_rules = until_scenes - seeks_rules * share_of_budget(budget)
    for_examining = int(until_rules * (1 - SHARE_FOR_SHRINKING))
    chosen = _affordable(failures, setup, episodes, for_examining, bool(second_agent))
    confirmed = _confirm(chosen, episodes)
    _nudge(confirmed, episodes)
    if second_agent:
        _try_second_agent(confirmed, episodes)
    reasons = Reasons(failure.reason for failure in failures)
    shrunk, is_shrunk_fully = _shrink(_leaders(confirmed), setup, episodes, reasons, until_rules)
    survey = None
    if seeks_rules:
        survey = RuleSearch(sample, episodes, until_scenes, setup.campaign.seed).survey()

    nominals = [episodes.outcome(nominal_for(case, setup.domain)) for _, case in shrunk]
    effort = Effort(
        cases=len(sample),
        budget=budget,
        episodes=len(episodes),
        second_agent=second_agent,
        nominal_fails=any(outcome and outcome.verdict == FAIL for outcome in nominals),
        is_cut_short=len(chosen) < len(failures) or not is_shrunk_fully,
    )
    table = pa.Table.from_pylist([vars(failure) for failure in failures], SCHEMA)
    found = Triage(table, _shrunk_table(shrunk, setup, episodes), effort, sample, survey)
    return replace(found, rule_example=_rule_example(found, failures))


def _failures(run: Run, sample: Sample) -> list[Failure]:
    failing = sample.failures
    columns = (
        failing["case_id"].tolist(),
        cluster(sample).tolist(),
        failing.cases,
        failing["reason"].tolist(),
        failing["steps"].tolist(),
        run.results(["trajectory_hash"])["trajectory_hash"].take(failing["case_id"]).to_pylist(),
    )
    return [Failure(*row) for row in zip(*columns, strict=True)]


def _affordable(
    failures: list[Failure], setup: Setup, episodes: Episodes, budget: int, has_second_agent: bool
) -> list[Failure]:
    """As many failures as `budget` examines, from each cluster in turn, each given its copies."""
    taken: Counter[int] = Counter()
    turns = {}
    for failure in failures:
        taken[failure.cluster] += 1
        turns[failure.case_id] = taken[failure.cluster]

    chosen: list[Failure] = []
    copies: dict[bytes, list[np.ndarray]] = {}
    planned: set[bytes] = set()
    for failure in sorted(failures, key=lambda failure: turns[failure.case_id]):
        if (key := failure.case.tobytes()) not in copies:
            copies[key] = episodes.valid(nudged(failure.case, setup.domain, failure.case_id))
            planned.update([key], (copy.tobytes() for copy in copies[key]))
            if len(planned) + has_second_agent * len(copies) > budget:
                logger.info("The budget reaches %d of %d failures.", len(chosen), len(failures))
                break
        failure.copies = copies[key]
        chosen.append(failure)
    return sorted(chosen, key=lambda failure: failure.case_id)


def _confirm(failures: list[Failure], episodes: Episodes) -> list[Failure]:
    outcomes = episodes.play("confirming", [failure.case for failure in failures], plain=True)
    for failure, outcome in zip(failures, outcomes, strict=True):
        is_same = outcome.trajectory_hash == failure.trajectory_hash
        failure.confirmed = is_same and outcome.verdict == FAIL
        if not failure.confirmed:
            failure.kind = UNCONFIRMED
            logger.info("Case %d did not repeat. It gave %s.", failure.case_id, outcome.result)
    return [failure for failure in failures if failure.confirmed]


def _nudge(failures: list[Failure], episodes: Episodes) -> None:
    outcomes = iter(episodes.play("nudging", [c for failure in failures for c in failure.copies]))
    for failure in failures:
        own = [next(outcomes) for _ in failure.copies]
        failed = [outcome.verdict == FAIL for outcome in own if outcome.was_judged]
        failure.persistence = sum(failed) / len(failed) if failed else None
        failure.kind = kind_of(failure.persistence)


def _try_second_agent(failures: list[Failure], episodes: Episodes) -> None:
    cases = [failure.case for failure in failures]
    outcomes = episodes.play("trying the second agent", cases, SECOND_AGENT)
    for failure, outcome in zip(failures, outcomes, strict=True):
        failure.avoidable = outcome.verdict == PASS if outcome.was_judged else None
        if not outcome.was_judged:
            logger.info("The second agent on case %d: %s.", failure.case_id, outcome.reason)


def _leaders(failures: list[Failure]) -> list[Failure]:
    """The most persistent failure of each cluster."""
    leaders: dict[int, Failure] = {}
    for failure in sorted(failures, key=lambda f: (f.cluster, -(f.persistence or 0))):
        leaders.setdefault(failure.cluster, failure)
    return list(leaders.values())


def _shrink(
    failures: list[Failure], setup: Setup, episodes: Episodes, reasons: Reasons, budget: int
) -> tuple[list[tuple[Failure, np.ndarray]], bool]:
    """Each failure with its shrunk case, and whether every search ran to its end."""

    def fails_alike(case: np.ndarray, failure: Failure) -> bool:
        # A case that fails for another reason is another failure, and no smaller form of this one.
        outcome = episodes.outcome(case)
        if not outcome or outcome.verdict != FAIL:
            return False
        return reasons.group(str(outcome.reason)) == reasons.group(failure.reason)

    shrinkers = [Shrinker(failure.case, setup.domain) for failure in failures]
    searches = [shrinker.search() for shrinker in shrinkers]
    # The searches go in step, so that their batches fill the workers together.
    asking = {index: next(search) for index, search in enumerate(searches)}
    while asking:
        new = episodes.valid(episodes.unplayed(c for cases in asking.values() for c in cases))
        if len(episodes) + len(new) > budget:
            logger.info("The budget ends %d of the searches for a smaller case.", len(asking))
            break
        episodes.play("shrinking", new)
        answered, asking = asking, {}
        for index, cases in answered.items():
            with suppress(StopIteration):
                verdicts = [fails_alike(case, failures[index]) for case in cases]
                asking[index] = searches[index].send(verdicts)
    return list(zip(failures, (shrinker.best for shrinker in shrinkers), strict=True)), not asking


def _rule_example(triage: Triage, failures: list[Failure]) -> Example | None:
    """A typical failure inside the headline rule. None if a shrunk case already shows that rule.

    Shrinking stops where failures begin, which is often short of where a rule does.
    """
    if not (rule := triage.headline) or any(map(triage.is_in_headline, triage.examples)):
        return None
    is_inside = rule.holds(triage.sample.failures.cases, triage.domain)
    inside = [f for f in compress(failures, is_inside) if f.kind != UNCONFIRMED]
    sizes = Counter(failure.cluster for failure in inside)

    def merit(failure: Failure) -> tuple[bool, int, float]:
        return bool(failure.confirmed), sizes[failure.cluster], failure.persistence or 0

    if not (best := max(inside, key=merit, default=None)):
        return None
    case = best.case.tolist()
    return Example(best.case_id, None, case, best.reason, best.steps, best.trajectory_hash)


def _shrunk_table(
    shrunk: list[tuple[Failure, np.ndarray]], setup: Setup, episodes: Episodes
) -> pa.Table:
    cases = [Case(failure.case_id, case.tolist(), []) for failure, case in shrunk]
    outcomes = episodes.play("shrinking", [case for _, case in shrunk])
    rows = list(zip(cases, outcomes, strict=True))
    table = results_table(rows, setup.domain, setup.campaign.to_json())
    clusters = pa.array([failure.cluster for failure, _ in shrunk], pa.int64())
    untimed = table.drop_columns(["warmup", "duration_s", "finished_at", "node"])
    return untimed.add_column(1, "cluster", clusters)
