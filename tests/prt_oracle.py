"""The whole sequence of PRT without its kernel: the reference for results."""

import numpy as np

from prt_ray.generators.prt.plain import next_case
from prt_ray.generators.prt.sequence import power


def oracle(seed, lambdas, sides, count):
    """Return the first `count` cases of the sequence."""
    sides = np.asarray(sides)
    cases = np.random.Generator(np.random.PCG64(seed)).random((count, len(lambdas)))
    # The size of 1 - 2θ gives r, and its sign the side of a gap's midpoint.
    draws = np.copysign(power(np.abs(1 - 2 * cases), np.asarray(lambdas, float)), 1 - 2 * cases)
    for n in range(1, count):
        cases[n] = next_case(cases[:n], sides, draws[n])
    return cases
