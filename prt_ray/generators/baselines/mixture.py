"""A Gaussian mixture with full covariances, fitted online by expectation-maximisation.

It calls neither BLAS nor LAPACK, whose last bits may depend on the thread count.
"""

import math

import numpy as np

COMPONENTS = 10
STEP = 0.01
LEAST_VARIANCE = 1e-3
"""Keeps covariances invertible: in a deterministic simulator, pairs of states lie on a surface."""
LEAST_SHARE = 1e-5
"""Each component gets at least this much of each row, so that its weight never reaches zero."""


class Mixture:
    """A density over rows of numbers, which each `update` moves a little towards new rows."""

    def __init__(self, rows: np.ndarray) -> None:
        """Start with unit Gaussians, centred on some of `rows`."""
        self._weights = np.full(COMPONENTS, 1 / COMPONENTS)
        self._means = rows[np.arange(COMPONENTS) * len(rows) // COMPONENTS].astype(float)
        self._covariances = np.tile(np.eye(rows.shape[1]), (COMPONENTS, 1, 1))
        self._factorise()

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self._log_parts(rows), axis=0)

    def update(self, rows: np.ndarray) -> None:
        """Move the components' weights and moments one step towards those of `rows`."""
        parts = self._log_parts(rows)
        shares = np.exp(parts - parts.max(axis=0)) + LEAST_SHARE
        shares *= STEP / len(rows) / shares.sum(axis=0)
        kept = (1 - STEP) * self._weights
        self._weights = kept + shares.sum(axis=1)
        kept, shares = kept / self._weights, shares / self._weights[:, None]

        means = kept[:, None] * self._means + np.einsum("kn,ni->ki", shares, rows)
        # Moments are taken about the new means, since raw ones cancel badly far from the origin.
        shift, offsets = self._means - means, rows.T - means[..., None]
        before = self._covariances + shift[:, :, None] * shift[:, None, :]
        added = np.einsum("kin,kjn->kij", shares[:, None] * offsets, offsets)
        self._means, self._covariances = means, kept[:, None, None] * before + added
        self._factorise()

    def _log_parts(self, rows: np.ndarray) -> np.ndarray:
        """The log of each component's weighted density at each row."""
        offsets = np.ascontiguousarray(rows.T) - self._means[..., None]
        white = np.einsum("kij,kjn->kin", self._whiteners, offsets)
        return self._log_peaks[:, None] - 0.5 * np.einsum("kin,kin->kn", white, white)

    def _factorise(self) -> None:
        """With covariance L·Lᵀ, Gaussian elimination turns [covariance | I] into [Lᵀ | L⁻¹]."""
        width = self._means.shape[1]
        identity = np.broadcast_to(np.eye(width), self._covariances.shape)
        # The relative part outweighs rounding where variances are huge.
        ridge = identity * (LEAST_VARIANCE + 1e-9 * self._covariances)
        table = np.concatenate([self._covariances + ridge, identity], axis=-1)
        for i in range(width):
            active = slice(i, width + i + 1)
            pivot = table[:, i, active]
            pivot /= np.sqrt(pivot[:, :1])
            table[:, i + 1 :, active] -= pivot[:, 1 : width - i, None] * pivot[:, None]
        self._whiteners = table[..., width:]
        log_scales = np.log(np.einsum("kii->ki", self._whiteners)).sum(axis=1)
        self._log_peaks = np.log(self._weights) + log_scales - width / 2 * math.log(math.tau)
