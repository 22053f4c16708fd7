"""Large boxes that hold no known failure."""

from collections.abc import Iterator

import numpy as np

from prt_ray.domain import Categorical, Domain
from prt_ray.triaging.rules.box import MOST_DIMENSIONS, Box, half_cells

MOST_CUTS = 6
MOST_FAILURES = 2000
LEAST_KEPT = 0.25
"""Of the volume, by any cut but the last. A sliver is often empty, and seldom the best."""
EAGERNESS = (0.15, 0.4, 1.0, 2.5)
"""How much a cut values leaving failures out, against keeping volume. Each is tried."""
_GAP = 1e-9


def short_box(domain: Domain, failures: np.ndarray, margin: float) -> Box | None:
    """The largest that was found with few conditions, each pulled in by `margin` of its width."""
    points, half = domain.to_unit(failures), half_cells(domain)
    heeded, is_inside = np.zeros(len(points), bool), np.ones(len(points), bool)
    while is_inside.any():
        heeded[np.flatnonzero(is_inside)[:MOST_FAILURES]] = True
        found = [
            _grown(ends, points[heeded], half)
            for eagerness in EAGERNESS
            for ends in _empty_boxes(points[heeded], half, domain.quantities, eagerness)
        ]
        if not found:
            return None
        low, high = ends = max(found, key=lambda ends: np.prod(ends[1] - ends[0]))
        is_inside = _holds(ends, points)
    pull = margin * (high - low) / np.where((low > 0) & (high < 1), 2, 1)
    pull = np.where(pull < 2 * half, 0, pull)  # A whole number moves by whole steps or not at all.
    box = Box.of_unit(domain, low + pull * (low > 0), high - pull * (high < 1))
    box = box.rounded(keeping=failures[:0])
    return box if box.volume and not box.holds(failures).any() else None


def centred_box(domain: Domain, radius: float) -> Box:
    """All cases at that distance from the nominal one, or nearer."""
    whole, nominal = Box.whole(domain), domain.nominal
    low, high = whole.low.copy(), whole.high.copy()
    for i, (dimension, is_whole) in enumerate(
        zip(domain.dimensions.values(), half_cells(domain) > 0, strict=True)
    ):
        if domain.quantities[i] and not isinstance(dimension, Categorical):
            rooms = radius * (np.array(dimension.box or (low[i], high[i])) - nominal[i])
            ends = nominal[i] + (np.trunc(rooms) if is_whole else rooms)
            low[i], high[i] = ends.clip(low[i], high[i])
    return Box(domain, low, high)


def _empty_boxes(
    points: np.ndarray, half: np.ndarray, can_cut: np.ndarray, eagerness: float
) -> Iterator[np.ndarray]:
    """Boxes in the unit cube, as their low and high ends, that hold none of `points`.

    It cuts patiently, and before each cut offers the box that one last cut would give.
    """
    ends = np.outer([0.0, 1.0], np.ones(len(half)))
    for _ in range(MOST_CUTS):
        is_used = (ends[0] > 0) | (ends[1] < 1)
        is_open = is_used if is_used.sum() == MOST_DIMENSIONS else can_cut
        # For each side and column, the cut in row k leaves k of the points inside.
        rising = np.sort(points, axis=0)
        edges = np.array([rising[::-1] + half + _GAP, rising - half - _GAP])
        kept = is_open * np.array([ends[1] - edges[0], edges[1] - ends[0]]) / (ends[1] - ends[0])
        left = np.arange(1, len(points) + 1)[:, None]
        if kept[:, 0].max() > 0:
            yield _cut(ends, edges, np.where(left == 1, kept, -1))
        if not (is_patient := (kept >= LEAST_KEPT) & (left > 1)).any():
            return
        worth = np.log(kept.clip(LEAST_KEPT)) - eagerness * np.log(left)
        ends = _cut(ends, edges, np.where(is_patient, worth, -np.inf))
        if not len(points := points[_holds(ends, points)]):
            yield ends
            return


def _cut(ends: np.ndarray, edges: np.ndarray, worth: np.ndarray) -> np.ndarray:
    side, row, column = np.unravel_index(worth.argmax(), worth.shape)
    ends = ends.copy()
    ends[side, column] = edges[side, row, column]
    return ends


def _grown(ends: np.ndarray, points: np.ndarray, half: np.ndarray) -> np.ndarray:
    """With each bound moved out until it meets a point, since later cuts may have done its job."""
    for side, column in np.argwhere([ends[0] > 0, ends[1] < 1]).tolist():
        ends[side, column] = side
        if len(met := points[_holds(ends, points), column]):
            gap = half[column] + _GAP
            ends[side, column] = met.min() - gap if side else met.max() + gap
    return ends


def _holds(ends: np.ndarray, points: np.ndarray) -> np.ndarray:
    # A case file may pass a bound by a rounding error.
    return ((ends[0] <= points.clip(0, 1)) & (points.clip(0, 1) <= ends[1])).all(axis=1)
