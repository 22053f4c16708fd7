"""Measuring a study's runs, and writing what they show."""

from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa

from prt_ray.analysis import figures
from prt_ray.analysis.association import associations
from prt_ray.analysis.clusters import cluster, count_distinct
from prt_ray.analysis.html import render
from prt_ray.analysis.sample import Sample
from prt_ray.analysis.statistics import entropy
from prt_ray.domain import Real
from prt_ray.records import FAIL
from prt_ray.store.run import Run
from prt_ray.study.coverage import CELLS_A_SIDE, cells_covered
from prt_ray.study.folder import FIRST_FAILURE, PAGE, SURVEYS, StudyFolder
from prt_ray.study.plan import slug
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
from prt_ray.study.trials import Trial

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


@dataclass(frozen=True)
class SubjectSummary:
    """One subject's tables for each of the three questions, and its findings in words."""

    name: str
    cost: list[SummaryTable]
    diversity: list[SummaryTable]
    patterns: list[SummaryTable]
    notes: list[str]


StudySummary = list[SubjectSummary]


def conclude(trials: list[Trial], folder: StudyFolder) -> StudySummary:
    """Write the study's tables and page."""
    summaries, pictures, repeats, surveys = [], [], [], []
    timed = folder.seconds_per_step()
    for name, group in groupby(trials, lambda trial: trial.experiment.subject):
        own = sorted(group, key=lambda trial: trial.experiment.position)
        own_repeats = [
            _key(trial) | _first_failure(trial, timed[slug(name)])
            for trial in own
            if not trial.is_survey
        ]
        samples = {trial: trial.sample().after_warmup for trial in own if trial.is_survey}
        own_surveys = [_key(trial) | _survey(sample) for trial, sample in samples.items()]
        experiments = {trial.experiment.generator: trial.experiment for trial in own}
        unjudged = sum(record.pop("unjudged") for record in own_repeats + own_surveys)
        summaries.append(
            SubjectSummary(
                name,
                cost_tables(own_repeats),
                list(diversity_table(own_surveys)),
                [*pattern_table(own_surveys), *prior_table(own_repeats, experiments)],
                [
                    verdict(own_repeats),
                    *[f"{unjudged:,} cases ended in an error or a time-out."] * bool(unjudged),
                    *dict.fromkeys(n for trial in own for n in Run(trial.folder).manifest.notices),
                ],
            )
        )
        firsts = {
            trial.experiment.generator: sample
            for trial, sample in samples.items()
            if trial.repeat == 0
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
            subjects=list(zip(summaries, pictures, strict=True)),
        ),
    )
    return summaries


def _key(trial: Trial) -> Record:
    return {
        "subject": trial.experiment.subject,
        "generator": trial.experiment.generator,
        "repeat": trial.repeat,
    }


def _first_failure(trial: Trial, seconds_per_step: float | None) -> Record:
    run, sample = Run(trial.folder), trial.sample()
    generation_s = run.generator_facts(["generation_s"], len(sample))["generation_s"].to_numpy()
    episode_s = run.results(["duration_s"])["duration_s"].to_numpy()[: len(sample)]
    if seconds_per_step is not None:
        # An error or a time-out has no steps, and keeps the time that it took.
        steps = sample["steps"].astype(float)
        episode_s = np.where(np.isnan(steps), episode_s, steps * seconds_per_step)
    failed, counted = sample.has_verdict(FAIL), ~sample["warmup"].astype(bool)
    return {
        "cases_to_first_failure": int(counted.sum()),
        "seconds_to_first_failure": float((episode_s + generation_s)[counted].sum()),
        "censored": not failed[counted].any(),
        "warmup_cases": int((~counted).sum()),
        "cases_including_warmup": int(failed.argmax()) + 1 if failed.any() else len(sample),
        "found_nothing": not failed.any(),
        "unjudged": len(sample) - len(sample.judged),
    }


def _survey(sample: Sample) -> Record:
    failing = sample.failures.unit[:, sample.domain.quantities]
    # The estimate of entropy assumes a density, which whole numbers and choices do not have.
    is_real = [type(dimension) is Real for dimension in sample.domain.dimensions.values()]
    continuous = sample.unit[:MOST_FOR_ENTROPY, is_real]
    return {
        "cases": len(sample),
        "failures": len(sample.failures),
        # No table shows this, since its radius suits one generator. Old scripts read it.
        "distinct_failures": count_distinct(sample.failures.unit),
        "clusters": len(set(cluster(sample))),
        **{f"entropy_{k}": entropy(continuous, k) if any(is_real) else None for k in NEIGHBOURS},
        **{
            f"cells_{side}": cells_covered(failing, side) if failing.shape[1] else None
            for side in CELLS_A_SIDE
        },
        "unjudged": len(sample) - len(sample.judged),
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
        pooled = Sample(pa.concat_tables(survey.table for survey in surveys.values()), domain)
        planes = figures.planes(pooled, associations(pooled))
        pictures["diversity"] = [
            figures.scatter(survey, plane, name)
            for plane in planes[:1]
            for name, survey in surveys.items()
        ]
        for across, up in planes:
            pictures["patterns"].append(
                figures.scatter(pooled, (across, up), "All generators' cases.")
            )
            if up is not None:
                pictures["patterns"].append(figures.return_map(pooled, (across, up)))
    return pictures
