"""The pages' figures, each as a PNG inside a data address."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, Concatenate, ParamSpec

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from prt_ray.analysis.association import Association
from prt_ray.analysis.sample import Sample
from prt_ray.analysis.statistics import Costs
from prt_ray.domain import Categorical, Real
from prt_ray.records import FAIL
from prt_ray.text import count, printable

FAILING, PASSING = "#c62828", "#9fb3c8"
MOST_DOTS = 5000
LEAST_PILE, MOST_PILES = 10, 4
"""A spot that hides this many cases gets a label, for up to a plane's four corners."""
_STYLE: Any = {
    "text.parse_math": False,  # A dimension's name may hold dollar signs.
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
P = ParamSpec("P")


@dataclass(frozen=True)
class Picture:
    """`source` is for an image's src attribute."""

    source: str
    caption: str


def figure(draw: Callable[Concatenate[Any, P], str]) -> Callable[P, Picture]:
    """`draw` fills the axes and returns the caption."""

    @wraps(draw)
    def render(*args: P.args, **kwargs: P.kwargs) -> Picture:
        # Matplotlib warns when its font lacks a letter of some name, which no user can mend.
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
            canvas = Figure(figsize=(4.8, 3.5), layout="constrained")
            caption = draw(canvas.subplots(), *args, **kwargs)
            canvas.savefig(png := io.BytesIO(), format="png", dpi=170, metadata={"Software": None})
        return Picture(
            f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}", caption
        )

    return render


def planes(sample: Sample, found: Sequence[Association]) -> list[tuple[int, int | None]]:
    """The pairs of dimensions most worth drawing. A seed is never an axis."""
    quantities = np.flatnonzero(sample.domain.quantities).tolist()
    if len(quantities) <= 2:
        return [(quantities[0], quantities[1] if quantities[1:] else None)] if quantities else []
    order = [association.index for association in found] or quantities
    if len(order) > 4:
        order = order[: max(2, sum(association.matters for association in found))]
    second = [(order[2], order[3 if len(order) > 3 else 0])] if len(order) > 2 else []
    return [(order[0], order[1]), *second]


@figure
def failures_over_time(axes: Any, sample: Sample) -> str:
    ids = sample.failures["case_id"]
    shown = np.unique(np.linspace(0, len(ids) - 1, MOST_DOTS).astype(int))
    axes.step(
        [0, *(ids[shown] + 1), len(sample)], [0, *(shown + 1), len(ids)], FAILING, where="post"
    )
    axes.set(xlabel="cases played", ylabel="failures so far", xlim=(0, len(sample)), ylim=(0, None))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return "Failures found, against cases played."


@figure
def failure_lengths(axes: Any, sample: Sample) -> str:
    steps, longest = sample.failures["steps"], int(np.nanmax(sample["steps"]))
    axes.hist(steps, np.linspace(0.5, longest + 0.5, min(longest, 40) + 1), color=FAILING)
    axes.set(xlabel="steps", ylabel="failures")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return f"The median failing episode lasts {count(round(np.median(steps)), 'step')}."


@figure
def returns(axes: Any, sample: Sample) -> str:
    parts = [part["episode_return"] for part in (sample.passes, sample.failures)]
    axes.hist(parts, 40, stacked=True, color=[PASSING, FAILING], label=["pass", "fail"])
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    axes.set(xlabel="return", ylabel="cases")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return "The returns of all judged cases."


@figure
def scatter(axes: Any, sample: Sample, plane: tuple[int, int | None], title: str = "") -> str:
    for part, colour, size, label in (
        (sample.passes, PASSING, 5, "pass"),
        (sample.failures, FAILING, 12, "fail"),
    ):
        axes.scatter(*_project(part.thinned(MOST_DOTS), plane), size, colour, lw=0, label=label)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0, markerscale=2)
    _label(axes, sample, plane)
    is_thinned = max(len(sample.passes), len(sample.failures)) > MOST_DOTS
    note = f" At most {MOST_DOTS:,} of each verdict are drawn." if is_thinned else ""
    if _label_piles(axes, sample, plane):
        note += " A label counts the cases that lie on one spot."
    return f"{title or 'Where the cases lie.'}{note}"


def _label_piles(axes: Any, sample: Sample, plane: tuple[int, int | None]) -> bool:
    """Write beside the most crowded spots how many of their cases fail. False if none is."""
    judged = sample.judged
    across, up = _project(judged, plane)
    # Complex numbers sort much faster than rows.
    spots, own, cases = np.unique(across + 1j * up, return_inverse=True, return_counts=True)
    failures = np.bincount(own[judged.has_verdict(FAIL)], minlength=len(spots))
    piles = [i for i in np.argsort(-cases)[:MOST_PILES] if cases[i] >= LEAST_PILE]
    for i in piles:
        x, y = spots[i].real, spots[i].imag
        is_right, is_top = x > np.mean(axes.get_xlim()), y > np.mean(axes.get_ylim())
        axes.annotate(
            f"{failures[i]:,} of {cases[i]:,} fail",
            (x, y),
            (-6 if is_right else 6, -6 if is_top else 6),
            textcoords="offset points",
            ha="right" if is_right else "left",
            va="top" if is_top else "bottom",
            color=FAILING if failures[i] else "black",
            fontsize=8,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1},
        )
    return bool(piles)


@figure
def return_map(axes: Any, sample: Sample, plane: tuple[int, int]) -> str:
    returns = sample["episode_return"]
    judged = np.isfinite(returns)
    cells = int(np.clip(np.sqrt(judged.sum() / 6), 4, 60))
    dimensions = [list(sample.domain.dimensions.values())[i] for i in plane]
    spots = [places(sample, i)[judged] for i in plane]
    edges = [cell_edges(dimension, cells) for dimension in dimensions]
    x, y = (spot.clip(edge[0], edge[-1]) for spot, edge in zip(spots, edges, strict=True))
    counts = np.histogram2d(x, y, edges)[0]
    sums = np.histogram2d(x, y, edges, weights=returns[judged])[0]
    mesh = axes.pcolormesh(*edges, (sums / np.where(counts, counts, np.nan)).T, cmap="viridis")
    axes.figure.colorbar(mesh, label="mean return").formatter.set_useOffset(False)
    _label(axes, sample, plane)
    return "The mean return of the cases in each cell. A white cell holds none."


@figure
def discovery(axes: Any, costs: Mapping[str, Costs]) -> str:
    longest = max(own.values.max() for own in costs.values())
    for i, (name, own) in enumerate(costs.items()):
        found = np.sort(own.values[~own.censored])
        end = own.values[own.censored].max() if own.censored.any() else longest
        shares = np.arange(len(found) + 1) / len(own.values)
        style = {"where": "post", "label": _short(name), "linestyle": "-" if i < 10 else "--"}
        axes.step([1, *found, max([end, *found])], [*shares, shares[-1]], **style)
    axes.set(xscale="log", xlabel="cases after warm-up", ylabel="share of repeats with a failure")
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:,.0f}")
    axes.xaxis.set_minor_formatter(lambda value, _: "")
    axes.figure.legend(loc="outside upper center", ncols=3, fontsize=8)
    return "How soon each generator finds a failure. Further left is better."


def _project(sample: Sample, plane: tuple[int, int | None]) -> tuple[np.ndarray, np.ndarray]:
    across, up = plane
    heights = sample["episode_return"] if up is None else _jittered(sample, up)
    return _jittered(sample, across), heights


def _jittered(sample: Sample, index: int) -> np.ndarray:
    """Dots at one whole number or choice are spread out, so that a failure hides no passes."""
    spots = places(sample, index)
    if type(list(sample.domain.dimensions.values())[index]) is Real:
        return spots
    return spots + np.random.default_rng([index, len(spots)]).uniform(-0.3, 0.3, len(spots))


def places(sample: Sample, index: int) -> np.ndarray:
    """Values along an axis; choices stand at 0, 1, 2 and so on."""
    dimension = list(sample.domain.dimensions.values())[index]
    values = sample[sample.domain.columns[index]]
    if isinstance(dimension, Categorical):
        return np.floor(dimension.to_unit(values) * len(dimension.choices))
    return values


def cell_edges(dimension: Any, cells: int) -> np.ndarray:
    if isinstance(dimension, Categorical):
        return np.arange(len(dimension.choices) + 1) - 0.5
    if type(dimension) is Real:
        return np.linspace(dimension.low, dimension.high, cells + 1)
    cells = int(min(cells, dimension.high - dimension.low + 1))
    return np.linspace(dimension.low - 0.5, dimension.high + 0.5, cells + 1)


def _label(axes: Any, sample: Sample, plane: tuple[int, int | None]) -> None:
    label_axis(axes.xaxis, sample, plane[0])
    if plane[1] is None:
        axes.set_ylabel("return")
    else:
        label_axis(axes.yaxis, sample, plane[1])


def label_axis(axis: Any, sample: Sample, index: int) -> None:
    name = sample.domain.names[index]
    dimension = sample.domain.dimensions[name]
    low, high = cell_edges(dimension, 1)[[0, -1]]
    slack = 0.02 * (high - low)
    axis.axes.set(**{f"{axis.axis_name}lim": (low - slack, high + slack)})
    axis.set_label_text(_short(name))
    axis.set_major_locator(MaxNLocator(5, integer=type(dimension) is not Real))
    if isinstance(dimension, Categorical):
        labels = [_short(str(choice), 12) for choice in dimension.choices]
        axis.set_ticks(range(len(labels)), labels)


def _short(name: str, most: int = 40) -> str:
    name = printable(name).replace("\n", " ")
    return name if len(name) <= most else name[: most - 1] + "…"
