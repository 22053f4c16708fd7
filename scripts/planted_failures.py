"""Measure what the first failure costs under `corners`, against `prt`, on planted failures.

    python scripts/planted_failures.py [REPEATS [FIRST_SEED]]

A verdict is a formula, which each repeat places anew. Both generators get the repeat's seed, so the
ratio is of pairs. Nothing is simulated, and Ray is not used.
"""

import hashlib
import sys
from collections.abc import Callable

import numpy as np

from prt_ray.analysis.statistics import Costs
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators import sources
from prt_ray.generators.prt import compiler

BUDGET, BATCH = 20_000, 32

Fails = Callable[[np.ndarray], bool]
Planter = Callable[[np.random.Generator, int], Fails]


def ball(deciding: int, radius: float) -> Planter:
    """Failures in a ball over `deciding` dimensions, which touches no bound."""

    def plant(random: np.random.Generator, dimensions: int) -> Fails:
        axes = random.permutation(dimensions)[:deciding]
        centre = random.uniform(radius, 1 - radius, deciding)
        return lambda x: bool(np.linalg.norm(x[axes] - centre) < radius)

    return plant


def scattered(random: np.random.Generator, dimensions: int) -> Fails:
    """One case in 200 fails, wherever it lies."""
    salt = random.bytes(8)
    return lambda x: int(hashlib.sha256(salt + x.tobytes()).hexdigest(), 16) % 200 == 0


def edge(random: np.random.Generator, dimensions: int) -> Fails:
    """Failures where four dimensions are all in the outer fifth of their range, on one side."""
    axes, bounds = random.permutation(dimensions)[:4], random.integers(2, size=4)
    return lambda x: bool((abs(x[axes] - bounds) < 0.2).all())


SHAPES: dict[str, tuple[int, Planter]] = {
    "an interior disc, 2": (2, ball(2, 0.04)),
    "an interior ball, 4": (4, ball(4, 0.18)),
    "an interior ball in 3 of 12": (12, ball(3, 0.12)),
    "an interior ball in 3 of 47": (47, ball(3, 0.12)),
    "scattered, 4": (4, scattered),
    "scattered, 47": (47, scattered),
    "an edge in 4 of 47": (47, edge),
}


def cost(generator: str, dimensions: int, plant: Planter, seed: int) -> float:
    """The cases up to the first failure, or infinity if the budget holds none."""
    fails = plant(np.random.default_rng([seed, 99]), dimensions)
    campaign = Campaign(generator=generator, seed=seed)
    source = sources.generated(campaign, Domain.unit_cube(dimensions), None, sources.History())
    while source.next_id < BUDGET:
        for case in source.take(BATCH):
            if fails(np.array(case.values)):
                return case.case_id + 1
    return np.inf


def in_words(costs: Costs) -> str:
    if not costs.interval:
        return f"over {costs.mean_at_least:.0f}" if costs.mean is None else f"{costs.mean:.0f}"
    return "{:.0f} ({:.0f}–{:.0f})".format(costs.mean, *costs.interval)


def main() -> None:
    repeats = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    first_seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    compiler.load()
    print("| failures, and dimensions | `prt` | `corners` | ratio |")
    for name, (dimensions, plant) in SHAPES.items():
        both = []
        for generator in ("prt", "corners"):
            seeds = range(first_seed, first_seed + repeats)
            found = np.array([cost(generator, dimensions, plant, seed) for seed in seeds])
            both.append(Costs(found.clip(max=BUDGET), np.isinf(found)))
        ratio = both[1].mean_at_least / both[0].mean_at_least
        print(f"| {name} | {' | '.join(map(in_words, both))} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
