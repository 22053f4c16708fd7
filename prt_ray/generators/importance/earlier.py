"""The mixture of release 0.2.0, with which its stored runs go on. It must not change.

Its shares follow the weights of recent failures, so a region that starts with none never gets any.
"""

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators.importance import fitting
from prt_ray.generators.importance.densities import (
    FLAT,
    TOWARDS_CORNERS,
    Density,
    Mixture,
    Tilt,
    features,
)
from prt_ray.generators.importance.weighting import Judged, WeightedLearner
from prt_ray.generators.logistic import REGIONS, FailureModel, Region

TILTS = 3
STRONGEST_TILT = 4
"""If the model needs a stronger tilt to reach its own edge, it has learnt little."""

# The usual shares of the mixture's parts: uniform, towards faces, towards corners, near low
# margins, then three kinds of kernel, and three tilts for each region of the model.
SEEKING = np.array([8, 15, 42, 35, *[0, 0, 0], *[0, 0, 0] * REGIONS])
LEARNING = np.array([2, 7, 8, 9, *[6, 6, 3], *[60, 60, 0] * REGIONS])
# In few dimensions a corner is no likelier than a face, and kernels learn sooner than a model.
SEEKING_IN_FEW = np.array([20, 20, 10, 50, *[0, 0, 0], *[0, 0, 0] * REGIONS])
LEARNING_IN_FEW = np.array([2, 12, 5, 8, *[40, 30, 8], *[8, 8, 0] * REGIONS])
ESTIMATING = np.array([55, 8, 0, 0, *[5, 5, 5], *[0, 0, 12] * REGIONS])
STILL_SEEKING = np.array([0, 2, 3, 0, *[0, 0, 0], *[4, 0, 0] * REGIONS]) / 100
"""Added while estimating, so that a region that was missed can still be found and learnt."""


class EarlierImportance(WeightedLearner):
    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        super().__init__(domain, campaign)
        self._model = FailureModel(3, len(domain))

    def _mixture(self, judged: Judged) -> Mixture:
        draws, points, weights, failed = judged
        low_margins = self._near_low_margins(judged)
        kernels = fitting.near_failures(points, failed, weights, self.random)
        tilts = self._tilts(points, failed)
        self._knows_a_region = any(tilts[1::TILTS])
        parts = [self._uniform, *self._outward, low_margins, *kernels, *tilts]

        is_fitted = np.array([part is not None for part in parts])
        seeking, learning = (
            (SEEKING_IN_FEW, LEARNING_IN_FEW) if self._is_few else (SEEKING, LEARNING)
        )
        shares = is_fitted * (
            ESTIMATING if self._is_estimating else learning if failed.any() else seeking
        )
        shares = shares / shares.sum()
        if self._is_estimating:
            recent = np.flatnonzero(failed & (weights > 0))[-200:]
            densities = np.array([draws[index].densities for index in recent])
            best = _best_shares(densities, weights[recent], shares)
            shares = 0.9 * best + 0.1 * shares + is_fitted * STILL_SEEKING
        return Mixture([part or self._unfitted for part in parts], shares)

    def _tilts(self, points: np.ndarray, failed: np.ndarray) -> list[Density | None]:
        parts: list[Density | None] = [None] * (REGIONS * TILTS)
        if failed.any():
            model = self._model
            model.fit(features(points), failed)
            for index, region in enumerate(model.regions):
                # Beside a first region, a single failure is more likely luck than another region.
                if model.failures[index] >= min(1.5, model.failures.max()):
                    has_failures = model.failures[index] >= 10 + points.shape[1] / 2
                    parts[index * TILTS : (index + 1) * TILTS] = _tilts_of(region, has_failures)
        return parts


def _best_shares(densities: np.ndarray, weights: np.ndarray, usual: np.ndarray) -> np.ndarray:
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


def _tilts_of(region: Region, has_failures: bool) -> list[Density | None]:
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
