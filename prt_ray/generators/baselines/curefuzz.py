"""CureFuzz (He et al., ICSE 2024): fuzzing led by curiosity about the states."""

import math
from typing import TYPE_CHECKING

import numpy as np

from prt_ray.generators.baselines.fuzzer import CorpusEntry, Evaluation, Fuzzer
from prt_ray.generators.baselines.network import Network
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

ALPHA, BETA, GAMMA = 5.0, 0.01, 1.0
NOVEL_ABOVE = 10.0
LARGEST_EXPONENT = 100.0
WIDTH, RATE = 64, 1e-4


def visited_states(subject: "Subject", episode: "Episode") -> np.ndarray:
    """States from all through the episode, ending with its final one."""
    steps = sample_steps(episode.steps + 1, state_width(episode.observations))
    return pack(states_at(episode.observations, steps), episode.steps)


class Curiosity:
    """Random network distillation: a predictor learns the outputs of a fixed random network."""

    def __init__(self, state_width: int, random: np.random.Generator) -> None:
        self.state_width = state_width
        self._target = Network([state_width, WIDTH, WIDTH], random, deviation=1.0)
        self._predictor = Network([state_width, WIDTH, WIDTH], random)

    def visit(self, states: np.ndarray) -> float:
        """Return the predictor's error on `states`, and train it on them."""
        return self._predictor.train(states, self._target(states), RATE)


class CureFuzz(Fuzzer):
    """Favours cases with a low return, unfamiliar states, or an ending that a mutation moves."""

    summarise = staticmethod(visited_states)
    _curiosity: Curiosity | None = None

    def evaluate(self, entry: CorpusEntry, neighbour: CorpusEntry) -> Evaluation:
        own, other = unpack(entry.summary)[0], unpack(neighbour.summary)[0]
        self._curiosity = self._curiosity or Curiosity(own.shape[1], self._random)
        own, other = (to_width(states, self._curiosity.state_width) for states in (own, other))
        curiosity = self._curiosity.visit(own)
        distance = math.dist(own[-1].tolist(), other[-1].tolist())
        score = math.exp(min(BETA * curiosity, LARGEST_EXPONENT)) + GAMMA * distance
        return Evaluation(score, max(curiosity, distance) > NOVEL_ABOVE)

    def energies(self, scores: np.ndarray, returns: np.ndarray) -> np.ndarray:
        normalised = (returns - returns.min()) / (np.ptp(returns) or 1.0)
        return np.exp(-ALPHA * normalised) + scores
