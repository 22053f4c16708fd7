"""Figures of how the nearest distance and the estimated rate settled as a run went on."""

from typing import Any

import numpy as np

from prt_ray.analysis.figures import FAILING, PASSING, Picture, figure
from prt_ray.records import FAIL
from prt_ray.store.rate import BoxCounts, rate_of
from prt_ray.store.run import Run
from prt_ray.store.status import Status
from prt_ray.store.tally import place_columns, places
from prt_ray.text import share

STAGES = 120
MOST_DOTS = 3000


def convergence(run: Run, status: Status) -> list[Picture]:
    """A figure for each of the two questions that the run answers."""
    has_nearest = status.nearest_failure and (status.widen or status.generator == "nearest")
    if not (has_nearest or status.rate):
        return []
    rows = places(run.results(place_columns(run)).slice(0, status.cases), run.domain)
    pictures = [_nearest(*rows[:3])] if has_nearest else []
    return pictures + ([_rate(rows, run, status)] if status.rate else [])


@figure
def _nearest(axes: Any, ids: np.ndarray, verdicts: np.ndarray, distances: np.ndarray) -> str:
    played, distances = ids[verdicts == FAIL] + 1, distances[verdicts == FAIL]
    every = -(-len(played) // MOST_DOTS)
    axes.scatter(played[::every], distances[::every], 4, PASSING, label="a failure")
    nearest = np.minimum.accumulate(distances)
    falls = np.flatnonzero(np.diff(nearest, prepend=np.inf))
    steps = [*played[falls], len(ids)], [*nearest[falls], nearest[-1]]
    axes.step(*steps, FAILING, where="post", label="nearest so far")
    axes.axhline(1, color="grey", linestyle=":", label="the box")
    axes.set(xlabel="cases played", ylabel="distance", xlim=(0, len(ids)), ylim=(0, None))
    axes.locator_params("x", nbins=5, integer=True)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0, fontsize=9)
    return "The distance of the nearest failure. If it is still falling, more cases will lower it."


@figure
def _rate(axes: Any, rows: list[np.ndarray], run: Run, status: Status) -> str:
    counts, start, stages = BoxCounts(), 0, []
    is_weighted = bool(status.rate_basis and status.rate_basis.weighted_cases)
    for end in np.unique(np.linspace(1, status.cases, STAGES).astype(int)).tolist():
        counts.add(*(column[start:end] for column in rows))
        rate, start = rate_of(counts, end, run.manifest)[0], end
        if rate and (counts.weight or not is_weighted or end == status.cases):
            stages.append((end, rate.estimate, rate.low, rate.high, rate.guaranteed_high))
    played, estimate, low, high, guaranteed = np.array(stages).T
    axes.set(xlabel="cases played", ylabel="failure rate", xlim=(0, status.cases), yscale="log")
    # The usual labels of a logarithmic axis are formulas, which the pages' style does not draw.
    axes.yaxis.set_major_formatter(lambda value, _: share(value))
    axes.yaxis.set_minor_formatter("")
    axes.plot(played, guaranteed, color="grey", linestyle=":", label="guaranteed bound")
    if estimate.any():
        floor = estimate[estimate > 0].min() / 4
        axes.fill_between(
            played, low.clip(floor), high, color=PASSING, linewidth=0, label="interval"
        )
        axes.plot(played, np.where(estimate > 0, estimate, np.nan), FAILING, label="estimate")
        axes.set_ylim(bottom=floor)
    axes.locator_params("x", nbins=5, integer=True)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0, fontsize=9)
    learning = " The first cases only teach the search, and give no estimate." * is_weighted
    return f"The failure rate as it stood after each number of cases, at 95%.{learning}"
