"""Densities fitted to the failures so far, and to the lowest margins."""

import numpy as np
from scipy.spatial.distance import cdist

from prt_ray.generators.importance.densities import (
    FLAT,
    Density,
    Kernels,
    Mixture,
    Redraws,
    Tilt,
    features,
    normal,
)
from prt_ray.generators.logistic import FailureModel

CENTRES = 96
WIDTHS = (0.3, 0.7, 1.6)
LOWEST_MARGINS = 24
REACHES = (0.015, 0.08)
"""How far a follow-up moves the dimensions that it keeps, as a share of their range."""
REDRAWN = (0.1, 0.3, 0.6)
"""A follow-up draws anew one of these shares of its dimensions."""
NEIGHBOURS, FAILING_NEIGHBOURS = 12, 4
"""Both count the failure itself."""
WIDEST_SPAN = 0.6
"""A dimension in which a region's failures are more spread than this does not bound it."""


def near_failures(
    points: np.ndarray, failed: np.ndarray, weights: np.ndarray, random: np.random.Generator
) -> list[Density | None]:
    """Kernels of each width round some of the failures. They suit any shape in few dimensions."""
    candidates = np.flatnonzero(failed & (weights > 0))
    if not len(candidates):
        return [None] * len(WIDTHS)
    # Drawn by weight, so that the centres lie as the failures among uniform cases would.
    keys = np.log(weights[candidates]) + random.gumbel(size=len(candidates))
    centres = points[candidates[np.argsort(-keys, kind="stable")[:CENTRES]]]
    return [*_kernels(centres, points[~failed])]


def follow_ups(failures: np.ndarray) -> Density:
    """Cases that repeat a failure but for some dimensions. If they fail, those do not matter."""
    # Next to a bound, a small step inwards can leave a region.
    room = np.minimum(failures, 1 - failures)
    reaches = np.vstack([room.clip(reach / 4, reach) for reach in REACHES])
    centres = np.tile(failures, (len(REACHES), 1))
    return Redraws(centres - reaches, centres + reaches, REDRAWN)


def span_of(failures: np.ndarray) -> Density:
    """The box round a region's failures. It suits a thin region, which a model is slow to learn."""
    low, high = np.quantile(failures, [0.04, 0.96], axis=0)
    slack = (high - low) / 4 + REACHES[0] / 4
    is_free = high - low > WIDEST_SPAN
    lows, highs = np.where(is_free, 0, low - slack), np.where(is_free, 1, high + slack)
    return Redraws(lows[None], highs[None], REDRAWN[:1])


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


def have_failing_neighbours(
    failures: np.ndarray, points: np.ndarray, failed: np.ndarray
) -> np.ndarray:
    """Whether several of the `points` nearest to each of `failures` fail too."""
    if len(points) <= NEIGHBOURS:
        return np.zeros(len(failures), bool)
    distances = cdist(normal(failures), normal(points), "sqeuclidean")
    nearest = np.argpartition(distances, NEIGHBOURS, axis=1)[:, :NEIGHBOURS]
    return np.asarray(failed[nearest].sum(axis=1) >= FAILING_NEIGHBOURS)


def without_outlier(weights: np.ndarray) -> np.ndarray:
    """Positive `weights` as shares of the second largest, so that no failure decides alone."""
    most = np.sort(weights)[-min(2, len(weights))]
    return np.minimum(weights, most) / most


def effective_count(weights: np.ndarray) -> float:
    """How many failures of equal weight would give as precise an estimate."""
    if not weights.any():
        return 0.0
    scaled = weights / weights.max()  # Squares of the weights themselves could underflow.
    return float(scaled.sum() ** 2 / (scaled**2).sum())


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
