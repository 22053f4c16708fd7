"""MDPFuzz (Pang et al., ISSTA 2022): fuzzing led by sensitivity and by fresh state sequences."""

import logging
import math
from typing import TYPE_CHECKING

import numpy as np

from prt_ray.generators.baselines.fuzzer import CorpusEntry, Evaluation, Fuzzer
from prt_ray.generators.baselines.mixture import Mixture
from prt_ray.generators.baselines.states import (
    pack,
    sample_steps,
    state_width,
    states_at,
    to_width,
    unpack,
)

if TYPE_CHECKING:
    from prt_ray.subjects.base import Episode, Subject

log = logging.getLogger(__name__)

FRESH_BELOW = 0.01
WIDEST_FRESH_STATE = 32
"""Freshness is off for wider states, since its cost grows with the cube of the width."""
LEAST_SENSITIVITY = 1e-6
"""Added to every energy, so that entries are picked evenly where all returns are equal."""


def transitions(subject: "Subject", episode: "Episode") -> np.ndarray:
    """States from all through the episode, each followed by its successor; none if too wide."""
    width = state_width(episode.observations)
    if width > WIDEST_FRESH_STATE:
        return np.empty(0, np.float32)
    steps = sample_steps(episode.steps, 2 * width)[:, None] + [0, 1]
    return pack(states_at(episode.observations, steps.ravel()), episode.steps)


class Freshness:
    """The density of a state sequence, as a Markov chain: p(s₀) × ∏ p(s, s′) / p(s)."""

    def __init__(self, summary: np.ndarray) -> None:
        self._width = unpack(summary)[0].shape[1]
        states, pairs, _ = self._read(summary)
        self._states, self._pairs = Mixture(states), Mixture(pairs)

    def visit(self, summary: np.ndarray) -> bool:
        """Whether the sequence is fresh. The mixtures learn those that are."""
        states, pairs, steps = self._read(summary)
        of_states = self._states.log_density(states)
        # Capped at 1, or the many ordinary steps would outweigh any strange one.
        of_steps = np.minimum(self._pairs.log_density(pairs) - of_states, 0)
        if of_states[0] + steps * of_steps.mean() >= math.log(FRESH_BELOW):
            return False
        self._states.update(states)
        self._pairs.update(pairs)
        return True

    def _read(self, summary: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        rows, steps = unpack(summary)
        rows = to_width(rows, self._width).astype(float)
        return rows[::2], rows.reshape(-1, 2 * self._width), steps


class MdpFuzz(Fuzzer):
    """Favours cases whose return changes most under mutation, and keeps fresh state sequences."""

    summarise = staticmethod(transitions)
    _freshness: Freshness | None = None

    def evaluate(self, entry: CorpusEntry, neighbour: CorpusEntry) -> Evaluation:
        sensitivity = abs(entry.episode_return - neighbour.episode_return)
        if not len(entry.summary):
            if not self._corpus:
                log.info("States are wider than %d, so freshness is off.", WIDEST_FRESH_STATE)
            return Evaluation(sensitivity, is_novel=False)
        self._freshness = self._freshness or Freshness(entry.summary)
        return Evaluation(sensitivity, self._freshness.visit(entry.summary))

    def energies(self, scores: np.ndarray, returns: np.ndarray) -> np.ndarray:
        return scores + LEAST_SENSITIVITY
