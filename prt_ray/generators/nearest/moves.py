"""Three ways to propose offsets: at random, from known cases, and from a model."""

import numpy as np
from scipy.special import ndtr

from prt_ray.generators.logistic import FailureModel, Region
from prt_ray.generators.nearest.offsets import Offsets

SPREADS = (0.4, 1.0)
"""How far a guess strays from the model's best one, in deviations of its posterior."""
LOG_ODDS = (-2.5, 0.5)
"""A guess is played where the model gives it these odds of failing, since it learns most there."""
RADII = 16


def log_uniform(random: np.random.Generator, low: float, high: float, count: int) -> np.ndarray:
    return low * (high / low) ** random.random(count)


def scattered(space: Offsets, count: int, random: np.random.Generator) -> np.ndarray:
    """Points of the unit cube: uniform ones, ones near faces, and corners."""
    outwards = random.choice([1, 3, 1e9], (count, 1), p=[0.45, 0.15, 0.4])
    normal = random.normal(size=(count, len(space.is_free)))
    return ndtr(normal * np.where(space.is_free, 1, outwards))


def mutants(
    space: Offsets, parents: np.ndarray, radii: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Children of `parents`, of which the earlier ones are the better."""
    count, dimensions = len(radii), parents.shape[1]
    pairs = parents[(len(parents) * random.random((2, count)) ** 2).astype(int)]
    # Scaling keeps a case's direction. Clipping, which comes later, keeps its small offsets.
    shrink = np.minimum(radii / np.maximum(space.distances(pairs), 1e-300), 1)
    pairs = pairs * space.scales(np.where(random.random(count) < 0.5, shrink, 1))
    is_crossed = random.random((count, dimensions)) < random.choice([0, 0.5], (count, 1))
    children, scales = np.where(is_crossed, *pairs[::-1]), space.scales(radii)

    steps = log_uniform(random, 0.01, 0.6, count)[:, None] * random.normal(size=children.shape)
    share = log_uniform(random, 0.5, max(dimensions / 5, 1), count) / dimensions
    is_moved = random.random(children.shape) < share[:, None]
    ends = np.where(
        space.is_free, random.uniform(-1, 1, children.shape), random.choice([-1, 1], children.shape)
    )
    jumped = np.where(is_moved, ends * scales, children)
    return np.where(random.random((count, 1)) < 0.5, jumped, children + steps * scales)


class Guesses:
    """Thompson sampling: the case that is likeliest to fail under each draw from a model."""

    def __init__(self, space: Offsets, random: np.random.Generator) -> None:
        self._space, self._random = space, random
        self._model: FailureModel
        self._scale = np.inf

    def fit(self, offsets: np.ndarray, failed: np.ndarray, radius: float) -> None:
        """`radius` is where the search now is."""
        self._radius = radius
        if radius < self._scale / 3:  # Features must stay of the size that the priors expect.
            self._model, self._scale = FailureModel(2, offsets.shape[1]), radius
        self._model.fit(self._features(offsets), failed)

    def draw(self, count: int, greed: float = 4) -> tuple[np.ndarray, np.ndarray]:
        """Offsets, and for each the radius within which it may just fail, or else infinity."""
        model = self._model
        edges = np.array(
            [
                self._edges(r, self._peaks(r.coefficients[None]), np.zeros(1))[0]
                for r in model.regions
            ]
        ).clip(max=self._space.reach)
        # Regions that reach nearer get more, but one that is little known yet may reach nearest.
        shares = np.minimum(model.failures, 4) ** 2 * (edges.min() / edges) ** greed + 1e-9
        counts = self._random.multinomial(count, shares / shares.sum())
        offsets, radii = [], []
        for region, own in zip(model.regions, counts, strict=True):
            offsets.append(
                self._peaks(region.sample(self._random.uniform(*SPREADS, own), self._random))
            )
            radii.append(self._edges(region, offsets[-1], self._random.uniform(*LOG_ODDS, own)))
        return np.concatenate(offsets), np.concatenate(radii)

    def _features(self, offsets: np.ndarray) -> np.ndarray:
        scaled = offsets / self._space.scales(np.array(self._scale))
        return np.stack([scaled, scaled**2], axis=-2)

    def _peaks(self, coefficients: np.ndarray) -> np.ndarray:
        """Where each dimension's parabola is highest within the radius, or beyond that end."""
        space, slope, curve = self._space, coefficients[:, 0], coefficients[:, 1]
        scales = space.scales(np.array(self._scale))
        low, high = (
            space.within(end, np.array(self._radius)) for end in (space.lowest, space.highest)
        )
        vertex = scales * slope / np.maximum(-2 * curve, 1e-12)
        ends = np.where(slope + curve * (low + high) / scales > 0, space.highest, space.lowest)
        return np.where((curve < 0) & (low < vertex) & (vertex < high), vertex, ends)

    def _edges(self, region: Region, offsets: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
        radii = np.geomspace(self._radius / 3, self._space.reach, RADII)
        features = self._features(self._space.within(offsets[:, None], radii))
        scores = np.einsum("crkd,kd->cr", features, region.coefficients) + region.intercept
        rising = np.maximum.accumulate(scores, axis=1)
        pairs = zip(log_odds, rising, strict=True)
        return np.array([np.interp(odds, own, radii, right=np.inf) for odds, own in pairs])
