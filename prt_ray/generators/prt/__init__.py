"""Prior Random Testing: the sequence, with the domain's priors and the campaign's blocks."""

import numpy as np

from prt_ray import limits
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators.base import Sampler
from prt_ray.generators.prt import compiler
from prt_ray.generators.prt.priors import preference
from prt_ray.generators.prt.sequence import PrtSequence

DEFAULT_LAMBDA = 20.0


class Prt(Sampler):
    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        dimensions = list(domain.dimensions.values())
        self._lambdas = np.array([d.lam or DEFAULT_LAMBDA for d in dimensions], dtype=float)
        preferences = [preference(dimension, campaign) for dimension in dimensions]
        self._sides = np.array([side for side, _ in preferences])
        self._favoured = np.array([point for _, point in preferences])
        compiler.is_done()  # Loads the kernel now, so that no case is charged for that.
        self._seed = campaign.seed
        self._block = campaign.block or limits.CASES**2
        self._drawn = 0
        self._sequence = self._new_sequence()

    def draw(self, count: int) -> np.ndarray:
        parts = [np.empty((0, len(self._lambdas)))]
        end = self._drawn + count
        while self._drawn < end:
            room = self._block - self._drawn % self._block
            parts.append(self._sequence.draw(min(room, end - self._drawn)))
            self._drawn += len(parts[-1])
            if self._drawn % self._block == 0:
                self._sequence = self._new_sequence()
        return np.concatenate(parts)

    def restore(self, history: np.ndarray) -> None:
        self._drawn = len(history)
        self._sequence = self._new_sequence()
        if in_block := self._drawn % self._block:
            self._sequence.restore(history[-in_block:])

    def place(self, points: np.ndarray) -> np.ndarray:
        """Shift each dimension, wrapping round, so that both bounds land on its favoured point."""
        shifted = self._favoured - points
        shifted += shifted < 0
        return np.where(np.isnan(self._favoured), points, shifted)

    def _new_sequence(self) -> PrtSequence:
        block = self._drawn // self._block
        seed = np.random.SeedSequence(self._seed, spawn_key=(block,) if block else ())
        return PrtSequence(seed, self._lambdas, self._sides)
