"""The sequence of Prior Random Testing in the unit cube."""

import math

import numpy as np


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
    """PRT's cases for one seed, with one λ and one side (-1 low, 0 both, 1 high) a dimension."""

    def __init__(
        self, seed: int | np.random.SeedSequence, lambdas: np.ndarray, sides: np.ndarray
    ) -> None:
        self._bits = np.random.PCG64(seed)
        self._lambdas = np.array(lambdas, dtype=np.float64)
        self._sides = np.array(sides, dtype=np.int64)
        self._history = np.empty((0, len(lambdas)))

    def draw(self, count: int) -> np.ndarray:
        """Return the next `count` cases, one a row."""
        cases = np.random.Generator(self._bits).random((count, len(self._lambdas)))
        draws = np.copysign(power(np.abs(1 - 2 * cases), self._lambdas), 1 - 2 * cases)
        start = len(self._history)
        self._history = np.concatenate([self._history, cases])
        for n in range(max(start, 1), start + count):
            self._history[n] = _next_case(self._history[:n], self._sides, draws[n - start])
        return self._history[start:].copy()

    def restore(self, history: np.ndarray) -> None:
        """Take the first cases of this sequence as given, and continue after them."""
        self._history = np.array(history, dtype=np.float64)
        self._bits.advance(self._history.size)


def _next_case(history: np.ndarray, sides: np.ndarray, draws: np.ndarray) -> np.ndarray:
    n, dimensions = history.shape
    # Just under τ, so that rounding cannot push a whole τ·|C| up to the next number.
    tau = (n + 1) ** (-1 / dimensions) * (1 - 1e-12)
    case = np.empty(dimensions)
    open_dims = np.arange(dimensions)
    near = history
    while len(open_dims):
        values = np.sort(near.T[open_dims], axis=1)
        # A one-sided prior puts a case on the other bound. Repeating an end value adds nothing.
        first = np.where(sides[open_dims] > 0, 0.0, values[:, 0])
        last = np.where(sides[open_dims] < 0, 1.0, values[:, -1])
        values = np.column_stack([first, values, last])
        gaps = np.diff(values, axis=1)
        intervals = np.column_stack([gaps.max(axis=1) / 2, first, 1 - last])
        row, kind = divmod(intervals.argmax(), 3)
        dim, interval = open_dims[row], intervals[row, kind]
        if kind == 0:
            case[dim] = values[row, gaps[row].argmax()] + interval + draws[dim] * interval
        elif kind == 1:
            case[dim] = abs(draws[dim]) * interval
        else:
            case[dim] = 1 - abs(draws[dim]) * interval
        case[dim] = min(case[dim], 1.0)
        distances = np.abs(near[:, dim] - case[dim])
        near = near[distances <= np.sort(distances)[math.ceil(tau * len(near)) - 1]]
        open_dims = np.delete(open_dims, row)
    return case
