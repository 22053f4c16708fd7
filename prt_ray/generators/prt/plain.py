"""PRT in plain NumPy, sorting at each level. It defines the cases that the kernel must give."""

import math

import numpy as np


def next_case(history: np.ndarray, sides: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """`draws` holds r for each dimension, with the sign of its side of a gap's midpoint."""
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
