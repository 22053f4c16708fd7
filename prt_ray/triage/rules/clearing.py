"""Large boxes that hold no known failure."""

import numpy as np

from prt_ray.domain import Categorical, Domain
from prt_ray.triage.rules.box import MOST_DIMENSIONS, Box, half_cells

MOST_CUTS = 6
MOST_FAILURES = 2000
EAGERNESS = (0.15, 0.4, 1.0)
"""How much a cut values leaving failures out, against keeping volume. Each is tried."""


def short_box(domain: Domain, failures: np.ndarray, margin: float) -> Box | None:
    """The largest that was found with few conditions, each pulled in by `margin` of its width."""
    points, half = domain.to_unit(failures), half_cells(domain)
    heeded, is_inside = np.zeros(len(points), bool), np.ones(len(points), bool)
    while is_inside.any():
        heeded[np.flatnonzero(is_inside)[:MOST_FAILURES]] = True
        tries = [_cut_down(points[heeded], half, domain.quantities, each) for each in EAGERNESS]
        if not (found := [_grown(ends, points[heeded], half) for ends in tries if ends.size]):
            return None
        low, high = ends = max(found, key=lambda ends: np.prod(ends[1] - ends[0]))
        is_inside = _holds(ends, points)
    # Less than half a cell is no pull on a whole number, so a few values are not narrowed further.
    pull = margin * (high - low) / np.where((low > 0) & (high < 1), 2, 1)
    pull = np.where(2 * pull < 4 * half, 0, pull)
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


def _cut_down(
    points: np.ndarray, half: np.ndarray, can_cut: np.ndarray, eagerness: float
) -> np.ndarray:
    """The low and the high ends of a box in the unit cube; empty if none was found."""
    ends = np.outer([0.0, 1.0], np.ones(len(half)))
    for cuts_left in range(MOST_CUTS, 0, -1):
        is_used = (ends[0] > 0) | (ends[1] < 1)
        is_open = is_used if is_used.sum() == MOST_DIMENSIONS else can_cut
        # Row k of a side leaves k of the points inside. The last cut must leave none.
        rising = np.sort(points, axis=0)
        edges = np.array([rising[::-1] + half, rising - half])[:, : None if cuts_left > 1 else 1]
        kept = np.array([ends[1] - edges[0], edges[1] - ends[0]]) / (ends[1] - ends[0])
        is_possible = is_open & (kept > 1e-6)
        if not is_possible.any():
            return np.empty(0)
        left = np.arange(1, kept.shape[1] + 1)[:, None]
        worth = np.where(is_possible, np.log(kept.clip(1e-6)) - eagerness * np.log(left), -np.inf)
        side, row, column = np.unravel_index(worth.argmax(), worth.shape)
        ends[side, column] = edges[side, row, column] + (1e-9 if side == 0 else -1e-9)
        if not len(points := points[_holds(ends, points)]):
            break
    return ends


def _grown(ends: np.ndarray, points: np.ndarray, half: np.ndarray) -> np.ndarray:
    """With each bound moved out until it meets a point, since later cuts may have done its job."""
    for side, column in np.argwhere([ends[0] > 0, ends[1] < 1]).tolist():
        ends[side, column] = side
        if len(met := points[_holds(ends, points), column]):
            gap = half[column] + 1e-9
            ends[side, column] = met.min() - gap if side else met.max() + gap
    return ends


def _holds(ends: np.ndarray, points: np.ndarray) -> np.ndarray:
    # A case file may pass a bound by a rounding error.
    return ((ends[0] <= points.clip(0, 1)) & (points.clip(0, 1) <= ends[1])).all(axis=1)
