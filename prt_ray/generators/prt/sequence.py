"""The sequence of Prior Random Testing (PRT) in the unit cube.

The first case is uniform. Each later one starts from C, all n cases so far, and fixes one dimension
a level until none is open:

1. Each open dimension offers half its widest gap over C, the distance from 0 to its lowest value,
   and the distance from its highest value to 1. The largest wins. On a tie the lower dimension
   wins, then the earlier in that list, then the lower gap.
2. With θ uniform and r = |1 − 2θ|^λ, the value is r × the interval away from that bound, or from
   the gap's midpoint: above it if θ < ½, else below.
3. C keeps the ⌈τ·|C|⌉ cases nearest to that value and all that tie with the last of them, where
   τ = (n + 1)^(−1/M) in M dimensions.

A one-sided prior counts the other bound as if a case sat on it. The space next to that bound is
then a gap like any other, even when C is one case, and is filled from its midpoint. The pretended
case is there at every level, but is not in C and does not count towards |C|.
"""

from typing import TYPE_CHECKING

import numpy as np

from prt_ray.generators.prt import compiler, plain

if TYPE_CHECKING:
    from prt_ray.generators.prt.kernel import State


def power(bases: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Return `bases ** exponents` for bases in [0, 1], with the same bits on every CPU.

    `pow` rounds differently from one maths library or instruction set to the next. Products and
    square roots do not, so this takes one factor for each binary digit of the exponent.
    """
    result = np.ones_like(bases)
    fraction, whole = np.modf(exponents)
    square = root = bases
    while whole.any():
        whole, digit = np.divmod(whole, 2)
        np.multiply(result, square, out=result, where=digit == 1)
        square = square * square
    while fraction.any():
        fraction, digit = np.modf(2 * fraction)
        root = np.sqrt(root)
        np.multiply(result, root, out=result, where=digit == 1)
    return result


class PrtSequence:
    """PRT's cases for one seed. Each dimension has a λ and a side: -1 low, 0 both, 1 high.

    Each case takes one uniform a dimension, so the sequence does not depend on how it is split
    into calls, and the random stream can skip to any case.
    """

    def __init__(
        self, seed: int | np.random.SeedSequence, lambdas: np.ndarray, sides: np.ndarray
    ) -> None:
        self._lambdas = np.array(lambdas, dtype=np.float64)
        self._sides = np.array(sides, dtype=np.int64)
        # The kernel checks no index, so nothing malformed may reach it.
        if self._lambdas.ndim != 1 or not len(lambdas) or self._sides.shape != self._lambdas.shape:
            raise ValueError("PRT needs one λ and one side for each of at least one dimension.")
        if not np.all(np.isfinite(self._lambdas) & (self._lambdas >= 1)):
            raise ValueError("Each λ must be finite and at least 1.")
        self._bits = np.random.PCG64(seed)
        self._cases = np.empty((0, len(lambdas)))  # the history, then room for more
        self._count = 0
        self._state: State | None = None

    def draw(self, count: int) -> np.ndarray:
        """Return the next `count` cases, one a row."""
        start = self._count
        if start == 0 and count > 0:
            self._cases = self._uniforms(1)
            self._count = 1
        while self._count < start + count:
            if self._count == len(self._cases):
                self._make_room()
            is_compiled = compiler.is_done()
            cases = self._cases[self._count : start + count if is_compiled else self._count + 1]
            signed = 1 - 2 * self._uniforms(len(cases))
            draws = np.copysign(power(np.abs(signed), self._lambdas), signed)
            history = self._cases[: self._count]
            if is_compiled:
                from prt_ray.generators.prt import kernel  # Importing Numba can fail.

                self._state = self._state or kernel.build_state(history, len(self._cases))
                kernel.extend(self._state, self._count, self._sides, draws, cases)
            else:
                with compiler.doing_without():
                    cases[0] = plain.next_case(history, self._sides, draws[0])
            self._count += len(cases)
        return self._cases[start : self._count].copy()

    def restore(self, history: np.ndarray) -> None:
        """Take `history` as the first cases of a fresh sequence, and continue after them."""
        cases = np.array(history, dtype=np.float64)
        if self._count:
            raise ValueError("Only a fresh sequence can be restored.")
        if cases.shape[1:] != self._lambdas.shape or not np.all((cases >= 0) & (cases <= 1)):
            raise ValueError(f"The history must be rows of {len(self._lambdas)} values in [0, 1].")
        self._cases, self._count = cases, len(cases)
        self._bits.advance(cases.size)

    def _uniforms(self, count: int) -> np.ndarray:
        return np.random.Generator(self._bits).random((count, len(self._lambdas)))

    def _make_room(self) -> None:
        """The history is then indexed afresh. Growing by a share keeps that cost small."""
        history = self._cases
        room = np.empty((len(history) // 8 + 64, len(self._lambdas)))
        self._cases = np.concatenate([history, room])
        self._state = None
