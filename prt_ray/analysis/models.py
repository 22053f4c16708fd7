"""Two models of the verdicts, each scored by its description length.

That is the number of nats needed to write the model down, and then the verdicts with its help. It
rests on the verdicts given the cases, so it holds however a generator chose the cases. A tree suits
failures in boxes, and a logistic model suits slanted, round or blurred edges.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

PATIENCE = 2
"""How many splits in a row may cost more than they save, since a later one may repay them."""
RIDGE = 1e-4
"""Keeps the coefficients finite where an edge is sharp."""

Columns = frozenset[int]


class Fit(NamedTuple):
    length: float
    columns: Columns
    """The dimensions that the model uses."""


class Tree:
    """Decision trees for `failed`, given the cases `unit` in the unit cube."""

    def __init__(self, unit: np.ndarray, failed: np.ndarray) -> None:
        self._values, self._failed = np.ascontiguousarray(unit.T), failed
        self._order = np.argsort(self._values, axis=1, kind="stable")
        counts = np.arange(len(failed) + 1)
        self._half = special.gammaln(counts + 0.5) - special.gammaln(0.5)
        self._whole = special.gammaln(counts + 1)

    def fit(self, allowed: Columns) -> Fit:
        columns = np.array(sorted(allowed), int)
        length, used = self._grow(self._order[columns], columns, self._failed, PATIENCE)
        fit = Fit(length + len(used) * math.log(len(self._values)), used)
        # Among fewer dimensions a split is cheaper to name, so a finer tree may pay.
        return min(fit, self.fit(used)) if used and used != allowed else fit

    def _leaf(self, cases: np.ndarray | int, failures: np.ndarray | int) -> np.ndarray:
        """The Krichevsky–Trofimov code length of that many verdicts."""
        return self._whole[cases] - self._half[failures] - self._half[cases - failures]

    def _grow(
        self, order: np.ndarray, columns: np.ndarray, failed: np.ndarray, patience: int
    ) -> Fit:
        """`order` lists a node's cases once for each column, sorted by it. `failed` is theirs."""
        cases, failures = len(failed), int(failed.sum())
        leaf = Fit(float(self._leaf(cases, failures)), frozenset())
        if not len(columns) or failures in (0, cases):
            return leaf
        values = self._values[columns[:, None], order]
        can_cut = values[:, 1:] > values[:, :-1]
        below, sizes = self._failed[order].cumsum(axis=1)[:, :-1], np.arange(1, cases)
        lengths = self._leaf(sizes, below) + self._leaf(cases - sizes, failures - below)
        lengths[~can_cut] = np.inf
        lengths += np.log(can_cut.sum(axis=1, keepdims=True).clip(1))
        row, cut = divmod(int(lengths.argmin()), cases - 1)
        if not can_cut[row, cut]:
            return leaf

        # The more cuts would serve about as well, the less exactly this one need be named.
        like_cuts = np.exp(lengths[row, cut] - lengths[row]).sum()
        naming = math.log(4 * len(columns) / like_cuts)
        patience = PATIENCE if lengths[row, cut] + naming < leaf.length else patience - 1
        length, used = naming + math.log(can_cut[row].sum()), frozenset({int(columns[row])})
        if patience < 0 or length >= leaf.length:
            return leaf
        is_below = self._values[columns[row]][order] <= values[row, cut]
        for side in (is_below, ~is_below):
            part = order[side].reshape(len(columns), -1)
            child = self._grow(part, columns, self._failed[part[0]], patience)
            length, used = length + child.length, used | child.columns
        return Fit(length, used) if length < leaf.length else leaf


class Logistic:
    """Logistic models for `failed`, with a linear and a square term for each dimension used."""

    def __init__(self, unit: np.ndarray, failed: np.ndarray) -> None:
        centred = 2 * unit - 1
        self._terms, self._failed = np.stack([centred, centred**2], axis=2), failed
        # Half the logarithm of the sample's size for each term, as in BIC. The rarer verdict
        # decides how much the sample tells.
        self._term_length = math.log(min(failed.sum(), (~failed).sum()) + 1) / 2
        self._column_length = math.log(unit.shape[1]) + 2 * self._term_length
        self._constant_length = math.log(len(failed) * math.pi / 2) / 2

    def fit(self, allowed: Columns, start: Columns = frozenset()) -> Fit:
        """Add dimensions to `start`, the most promising first, while they shorten the length."""
        chosen, best = sorted(start), Fit(math.inf, start)
        weights = np.zeros(1 + 2 * len(chosen))
        while True:
            terms = self._terms[:, chosen].reshape(len(self._failed), -1)
            design = np.column_stack([np.ones(len(terms)), terms])
            weights, loss = self._maximise(design, weights)
            length = loss + self._constant_length + len(chosen) * self._column_length
            if length >= best.length:
                return best
            best = Fit(length, frozenset(chosen))
            if not (others := sorted(allowed - best.columns)) or loss < self._column_length:
                return best
            chosen.append(others[int(self._scores(design, weights, others).argmax())])
            weights = np.append(weights, [0, 0])

    def _maximise(self, design: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """Newton's method, with steps halved until they help."""

        def loss_of(weights: np.ndarray) -> float:
            odds = design @ weights
            misfit = np.logaddexp(0, np.where(self._failed, -odds, odds)).sum()
            return float(misfit + RIDGE * weights @ weights / 2)

        loss, gain = loss_of(weights), math.inf
        while gain > 0.01:
            chance = special.expit(design @ weights)
            slope = design.T @ (self._failed - chance) - RIDGE * weights
            step = np.linalg.solve(_curvature(design, chance), slope)
            while (lower := loss_of(weights + step)) > loss + 1e-9:
                step /= 2
            weights, loss, gain = weights + step, lower, loss - lower
        return weights, loss

    def _scores(self, design: np.ndarray, weights: np.ndarray, others: list[int]) -> np.ndarray:
        """For each of `others`, the score statistics of its two terms, summed."""
        chance = special.expit(design @ weights)
        terms = self._terms[:, others].reshape(len(design), -1)
        weighted = terms * (chance * (1 - chance))[:, None]
        shared = design.T @ weighted
        explained = shared * np.linalg.solve(_curvature(design, chance), shared)
        variance = np.einsum("ij,ij->j", terms, weighted) - explained.sum(axis=0)
        scores = ((self._failed - chance) @ terms) ** 2 / (variance.clip(0) + RIDGE)
        return scores.reshape(-1, 2).sum(axis=1)


def _curvature(design: np.ndarray, chance: np.ndarray) -> np.ndarray:
    return (design.T * (chance * (1 - chance))) @ design + RIDGE * np.eye(design.shape[1])


def evidence(unit: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """For each dimension, by how many nats the shortest description grows when it is left out.

    A dimension that only accompanies those that decide the verdict gets about 0, since the
    description can do without it.
    """
    tree, logistic = Tree(unit, failed), Logistic(unit, failed)
    every = frozenset(range(unit.shape[1]))
    fits = [free_tree := tree.fit(every), logistic.fit(every), tree.fit(frozenset())]
    challenged = set()
    while (best := min(fits)).columns not in challenged:
        challenged.add(best.columns)
        for column in sorted(best.columns):
            rest = best.columns - {column}
            fits += [tree.fit(rest), logistic.fit(every - {column}, rest)]
            if column in free_tree.columns:
                fits.append(tree.fit(every - {column}))
            if min(fits) < best:
                break
    lacking = [
        min(fit.length for fit in fits if column not in fit.columns) for column in sorted(every)
    ]
    return np.array(lacking) - best.length
