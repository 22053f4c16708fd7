"""Densities fitted to the cases so far, and the shares in which to mix them."""

import numpy as np
from scipy.spatial.distance import cdist

from prt_ray.generators.importance.densities import (
    FLAT,
    TOWARDS_CORNERS,
    Density,
    Kernels,
    Mixture,
    Tilt,
    features,
    normal,
)
from prt_ray.generators.logistic import REGIONS, FailureModel, Region

CENTRES = 96
WIDTHS = (0.3, 0.7, 1.6)
TILTS = 3
STRONGEST_TILT = 4
"""If the model needs a stronger tilt to reach its own edge, it has learnt little."""
LOWEST_MARGINS = 24


def near_failures(
    model: FailureModel,
    points: np.ndarray,
    failed: np.ndarray,
    weights: np.ndarray,
    random: np.random.Generator,
) -> list[Density | None]:
    """Kernels, which suit any shape in few dimensions, then tilts, which suit many dimensions."""
    parts: list[Density | None] = [None] * (len(WIDTHS) + REGIONS * TILTS)
    if len(candidates := np.flatnonzero(failed & (weights > 0))):
        # Drawn by weight, so that the centres lie as the failures among uniform cases would.
        keys = np.log(weights[candidates]) + random.gumbel(size=len(candidates))
        centres = points[candidates[np.argsort(-keys, kind="stable")[:CENTRES]]]
        parts[: len(WIDTHS)] = _kernels(centres, points[~failed])
    if failed.any():
        model.fit(features(points), failed)
        for index, region in enumerate(model.regions):
            # Beside a first region, a single failure is more likely luck than another region.
            if model.failures[index] >= min(1.5, model.failures.max()):
                has_failures = model.failures[index] >= 10 + points.shape[1] / 2
                start = len(WIDTHS) + index * TILTS
                parts[start : start + TILTS] = _tilts(region, has_failures)
    return parts


def knows_a_region(parts: list[Density | None]) -> bool:
    """Whether `near_failures` gave a tilt to some region's edge."""
    return any(parts[len(WIDTHS) + 1 :: TILTS])


def near_low_margins(
    model: FailureModel, points: np.ndarray, margins: np.ndarray
) -> Density | None:
    """None unless some of these passes stand out by their margin."""
    if len(margins) < 2 * LOWEST_MARGINS:
        return None
    order = np.argsort(margins, kind="stable")
    is_low = margins < margins[order[LOWEST_MARGINS]]
    if not is_low.any():
        return None
    model.fit(features(points), is_low)
    kernels = _kernels(points[order[: min(is_low.sum(), LOWEST_MARGINS // 3)]], points[~is_low])
    tilts = [(tilt := Tilt(region, FLAT)).at(tilt.strength_for(2, 20)) for region in model.regions]
    shares = np.array([0.25, 0.25, 0.0, *(model.failures / model.failures.sum() / 2)])
    return Mixture([*kernels, *tilts], shares)


def best_shares(densities: np.ndarray, weights: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The mixture that would best have predicted recent failures, drawn towards `usual`.

    Each row of `densities` is from before its failure was known, so no part gains by overfitting.
    """
    if not len(weights):
        return usual
    # One failure must not decide alone.
    weights = np.minimum(weights, np.sort(weights)[-1 - min(len(weights) // 4, 5)])
    weights = weights / weights.max()
    shares = usual
    for _ in range(20):
        credit = densities * shares
        credit /= credit.sum(axis=1, keepdims=True)
        shares = (weights @ credit + usual) / (weights.sum() + 1)
    return shares


def _tilts(region: Region, has_failures: bool) -> list[Density | None]:
    """Among the corners while a region is new. Then one to learn its edge, and one to estimate."""
    inside = Tilt(region, FLAT)
    strength = inside.strength_for(0, 30)
    is_known = has_failures and strength <= STRONGEST_TILT
    strength = min(strength, STRONGEST_TILT)
    at_edge = inside.at(strength)
    # Where the edge is blurred, rare failures well before it carry much of the rate. The best
    # density for those follows the square root of their odds, which is a strength of a half.
    before_edge = inside.at(min(0.8 * strength, 0.5))
    both = Mixture([at_edge, before_edge], np.array([0.55, 0.45]))
    if is_known:
        return [None, at_edge, both]
    # Corners fail most often, so a bold guess among them finds failures when few are known.
    corners = Tilt(region, TOWARDS_CORNERS)
    return [corners.at(corners.strength_for(0, 8)), None, both]


def _kernels(centres: np.ndarray, others: np.ndarray) -> list[Density]:
    """Each as wide as the way to its neighbours, or to the cases that bound its region."""
    centres = normal(centres)
    to_centres = _kth(cdist(centres, centres), 4)
    to_others = _kth(cdist(centres, normal(others)), 3)
    widths = np.minimum(to_centres, np.maximum(to_others, to_centres * (len(centres) > 16) / 2))
    return [Kernels(centres, factor * widths / np.sqrt(centres.shape[1])) for factor in WIDTHS]


def _kth(distances: np.ndarray, k: int) -> np.ndarray:
    if distances.shape[1] <= k:
        return np.full(len(distances), 1e9)
    return np.partition(distances, k, axis=1)[:, k]
