"""Copies of a failing case, moved a little, which tell a failing region from an isolated point."""

import numpy as np

from prt_ray.domain import Domain, Integer, Real

NUDGES = 16
NUDGE = 1e-3
"""As a share of each dimension's range."""


def nudged_dimensions(domain: Domain) -> np.ndarray:
    """Which dimensions a nudge moves: the continuous ones, or else the whole-numbered ones.

    A step of one is no small move beside a thousandth of a range, so the two are never mixed.
    Choices and seeds have no neighbours.
    """
    kinds = [type(dimension) for dimension in domain.dimensions.values()]
    wanted = Real if Real in kinds else Integer
    return np.array([kind is wanted for kind in kinds])


def nudged(case: np.ndarray, domain: Domain, seed: int) -> list[np.ndarray]:
    """Up to NUDGES cases near `case`, all inside the domain and the same for the same seed."""
    moves, rng = nudged_dimensions(domain), np.random.default_rng(seed)
    dimensions = list(domain.dimensions.values())
    if any(type(dimension) is Real for dimension in dimensions):
        noise = rng.uniform(-NUDGE, NUDGE, (NUDGES, len(case)))
        # Reflected at the bounds: clipping would turn a corner's copies into the corner itself.
        unit = 1 - abs(1 - abs(domain.to_unit(case) + noise))
        return list(np.where(moves, domain.from_unit(unit), case))

    neighbours = []
    for index, dimension in enumerate(dimensions):
        if type(dimension) is Integer:
            reach = max(1, int(NUDGE * (dimension.high - dimension.low)))
            for size in np.unique(np.linspace(1, reach, NUDGES // 2).round()):
                values = (case[index] - size, case[index] + size)
                neighbours += [(index, v) for v in values if dimension.low <= v <= dimension.high]
    chosen = [neighbours[i] for i in rng.permutation(len(neighbours))[:NUDGES]]
    return [np.where(np.arange(len(case)) == index, value, case) for index, value in chosen]
