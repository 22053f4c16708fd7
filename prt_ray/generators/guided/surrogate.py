"""A small Gaussian process over ranks, which also says whether they are more than noise."""

import numpy as np
from scipy.special import expit, ndtri

from prt_ray.generators.guided.visited import distances

# Six candidate models, from rugged to almost linear and from exact to noisy.
LENGTHS = np.array([0.15, 0.4, 1.0, 0.15, 0.4, 1.0])
NOISES = np.array([0.02, 0.02, 0.02, 0.3, 0.3, 0.3])


class Surrogate:
    """Fits the normal scores of `ranks`, which lie between 0 and 1 and are not all equal."""

    def __init__(self, points: np.ndarray, ranks: np.ndarray) -> None:
        scores = ndtri(ranks)
        self._points, self._scores = points, (scores - scores.mean()) / scores.std()
        covariances = _covariances(points, LENGTHS, NOISES)
        rows = np.broadcast_to(self._scores, (len(LENGTHS), 1, len(points)))
        whitened, pivots = _whiten(covariances, rows)
        self._variances = np.square(whitened[:, 0]).mean(axis=1)
        # The logarithm of each model's likelihood over that of pure noise.
        self._evidence = -len(points) / 2 * np.log(self._variances) - np.log(pivots).sum(axis=1)

    @property
    def confidence(self) -> float:
        """The probability that the ranks depend on the place at all, from even odds."""
        return float(expit(np.logaddexp.reduce(self._evidence) - np.log(len(LENGTHS))))

    def predict(
        self, candidates: np.ndarray, pending: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and deviation of each score, under one model drawn by its evidence.

        `pending` points lower the deviation around them, which keeps a round's cases apart.
        """
        model = np.argmax(self._evidence + random.gumbel(size=len(LENGTHS)))
        points, known = np.vstack([self._points, pending]), len(self._points)
        covariances = _covariances(points, LENGTHS[[model]], NOISES[[model]])
        scores = np.concatenate([self._scores, np.zeros(len(pending))])
        rows = np.vstack([scores, _matern(distances(candidates, points) / LENGTHS[model])])
        whitened = _whiten(covariances, rows[None])[0][0]
        mean = (whitened[1:, :known] * whitened[0, :known]).sum(axis=1)
        unexplained = 1 - np.square(whitened[1:]).sum(axis=1)
        return mean, np.sqrt(self._variances[model] * unexplained)


def _matern(distance: np.ndarray) -> np.ndarray:
    scaled = np.sqrt(3) * distance
    return (1 + scaled) * np.exp(-scaled)


def _covariances(points: np.ndarray, lengths: np.ndarray, noises: np.ndarray) -> np.ndarray:
    signal = _matern(distances(points, points) / lengths[:, None, None])
    return signal + noises[:, None, None] * np.eye(len(points))


def _whiten(covariances: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each covariance's Cholesky factor L, return L⁻¹ times each row, and L's diagonal.

    LAPACK's bits may depend on its thread count, and a resumed run must repeat every case.
    """
    size = covariances.shape[1]
    factor = np.concatenate([covariances, rows], axis=1)
    for j in range(size):
        column = factor[:, j:, j]
        column -= np.einsum("mik,mk->mi", factor[:, j:, :j], factor[:, j, :j])
        column /= np.sqrt(column[:, :1])
    return factor[:, size:], np.einsum("mii->mi", factor[:, :size])
