"""An order of a grid's cells in which every stretch is spread evenly, and no cell comes twice.

A cell is computed from its number alone, so nothing is remembered and each costs the same. An
axis's size is split into primes, which gives it one digit for each. The digits of one prime p run
through all their combinations with a period that is a power of p. The periods of different primes
share no factor, so together they meet every cell once (the Chinese remainder theorem).
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

import numpy as np


class Grid:
    """The cells of a grid with `sizes` positions along its axes. After the last, they repeat."""

    def __init__(self, sizes: list[int], random: np.random.Generator) -> None:
        self._axes = len(sizes)
        # For each prime, the axis that each of its digits belongs to, and its weight there.
        owners: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for axis in random.permutation(len(sizes)).tolist():
            weight = 1
            for prime in prime_factors(sizes[axis]):
                owners[prime].append((axis, weight))
                weight *= prime
        self._parts = [
            (_Digits(prime, len(pairs), random), np.array(pairs).T)
            for prime, pairs in owners.items()
        ]

    def at(self, numbers: np.ndarray) -> np.ndarray:
        """For each of `numbers`, a row with the cell's position along each axis."""
        cells = np.zeros((len(numbers), self._axes), int)
        for digits, (axes, weights) in self._parts:
            np.add.at(cells.T, axes, (digits.at(numbers) * weights).T)
        return cells


class _Digits:
    """Every combination of `count` digits in a prime `base`, in blocks.

    A block is an orthogonal array. Each digit takes every value once in `base` steps, and any two
    digits take every pair of values equally often in a block. In base 2 any three do.
    """

    def __init__(self, base: int, count: int, random: np.random.Generator) -> None:
        self._base = base
        powers = [1]
        while powers[-1] < count:
            powers.append(powers[-1] * base)
        self._powers = np.array(powers)
        # Digit d is a weighted sum of the digits of the position in the block. Its weights are a 1
        # and then the digits of d, so no two digits have the same.
        labels = self._split(np.arange(count))[:, :-1]
        self._weights = np.column_stack([np.ones(count, int), labels]).T
        # In their natural order, many digits would be tied until late in the block.
        rounds = random.permutation(powers[-1])
        self._positions = (rounds[:, None] * base + np.arange(base)).ravel()
        self._start = random.integers(base, size=count)
        # Digit 0 and those at the powers of the base tell the position. The others tell the block.
        self._shifted = np.setdiff1d(np.arange(count), [0, *powers])
        self._blocks = base ** len(self._shifted)
        # A stride that the base does not divide visits every block.
        stride = [random.integers(1, base), *random.integers(base, size=count)]
        self._stride = sum(int(digit) * base**place for place, digit in enumerate(stride))
        self._start_of = lru_cache(maxsize=1)(self._block_start)

    def at(self, numbers: np.ndarray) -> np.ndarray:
        blocks, turns = np.divmod(numbers, len(self._positions))
        starts = np.array([self._start_of(block) for block in blocks.tolist()])
        return (starts + self._split(self._positions[turns]) @ self._weights) % self._base

    def _block_start(self, block: int) -> np.ndarray:
        """The block's first combination.

        Some sets of four digits are tied within a block. The digits of a square look random, so
        those are tied another way in the next. A multiple of the base keeps all shifts different.
        """
        start, strides = self._start.copy(), block * self._stride
        shift = (strides + self._base * strides**2) % self._blocks
        for digit in self._shifted:
            shift, step = divmod(shift, self._base)
            start[digit] += step
        return start

    def _split(self, numbers: np.ndarray) -> np.ndarray:
        """The digits of each number, the lowest first."""
        return numbers[:, None] // self._powers % self._base


def prime_factors(number: int) -> Iterator[int]:
    """The primes whose product is `number`, the least first."""
    for divisor in range(2, math.isqrt(number) + 1):
        while number % divisor == 0:
            yield divisor
            number //= divisor
    if number > 1:
        yield number
