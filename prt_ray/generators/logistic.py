"""A Bayesian model of where cases fail, learnt from verdicts alone."""

import numpy as np
from scipy.special import expit

REGIONS = 3
SQUARES = 1
"""The kind of feature that holds each dimension's square."""
SPARE_LOG_ODDS = -5.0
POOLING = 1.0
"""How far a coefficient's prior variance follows that of its kind, and not its own size."""
CEILINGS = (0.3, 0.97)
"""The chance of failing deep inside a region. It is below 1, so a few passes there do no harm."""
VARIANCES = (1e-3, 1e4)


class Region:
    """A logistic regression, whose score is a sum of one function for each dimension.

    Each dimension has a few kinds of feature. The prior variances are learnt too, by MacKay's
    evidence updates, so features that explain nothing fade away.
    """

    def __init__(self, kinds: int, dimensions: int, intercept: float) -> None:
        self._shape = (kinds, dimensions)
        self._mean = np.append(np.zeros(kinds * dimensions), intercept)
        self._variances = np.full(self._shape, 2 / dimensions)
        self._covariance = np.diag(np.append(self._variances, 1.0))

    @property
    def coefficients(self) -> np.ndarray:
        """One for each kind and dimension."""
        return self._mean[:-1].reshape(self._shape)

    @property
    def intercept(self) -> float:
        return float(self._mean[-1])

    def scores(self, design: np.ndarray) -> np.ndarray:
        return design @ self._mean

    def sample(self, spreads: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Coefficients from the posterior, with its deviations scaled by each of `spreads`."""
        root = np.linalg.cholesky(self._covariance[:-1, :-1])
        noise = random.normal(size=(len(spreads), len(root))) @ root.T
        return self.coefficients + (spreads[:, None] * noise).reshape(-1, *self._shape)

    def improve(self, design: np.ndarray, labels: np.ndarray) -> None:
        """One Newton step towards `labels`, which may be fractions, and one for the variances."""
        precision = np.append(1 / self._variances, 1e-3)

        def loss(mean: np.ndarray) -> float:
            scores = design @ mean
            return (np.logaddexp(0, scores) - labels * scores).sum() + precision @ mean**2 / 2

        chances = expit(self.scores(design))
        curvature = chances * (1 - chances)
        rows = (design * np.sqrt(curvature)[:, None])[curvature > 1e-5]
        self._covariance = np.linalg.inv(rows.T @ rows + np.diag(precision))
        step = self._covariance @ (design.T @ (labels - chances) - precision * self._mean)
        before = loss(self._mean)
        for _ in range(12):
            if loss(self._mean + step) <= before:
                self._mean = self._mean + step
                break
            step /= 2

        known = (1 - np.diag(self._covariance) * precision)[:-1].reshape(self._shape).clip(1e-9)
        squares = self.coefficients**2
        of_kind = squares.sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True)
        of_kind = of_kind.clip(of_kind.max() / 100)  # so that a kind can return when it is needed
        variances = (squares + POOLING * of_kind) / (known + POOLING)
        # A variance changes gradually, since a few cases can make it collapse or explode.
        self._variances = variances.clip(self._variances / 1.5, self._variances * 2).clip(
            *VARIANCES
        )
        # A region is convex. A score that rose at both ends would join two, and describe neither.
        self._variances[SQUARES, self.coefficients[SQUARES] > 0] = VARIANCES[0]


class FailureModel:
    """A case fails if any of a few regions fails it, so separate causes are not averaged."""

    def __init__(self, kinds: int, dimensions: int) -> None:
        self._shape = (kinds, dimensions)
        self.regions = [Region(kinds, dimensions, -2.0)]
        self.failures = np.ones(1)
        """How many of the fitted failures each region explains."""
        self._ceiling = CEILINGS[1]

    def fit(self, features: np.ndarray, failed: np.ndarray, steps: int = 3) -> None:
        """Continue from the last fit, by expectation maximisation.

        `features` has a row for each case, and in it a row for each kind. Some case must fail.
        """
        # A region that explains nothing starts afresh, ready for failures that fit no other.
        is_idle = self.failures < min(0.5, self.failures.max())
        if not is_idle.any() and len(self.regions) < REGIONS:
            self.regions.append(Region(*self._shape, SPARE_LOG_ODDS))
        for rank, index in enumerate(np.flatnonzero(is_idle)):  # Equal ones would stay equal.
            self.regions[index] = Region(*self._shape, SPARE_LOG_ODDS - 4 * rank)

        design = np.column_stack([features.reshape(len(failed), -1), np.ones(len(failed))])
        for _ in range(steps):
            scores = np.array([region.scores(design) for region in self.regions]).clip(-30)
            in_any = -np.expm1(-np.logaddexp(0, scores).sum(axis=0))
            given_pass = (1 - self._ceiling) / (1 - self._ceiling * in_any)
            members = expit(scores) * np.where(failed, 1 / in_any, given_pass)
            self.failures = (members / members.sum(axis=0))[:, failed].sum(axis=1)
            lucky = (in_any * given_pass)[~failed].sum()
            self._ceiling = np.clip(failed.sum() / (failed.sum() + lucky), *CEILINGS)
            for region, labels in zip(self.regions, members, strict=True):
                region.improve(design, labels)
