"""A study's tables, from one subject's repeats and surveys."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from prt_ray.analysis.html import number, p_value
from prt_ray.analysis.statistics import LEAST_FOR_INTERVAL, Costs
from prt_ray.study.coverage import CELLS_A_SIDE
from prt_ray.study.plan import Experiment

NEIGHBOURS = (5, 10, 20)
SECONDS_NOTE = (
    "Seconds are the generator's own time, plus the repeat's steps at the subject's measured time "
    "for a step in the plain loop, on one core."
)

Record = dict[str, Any]


@dataclass(frozen=True)
class SummaryTable:
    """A table as text, for both the terminal and the page."""

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str


def costs_of(repeats: list[Record], column: str = "cases_to_first_failure") -> dict[str, Costs]:
    """By generator, for one subject's rows of first_failure.parquet."""
    return {
        name: Costs(
            np.array([row[column] for row in rows], float),
            np.array([row["censored"] for row in rows]),
        )
        for name, rows in _by_generator(repeats).items()
    }


def verdict(repeats: list[Record]) -> str:
    """The comparison in a sentence."""
    costs = costs_of(repeats)
    known = {name: own.mean for name, own in costs.items() if own.mean is not None}
    if not costs:
        return "There are no repeats, so no costs are compared."
    if not known:
        return "No generator found a failure in every repeat, so no mean cost is known."
    best = min(known, key=known.__getitem__)
    said = f"{best} has the lowest known mean, {number(known[best])} cases after any warm-up."
    others = {name: own for name, own in costs.items() if name != best}
    if lower := [name for name, own in others.items() if own.mean_at_least < known[best]]:
        said += f" The unknown mean of {', '.join(lower)} may be lower."
    close = [name for name, own in others.items() if own.against(costs[best]).p_costs_more >= 0.05]
    return f"{said} Not shown to cost more: {', '.join(close)}." if close else said


def cost_tables(repeats: list[Record]) -> list[SummaryTable]:
    if not repeats:
        return []
    cases, seconds = costs_of(repeats), costs_of(repeats, "seconds_to_first_failure")
    reference = "prt" if "prt" in cases else next(iter(cases))
    header = ["generator", "found", "mean", "95% interval", "median", "p more", "p less", "A"]
    note = (
        f"p more, p less: one-sided Mann–Whitney U, that it costs more or less than {reference}. "
        "A: Vargha–Delaney, the chance that it costs more. "
        "The p-values are not corrected for the number of generators. "
        f"The interval is approximate, and needs {LEAST_FOR_INTERVAL} repeats. "
        "> marks a lower bound, where some repeats found nothing within their budget."
    )
    tables = [
        SummaryTable(
            f"{unit} to the first failure",
            header,
            [_cost_row(name, costs, reference) for name in costs],
            said,
        )
        for unit, costs, said in (
            ("Cases", cases, note),
            ("Seconds", seconds, SECONDS_NOTE),
        )
    ]
    if any(row["warmup_cases"] for row in repeats):
        rows = []
        for name, own in _by_generator(repeats).items():
            values = np.array([row["cases_including_warmup"] for row in own], float)
            every = Costs(values, np.array([row["found_nothing"] for row in own]))
            rows.append([name, number(np.mean([row["warmup_cases"] for row in own])), _mean(every)])
        said = "The tables above leave warm-up out, as the paper does. This is what a user meets."
        tables.append(
            SummaryTable(
                "With warm-up", ["generator", "warm-up cases", "cases to any failure"], rows, said
            )
        )
    return tables


def diversity_table(surveys: list[Record]) -> Iterator[SummaryTable]:
    if surveys:
        yield SummaryTable(
            "Entropy of the cases",
            ["generator", "cases", *(f"k = {k}" for k in NEIGHBOURS)],
            _survey_rows(surveys, [f"entropy_{k}" for k in NEIGHBOURS]),
            "Entropy: Kozachenko–Leonenko, over the continuous dimensions in the unit cube. Higher "
            "is more spread out, and -inf means that cases coincide. "
            "± is the standard deviation over surveys.",
        )


def pattern_table(surveys: list[Record]) -> Iterator[SummaryTable]:
    if surveys:
        yield SummaryTable(
            "Failures at a fixed budget",
            ["generator", "cases", "failures", *(f"cells, {n} a side" for n in CELLS_A_SIDE)],
            _survey_rows(surveys, ["failures", *(f"cells_{n}" for n in CELLS_A_SIDE)]),
            "Cells: how many cells of a grid over two dimensions hold a failure, averaged over all "
            "pairs of dimensions. A coarse grid counts regions, and a fine one counts detail.",
        )


def prior_table(
    repeats: list[Record], experiments: dict[str, Experiment]
) -> Iterator[SummaryTable]:
    """Compares the entries of `prt`, and those of `corners`, where the study has several."""
    costs = costs_of(repeats)
    methods = [experiments[name].setup.campaign.generator for name in costs]
    rows = []
    for (name, own), method in zip(costs.items(), methods, strict=True):
        if method not in ("prt", "corners") or methods.count(method) == 1:
            continue
        domain = experiments[name].setup.domain
        dimensions = list(compress(domain.dimensions.values(), domain.quantities))
        priors = {"boundary" if d.prior is None else str(d.prior) for d in dimensions}
        lambdas = {number(d.lam) if d.lam else "default" for d in dimensions}
        rows.append([name, ", ".join(sorted(priors)), ", ".join(sorted(lambdas)), _mean(own)])
    if rows:
        note = "Mean cases to the first failure. The default λ is 20."
        yield SummaryTable(
            "The effect of λ and of the prior", ["generator", "prior", "λ", "mean"], rows, note
        )


def _by_generator(records: list[Record]) -> dict[str, list[Record]]:
    grouped: dict[str, list[Record]] = {}
    for record in records:
        grouped.setdefault(record["generator"], []).append(record)
    return grouped


def _mean(costs: Costs) -> str:
    return f"> {number(costs.mean_at_least)}" if costs.mean is None else number(costs.mean)


def _cost_row(name: str, costs: dict[str, Costs], reference: str) -> list[str]:
    own = costs[name]
    interval = " to ".join(map(number, own.interval or [None]))
    row = [
        name,
        f"{(~own.censored).sum()}/{len(own.values)}",
        _mean(own),
        interval,
        number(own.median),
    ]
    if name == reference:
        return [*row, "", "", ""]
    test = own.against(costs[reference])
    return [*row, p_value(test.p_costs_more), p_value(test.p_costs_less), f"{test.effect:.2f}"]


def _survey_rows(surveys: list[Record], columns: list[str]) -> list[list[str]]:
    def spread(values: list[Any]) -> str:
        if None in values or len(values) == 1 or not np.isfinite(values).all():
            return number(None if None in values else min(values))
        return f"{number(np.mean(values))} ± {np.std(values, ddof=1):.2g}"

    return [
        [
            name,
            number(own[0]["cases"]),
            *(spread([row[column] for row in own]) for column in columns),
        ]
        for name, own in _by_generator(surveys).items()
    ]
