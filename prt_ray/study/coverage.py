"""How widely a set of failures is spread, by the grid cells that it covers."""

import itertools

import numpy as np

CELLS_A_SIDE = (5, 15, 45)
"""Odd, so that close neighbours of the box's centre share a cell."""
MOST_PAIRS = 2000


def cells_covered(unit: np.ndarray, side: int) -> float:
    """How many cells of a `side` × `side` grid hold a point, averaged over pairs of dimensions.

    A grid over all the dimensions at once would not do: with 47 of them, even near-copies of one
    case each get a cell of their own. With one dimension, the grid is a line of `side` cells.
    """
    cells = np.clip(np.floor(unit * side), 0, side - 1).astype(int)
    pairs = np.array(list(itertools.combinations(range(unit.shape[1]), 2)) or [(0, 0)])
    chosen = np.random.default_rng(0).permutation(pairs)[:MOST_PAIRS]
    return float(np.mean([len(np.unique(cells[:, i] * side + cells[:, j])) for i, j in chosen]))
