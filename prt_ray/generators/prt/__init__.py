"""Prior Random Testing: the sequence, with the domain's priors and the campaign's blocks."""

import numpy as np

from prt_ray import limits
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import PRIORS, Dimension, Domain
from prt_ray.generators.base import Sampler
from prt_ray.generators.prt.sequence import PrtSequence

DEFAULT_LAMBDA = 20.0
_SIDES: dict[object, int] = {"low": -1, "high": 1}


class Prt(Sampler):
    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        dimensions = list(domain.dimensions.values())
        self._lambdas = np.array([d.lam or DEFAULT_LAMBDA for d in dimensions], dtype=float)
        self._sides = np.array([_SIDES.get(d.prior, 0) for d in dimensions])
        self._favoured = np.array([_favoured_point(d) for d in dimensions])
        # Loads the compiled kernel now, so that it is no case's cost.
        PrtSequence(0, np.ones(1), np.zeros(1)).draw(2)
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
        """Turn each dimension, as on a dial, until both bounds lie on its favoured point."""
        turned = self._favoured - points
        turned += turned < 0
        return np.where(np.isnan(self._favoured), points, turned)

    def _new_sequence(self) -> PrtSequence:
        block = self._drawn // self._block
        seed = np.random.SeedSequence(self._seed, spawn_key=(block,) if block else ())
        return PrtSequence(seed, self._lambdas, self._sides)


def _favoured_point(dimension: Dimension) -> float:
    """In unit terms; NaN if the prior favours bounds."""
    if dimension.prior == "middle":
        return 0.5
    if dimension.prior is None or dimension.prior in PRIORS:
        return np.nan
    return float(dimension.to_unit(np.array(dimension.encode(dimension.prior))).clip(0, 1))
