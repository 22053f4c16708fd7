"""The share of a run's cases that fail, along one dimension."""

from typing import Any, NamedTuple

import numpy as np

from prt_ray.analysis.figures import FAILING, cell_edges, figure, label_axis, places
from prt_ray.analysis.sample import Sample
from prt_ray.domain import Categorical, Integer
from prt_ray.records import FAIL
from prt_ray.store.rate import rate_interval

MOST_CELLS, CASES_PER_CELL = 10, 40


class Cell(NamedTuple):
    """A stretch of a dimension that holds judged cases."""

    centre: float
    values: str
    cases: int
    failures: int

    @property
    def share(self) -> float:
        return self.failures / self.cases

    @property
    def interval(self) -> tuple[float, float]:
        return rate_interval(self.failures, self.cases)

    def __str__(self) -> str:
        return f"{self.share:.0%} of {self.cases:,} at {self.values}"


def cells(sample: Sample, index: int) -> list[Cell]:
    judged, dimension = sample.judged, list(sample.domain.dimensions.values())[index]
    count = int(np.clip(len(judged) // CASES_PER_CELL, 3, MOST_CELLS))
    is_few = isinstance(dimension, Integer) and dimension.high - dimension.low < MOST_CELLS
    edges = cell_edges(dimension, MOST_CELLS if is_few else count)
    own = np.searchsorted(edges[1:-1], places(judged, index), side="right")
    totals, failures = (
        np.bincount(part, minlength=len(edges) - 1) for part in (own, own[judged.has_verdict(FAIL)])
    )
    return [
        Cell(edges[i : i + 2].mean(), _values(dimension, *edges[i : i + 2]), total, failures[i])
        for i, total in enumerate(totals.tolist())
        if total
    ]


def extremes(sample: Sample, index: int) -> tuple[Cell, Cell]:
    """Where it most surely fails least, and most. A cell of few cases is sure of neither."""
    found = cells(sample, index)
    return min(found, key=lambda c: c.interval[1]), max(found, key=lambda c: c.interval[0])


@figure
def failing_share(axes: Any, sample: Sample, index: int, remark: str) -> str:
    """Plot the share that fails along a dimension. `remark` says what is known of its effect."""
    found = cells(sample, index)
    shares, (low, high) = (
        [100 * c.share for c in found],
        100 * np.array([c.interval for c in found]).T,
    )
    is_choice = isinstance(list(sample.domain.dimensions.values())[index], Categorical)
    spread = [(shares - low).clip(0), (high - shares).clip(0)]
    style = {"color": FAILING, "elinewidth": 0.8, "clip_on": False}
    axes.errorbar(
        [c.centre for c in found], shares, spread, fmt="o" if is_choice else "o-", **style
    )
    label_axis(axes.xaxis, sample, index)
    axes.set(ylabel="cases that fail (%)", ylim=(0, min(100, 1.05 * high.max())))
    return f"The share that fails along {sample.domain.names[index]}. {remark}"


def _values(dimension: Any, low: float, high: float) -> str:
    if isinstance(dimension, Categorical):
        return str(dimension.choices[round(low + 0.5)])
    if isinstance(dimension, Integer):
        ends = [f"{np.ceil(low) + 0.0:.0f}", f"{np.ceil(high) - 1:.0f}"]
    else:
        digits = 2 - int(np.floor(np.log10(high - low)))
        ends = [f"{round(end, digits) + 0.0:.12g}" for end in (low, high)]
    return " to ".join(dict.fromkeys(ends))
