"""How a round's cases are shared among the parts of the mixture."""

from typing import Any

import numpy as np

from prt_ray.generators.importance.fitting import WIDTHS, effective_count, without_outlier
from prt_ray.generators.importance.regions import MOST_REGIONS, Found
from prt_ray.generators.importance.weighting import UNIFORM_SHARE, Judged

SIZES = {
    "uniform": 1,
    "faces": 1,
    "corners": 1,
    "low_margins": 1,
    "kernels": len(WIDTHS),
    "learning": MOST_REGIONS,
    "measuring": MOST_REGIONS,
    "fringe": MOST_REGIONS,
    "span": MOST_REGIONS,
    "follow_up": 1,
}
"""The kinds of part in their order, and how many there are of each."""
RECENT_FAILURES = 400
YOUNG_FAILURES = 100
"""A region with this many failures spends as many cases on learning as on measuring."""
IDLE_CASES = 1000
"""A region that has not failed for this many cases gets half as many to learn from."""
COMMON_FAILURES = 10
"""Where uniform cases would find this many failures, regions get half of their share."""
PRECISE_FAILURES = 150
"""With more effective failures than this, other regions are a greater risk than noise."""


def by_part(**kinds: Any) -> np.ndarray:
    """A number for each part, from one for each kind. Kinds that are not named get 0."""
    return np.concatenate([np.broadcast_to(kinds.get(k, 0.0), size) for k, size in SIZES.items()])


class Shares:
    """Each method gives shares that add up to 1, and none to a part that is not fitted."""

    def __init__(self, is_fitted: np.ndarray, regions: list[Found], is_few: bool) -> None:
        self._is_fitted, self._is_few = is_fitted, is_few
        self._youth = 1 / (1 + np.array([region.failures for region in regions]) / YOUNG_FAILURES)
        hope = 1 / (1 + np.array([region.idle for region in regions]) / IDLE_CASES)
        self._to_learn = self._youth * hope

    def seeking(self) -> np.ndarray:
        """Before the first failure."""
        # In few dimensions a corner is no likelier than a face.
        if self._is_few:
            return self._among(uniform=20, faces=20, corners=10, low_margins=50)
        return self._among(uniform=8, faces=15, corners=42, low_margins=35)

    def learning(self) -> np.ndarray:
        """Before cases count for the rate."""
        to_learn = self._to_learn
        regions = self._among(learning=to_learn, measuring=to_learn / 5, span=to_learn / 4)
        if self._is_few:  # Kernels then learn sooner than a model.
            others = self._among(uniform=2, faces=12, corners=5, low_margins=8, kernels=(40, 30, 8))
            return _whole(0.2 * regions + 0.8 * others)
        others = self._among(uniform=2, low_margins=4, kernels=2)
        return _whole(0.63 * regions + 0.25 * self._outward() + 0.12 * others)

    def estimating(self, judged: Judged, uniform_failures: float) -> np.ndarray:
        """`uniform_failures` is how many failures uniform cases would have found by now."""
        usual = self._among(uniform=55, faces=8, kernels=5, measuring=12, fringe=6, span=6)
        steady = 0.9 * _steadiest(judged, usual) + 0.1 * usual

        # Every region gets the same share whatever it seems to weigh, since that may be wrong.
        age, to_learn = 1 - self._youth, self._to_learn
        regions = self._among(learning=to_learn, span=to_learn / 2, measuring=age, fringe=0.7 * age)
        for_regions = (0.3 if self._is_few else 0.55) / (1 + uniform_failures / COMMON_FAILURES)

        # Where uniform cases find failures too, they are what finds a region inside the box.
        inwards = min(0.6, uniform_failures / 4)
        seeking = inwards * by_part(uniform=1) + (1 - inwards) * self._outward()
        effective = effective_count(judged.weights[judged.failed])
        for_seeking = 0.06 + 0.25 * effective / (effective + PRECISE_FAILURES)

        rest = 1 - for_regions - for_seeking
        return _whole(rest * steady + for_regions * regions + for_seeking * seeking)

    def _outward(self) -> np.ndarray:
        if self._is_few:
            return self._among(faces=3, corners=1)
        return self._among(faces=1, corners=3)

    def _among(self, **kinds: Any) -> np.ndarray:
        return _whole(by_part(**kinds) * self._is_fitted)


def _steadiest(judged: Judged, usual: np.ndarray) -> np.ndarray:
    """The shares under which recent failures' weights would have varied least.

    A failure's densities are from before it was known, so no part gains by overfitting.
    """
    recent = np.flatnonzero(judged.failed & (judged.weights > 0))[-RECENT_FAILURES:]
    if not len(recent):
        return usual
    densities = np.array([judged.draws[index].densities for index in recent])
    weights, shares = without_outlier(judged.weights[recent]), usual
    for _ in range(15):
        mixed = UNIFORM_SHARE + (1 - UNIFORM_SHARE) * densities @ shares
        gains = (weights / mixed) @ (densities / mixed[:, None])
        shares = 0.97 * _whole(shares * np.sqrt(gains)) + 0.03 * usual
    return shares


def _whole(shares: np.ndarray) -> np.ndarray:
    return shares / shares.sum() if shares.any() else shares
