"""Random testing: independent uniform cases."""

from collections.abc import Sized

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.generators.base import Sampler


class Uniform(Sampler):
    def __init__(self, domain: Sized, campaign: Campaign) -> None:
        self._bits = np.random.PCG64(campaign.seed)
        self._dimensions = len(domain)

    def draw(self, count: int) -> np.ndarray:
        return np.random.Generator(self._bits).random((count, self._dimensions))

    def restore(self, history: np.ndarray) -> None:
        self._bits.advance(history.size)
