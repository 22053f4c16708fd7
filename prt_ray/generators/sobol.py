"""A scrambled Sobol sequence: an even spread with no preference."""

import warnings

import numpy as np
from scipy.stats import qmc

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators.base import Sampler


class Sobol(Sampler):
    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        self._engine = qmc.Sobol(len(domain), bits=32, rng=campaign.seed)

    def draw(self, count: int) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # that the count is no power of two
            return self._engine.random(count)

    def restore(self, history: np.ndarray) -> None:
        if len(history):
            self._engine.fast_forward(len(history))
