"""Measuring a study's runs, and writing what they show."""

from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import pyarrow as pa

from prt_ray.analysis import figures
from prt_ray.analysis.association import associations
from prt_ray.analysis.clusters import cluster, count_distinct
from prt_ray.analysis.html import render
from prt_ray.analysis.sample import Sample
from prt_ray.analysis.statistics import entropy
from prt_ray.records import FAIL, PASS
from prt_ray.store.folder import Folder
from prt_ray.store.run import Run
from prt_ray.study.folder import FIRST_FAILURE, PAGE, SURVEYS, StudyFolder
from prt_ray.study.plan import Experiment
from prt_ray.study.tables import (
    NEIGHBOURS,
    Record,
    SummaryTable,
    cost_tables,
    costs_of,
    diversity_table,
    pattern_table,
    prior_table,
    verdict,
)

MOST_FOR_ENTROPY = 20_000

FIRST_FAILURE_SCHEMA = pa.schema(
    [
        ("subject", pa.string()),
        ("generator", pa.string()),
        ("repeat", pa.int64()),
        ("cases_to_first_failure", pa.int64()),
        ("seconds_to_first_failure", pa.float64()),
        ("censored", pa.bool_()),
        ("warmup_cases", pa.int64()),
        ("cases_including_warmup", pa.int64()),
    ]
)


@dataclass(frozen=True, eq=False)
class Trial:
    """One run of a study."""

    experiment: Experiment
    repeat: int
    is_survey: bool
    folder: Folder


@dataclass(frozen=True)
class SubjectSummary:
    name: str
    cost: list[SummaryTable]
    diversity: list[SummaryTable]
    patterns: list[SummaryTable]
    notes: list[str]


StudySummary = list[SubjectSummary]


def conclude(trials: list[Trial], folder: StudyFolder) -> StudySummary:
    """Write the study's tables and page."""
    findings, pictures, repeats, surveys = [], [], [], []
    for name, group in groupby(trials, lambda it: it.experiment.subject):
        own = sorted(group, key=lambda it: it.experiment.position)
        own_repeats = [_key(it) | _first_failure(Run(it.folder)) for it in own if not it.is_survey]
        samples = {it: after_warmup(Run(it.folder)) for it in own if it.is_survey}
        own_surveys = [_key(it) | _survey(sample) for it, sample in samples.items()]
        experiments = {it.experiment.generator: it.experiment for it in own}
        unjudged = sum(it.pop("unjudged") for it in own_repeats + own_surveys)
        findings.append(
            SubjectSummary(
                name,
                cost_tables(own_repeats),
                list(diversity_table(own_surveys)),
                [*pattern_table(own_surveys), *prior_table(own_repeats, experiments)],
                [
                    verdict(own_repeats),
                    *[f"{unjudged:,} cases ended in an error or a time-out."] * bool(unjudged),
                ],
            )
        )
        firsts = {
            it.experiment.generator: sample for it, sample in samples.items() if it.repeat == 0
        }
        pictures.append(_pictures(own_repeats, firsts))
        repeats += own_repeats
        surveys += own_surveys
    folder.save(FIRST_FAILURE, pa.Table.from_pylist(repeats, FIRST_FAILURE_SCHEMA))
    if surveys:
        folder.save(SURVEYS, pa.Table.from_pylist(surveys))
    folder.save(
        PAGE,
        render(
            Path(__file__).with_name("study.html"),
            name=str(folder),
            subjects=list(zip(findings, pictures, strict=True)),
        ),
    )
    return findings


def _key(trial: Trial) -> Record:
    return {
        "subject": trial.experiment.subject,
        "generator": trial.experiment.generator,
        "repeat": trial.repeat,
    }


def _first_failure(run: Run) -> Record:
    results = run.results(["verdict", "warmup", "duration_s"])
    generation_s = run.generator_facts(["generation_s"], len(results))["generation_s"].to_numpy()
    verdicts, counted = results["verdict"].to_numpy(), ~results["warmup"].to_numpy().astype(bool)
    failed = verdicts == FAIL
    # A repeat stops at its first counted failure, so all its counted rows are its cost.
    return {
        "cases_to_first_failure": int(counted.sum()),
        "seconds_to_first_failure": float(
            (results["duration_s"].to_numpy() + generation_s)[counted].sum()
        ),
        "censored": not failed[counted].any(),
        "warmup_cases": int((~counted).sum()),
        "cases_including_warmup": int(failed.argmax()) + 1 if failed.any() else len(results),
        "found_nothing": not failed.any(),
        "unjudged": int((~failed & (verdicts != PASS)).sum()),
    }


def after_warmup(run: Run) -> Sample:
    sample = Sample.of(run)
    return sample.where(~sample["warmup"].astype(bool))


def _survey(sample: Sample) -> Record:
    return {
        "cases": len(sample),
        "failures": len(sample.failures),
        "distinct_failures": count_distinct(sample.failures.unit),
        "clusters": len(set(cluster(sample))),
        **{f"entropy_{k}": entropy(sample.unit[:MOST_FOR_ENTROPY], k) for k in NEIGHBOURS},
        "unjudged": len(sample) - len(sample.failures) - len(sample.passes),
    }


def _pictures(
    repeats: list[Record], surveys: dict[str, Sample]
) -> dict[str, list[figures.Picture]]:
    pictures = {
        "cost": [figures.discovery(costs_of(repeats))] if repeats else [],
        "diversity": [],
        "patterns": [],
    }
    if surveys:
        domain = next(iter(surveys.values())).domain
        pooled = Sample(pa.concat_tables(it.table for it in surveys.values()), domain)
        planes = figures.planes(pooled, associations(pooled))
        pictures["diversity"] = [
            figures.scatter(it, planes[0], name) for name, it in surveys.items()
        ]
        for across, up in planes:
            pictures["patterns"].append(
                figures.scatter(pooled, (across, up), "All generators' cases.")
            )
            if up is not None:
                pictures["patterns"].append(figures.return_map(pooled, (across, up)))
    return pictures
