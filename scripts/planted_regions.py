"""Problems whose failures lie in two or three regions, with rates that are known exactly.

A seed places the regions. They overlap so little that their rates add up.
"""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, gamma

GRID_STEP = 1e-3


class Region(NamedTuple):
    chance: Callable[[np.ndarray], np.ndarray]
    """Of failing, for each case in a box of ±1."""
    rate: float


class Planted(NamedTuple):
    dimensions: int
    regions: list[Region]

    @property
    def rate(self) -> float:
        return sum(region.rate for region in self.regions)

    def margin(self, cases: np.ndarray) -> np.ndarray:
        """Negative for a failure. Where that is a matter of chance, a hash of the case decides."""
        digests = [hashlib.sha256(case.tobytes()).digest()[:6] for case in cases]
        luck = np.array([int.from_bytes(digest) for digest in digests]) / 2**48
        return luck - np.max([region.chance(cases) for region in self.regions], axis=0)


def beyond(slopes: np.ndarray, rate: float, blur: float = 1e-3, most: float = 1.0) -> Region:
    """Beyond a plane. The chance rises to `most` over a distance of about `blur`."""
    slopes = slopes / np.linalg.norm(slopes)
    masses = np.ones(1)
    for slope in abs(slopes[slopes != 0]):
        half = slope / GRID_STEP
        cells = np.arange(-np.ceil(half), np.ceil(half) + 1)
        masses = np.convolve(masses, (half + 0.5 - abs(cells)).clip(0, 1) / (2 * half))
    heights = GRID_STEP * (np.arange(len(masses)) - len(masses) // 2)
    edge = brentq(lambda edge: most * masses @ expit((heights - edge) / blur) - rate, 0, 20)
    return Region(lambda cases: most * expit((cases @ slopes - edge) / blur), rate)


def ball(axes: np.ndarray, rate: float, random: np.random.Generator) -> Region:
    """Round a point well inside the box, whatever the other dimensions are."""
    count = len(axes)
    radius = 2 * (rate * gamma(count / 2 + 1)) ** (1 / count) / np.pi**0.5
    centre = random.uniform(-0.6, 0.6, count)
    return Region(lambda cases: np.linalg.norm(cases[:, axes] - centre, axis=1) < radius, rate)


def slot(axes: np.ndarray, rate: float, random: np.random.Generator, chance: float = 1) -> Region:
    """A narrow range of each of `axes`, placed anywhere."""
    width = 2 * (rate / chance) ** (1 / len(axes))
    lows = random.uniform(-1, 1 - width, len(axes))
    return Region(
        lambda cases: chance * (abs(cases[:, axes] - lows - width / 2) < width / 2).all(axis=1),
        rate,
    )


def plant(shape: str, seed: int) -> Planted:
    random, dimensions = np.random.default_rng([seed, 98]), SHAPES[shape]
    axes = random.permutation(dimensions)

    def slopes(start: int, count: int, decay: float = 1.0) -> np.ndarray:
        found = np.zeros(dimensions)
        found[axes[start : start + count]] = random.choice([-1, 1], count) * decay ** np.arange(
            count
        )
        return found

    match shape:
        case "opposite":
            first = slopes(0, 5)
            regions = [beyond(first, 5e-5), beyond(-first, 5e-5)]
        case "three-corners":
            regions = [beyond(slopes(*at), 4e-5) for at in ((0, 3), (3, 5), (8, 8))]
        case "sharp-and-blurred":
            regions = [beyond(slopes(0, 5), 5e-5), beyond(slopes(5, 4), 5e-5, 0.08, 0.5)]
        case "three-blurred":
            first, second = slopes(0, 24, 0.9), slopes(24, 12, 0.9)
            regions = [beyond(first, 1.5e-4, 0.1, 0.9), beyond(second, 6e-5, 0.1, 0.7)]
            regions.append(beyond(-first, 6e-5, 0.1, 0.3))
        case "sharp-and-faint":
            regions = [beyond(slopes(0, 5), 5e-5), beyond(slopes(5, 3), 5e-5, 0.12, 0.1)]
        case "core-and-fringe":
            second = slopes(6, 6)
            regions = [beyond(slopes(0, 6), 1e-4, 0.05), beyond(second, 1e-6)]
            regions.append(beyond(second, 1e-4, 0.1, 0.02))
        case "corner-and-ball":
            regions = [beyond(slopes(0, 4), 1e-3), ball(axes[4:7], 1e-3, random)]
        case "corner-and-slot":
            regions = [beyond(slopes(0, 4), 3e-4), slot(axes[4:6], 6e-4, random)]
        case "corner-and-two-slots":
            regions = [beyond(slopes(0, 3), 3e-4), slot(axes[3:6], 4e-4, random)]
            regions.append(slot(axes[6:9], 5e-4, random, 0.5))
        case "two-in-ten":
            regions = [beyond(slopes(0, 6, 0.8), 1e-4, 0.05), beyond(slopes(6, 4), 3e-5)]
        case _:
            first = slopes(0, 4)
            regions = [beyond(first, 1e-4), beyond(-first, 1e-4, 0.05, 0.5)]
            regions.append(beyond(first * [1, 1, -1, -1], 5e-5))
    return Planted(dimensions, regions)


SHAPES = {
    "opposite": 47,
    "three-corners": 30,
    "sharp-and-blurred": 47,
    "three-blurred": 47,
    "sharp-and-faint": 47,
    "core-and-fringe": 24,
    "corner-and-ball": 16,
    "corner-and-slot": 30,
    "corner-and-two-slots": 12,
    "two-in-ten": 10,
    "three-in-four": 4,
}
