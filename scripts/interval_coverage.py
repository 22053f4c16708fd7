"""Measure how often a study's 95% interval holds the true mean cost.

    python scripts/interval_coverage.py [FIRST_FAILURE.csv]

The optional file has the columns subject, generator and cases_to_first_failure. The repeats of each
generator on each subject are then resampled, and their own mean is the truth.
"""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

from prt_ray.analysis.statistics import LEAST_FOR_INTERVAL, Costs

STUDIES = 1000
DISTRIBUTIONS = {
    "geometric, p = 0.01": stats.geom(0.01),
    "Weibull, shape 0.7": stats.weibull_min(0.7),
    "Weibull, shape 0.5": stats.weibull_min(0.5),
    "log-normal, sigma 1": stats.lognorm(1),
    "log-normal, sigma 1.5": stats.lognorm(1.5),
}


def coverage(draw: Callable[..., np.ndarray], mean: float, repeats: int) -> float:
    samples = draw(size=(STUDIES, repeats)).astype(float)
    low, high = np.array([Costs(row, np.zeros(repeats, bool)).interval for row in samples]).T
    return float(np.mean((low <= mean) & (mean <= high)))


def main() -> None:
    rng = np.random.default_rng(1)
    for name, distribution in DISTRIBUTIONS.items():
        distribution.random_state = rng
        for repeats in (LEAST_FOR_INTERVAL, 20):
            share = coverage(distribution.rvs, distribution.mean(), repeats)
            print(f"{name}, {repeats} repeats: {share:.1%}")
    for path in sys.argv[1:]:
        shares = []
        for _, rows in pd.read_csv(path).groupby(["subject", "generator"]):
            costs = rows["cases_to_first_failure"].to_numpy()
            shares.append(coverage(lambda size, c=costs: rng.choice(c, size), costs.mean(), 20))
        print(
            f"{path}, 20 repeats: {np.mean(shares):.1%} over its {len(shares)} distributions, "
            f"from {min(shares):.1%} to {max(shares):.1%}"
        )


if __name__ == "__main__":
    main()
