"""Observations of any space as rows of numbers, and tables of those as flat summaries."""

from collections.abc import Mapping
from typing import Any

import numpy as np

WIDEST = 512
"""A wider state, such as an image, is averaged down to this."""
LARGEST = 1e6
"""Readings are clipped to this, since they can be infinite and the models square them."""
SUMMARY_NUMBERS = 512
FEWEST_ROWS, MOST_ROWS = 4, 32


def sample_steps(length: int, row_width: int) -> np.ndarray:
    """Evenly spaced steps from 0 to `length` − 1, both included: as many as a summary holds."""
    rows = min(max(SUMMARY_NUMBERS // row_width, FEWEST_ROWS), MOST_ROWS, length)
    return np.arange(rows) * (length - 1) // max(rows - 1, 1)


def state_width(observations: Any) -> int:
    return min(max(len(_flattened(observations[0])), 1), WIDEST)


def states_at(observations: Any, steps: np.ndarray) -> np.ndarray:
    """A row for each of `steps`, as wide as the first observation's."""
    if isinstance(observations, np.ndarray) and observations.dtype.kind in "biuf":
        states = _pooled(_finite(observations[steps].reshape(len(steps), -1)))
        return to_width(states, max(states.shape[1], 1))
    width = state_width(observations)
    rows = (_pooled(_finite(_flattened(observations[step]))) for step in steps)
    return np.stack([to_width(row, width) for row in rows])


def to_width(states: np.ndarray, width: int) -> np.ndarray:
    """`states`, cut or padded with zeros, since texts, sequences and graphs vary in length."""
    if (missing := width - states.shape[-1]) <= 0:
        return states[..., :width]
    return np.concatenate([states, np.zeros((*states.shape[:-1], missing), states.dtype)], -1)


def pack(states: np.ndarray, steps: int) -> np.ndarray:
    """A summary of states from an episode of `steps` steps."""
    return np.concatenate([[steps, states.shape[-1]], states.ravel()], dtype=np.float32)


def unpack(summary: np.ndarray) -> tuple[np.ndarray, int]:
    """The states and the episode's length that `pack` was given."""
    return summary[2:].reshape(-1, int(summary[1])), int(summary[0])


def _flattened(value: Any) -> np.ndarray:
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list | tuple):
        return np.concatenate([np.empty(0), *map(_flattened, value)])
    if isinstance(value, str):
        return np.array([ord(letter) for letter in value], float)
    array = np.asarray(value)
    if array.dtype.kind in "biuf":
        return array.ravel()
    return _flattened(array.tolist()) if array.ndim else np.empty(0)


def _finite(states: np.ndarray) -> np.ndarray:
    states = np.clip(states.astype(float), -LARGEST, LARGEST)
    return np.where(np.isnan(states), 0.0, states)


def _pooled(states: np.ndarray) -> np.ndarray:
    width = states.shape[-1]
    if width <= WIDEST:
        return states
    bounds = np.arange(WIDEST + 1) * width // WIDEST
    return np.add.reduceat(states, bounds[:-1], axis=-1) / np.diff(bounds)
