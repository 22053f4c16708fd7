"""Whether a network wants a batch axis, found by calling it with one and without.

Both calls may run and give other outputs, as when a softmax or a slice works on the first axis.
"""

import logging
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

log = logging.getLogger(__name__)

Play = Callable[[list[Any]], np.ndarray]
"""Gives a row of outputs for each observation, starting from a fresh memory."""

_ROUNDING = 1e-3
"""As a share of the largest output. Half precision gets more."""
# A slice of the first axis shows only in a batch that is longer than the slice.
_LONG_BATCH = 1025
_MOST_BATCH_VALUES = 2**20


class _Reads(IntEnum):
    NOTHING = 0
    """As when a softmax runs over a batch of one."""
    FIRST_ENTRY = 1
    """As when `x[0]` is meant to take the batch axis off."""
    MORE = 2


class Choice(NamedTuple):
    has_axis: bool
    is_certain: bool = True


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of outputs differ by no more than rounding."""
    if first.shape != second.shape:
        return False
    if first.dtype.kind != "f":
        return np.array_equal(first, second)
    share = max(_ROUNDING, np.finfo(first.dtype).eps ** 0.5)
    largest = np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=share * largest, equal_nan=True)


def choose(batched: Play, bare: Play, observations: list[Any], traced_rank: int | None) -> Choice:
    """The right one of two calls that disagree.

    `traced_rank` counts the axes of the example that the network was traced on, if that is known.
    """
    with_axis, without = (_reading(play, observations) for play in (batched, bare))
    if traced_rank is not None and _Reads.NOTHING not in (with_axis, without):
        return Choice(traced_rank > np.ndim(observations[0]))
    if with_axis != without:
        return Choice(with_axis > without)
    # A network for batches treats each row alone. One that mixes them was most likely made for a
    # bare observation, and one that takes no longer batch may have been made for either.
    keeps = _keeps_rows_apart(batched, bare, observations)
    return Choice(has_axis=keeps is not False, is_certain=keeps is True)


def _reading(play: Play, observations: list[Any]) -> _Reads:
    """How much of an observation the output depends on."""
    outputs, others = play(observations), observations[::-1]
    if np.array_equal(outputs, play(others), equal_nan=True):
        return _Reads.NOTHING
    if np.ndim(observations[0]) == 0:  # A number or a Dict has no first entry.
        return _Reads.MORE
    pairs = zip(observations, others, strict=True)
    spliced = [np.concatenate([own[:1], other[1:]]) for own, other in pairs]
    is_same = np.array_equal(outputs, play(spliced), equal_nan=True)
    return _Reads.FIRST_ENTRY if is_same else _Reads.MORE


def _keeps_rows_apart(batched: Play, bare: Play, observations: list[Any]) -> bool | None:
    """Whether each row of a long batch gets its own output. None if it takes no such batch."""
    try:
        size = np.stack(observations[:1]).size
        length = min(_LONG_BATCH, max(_MOST_BATCH_VALUES // size, 2))
        alone = np.concatenate([batched([observation]) for observation in observations])
        rows = np.arange(length) % len(observations)
        together = bare([np.stack(observations)[rows]]).reshape(length, alone.shape[1])
    except Exception as error:
        log.debug("The network takes no long batch: %r", error)
        return None
    return agree(alone[rows], together)
