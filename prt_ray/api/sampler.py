"""Prior Random Testing alone."""

from collections.abc import Mapping

import numpy as np

from prt_ray.api.arguments import plain
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Dimension, Domain, Prior
from prt_ray.generators import sources


class PrtSampler:
    """Prior Random Testing alone, with neither Ray nor a simulator.

    The arguments decide the whole sequence, however it is split into calls of `sample`.

    Args:
        domain: named dimensions, or a number of them for the unit cube.
        prior, lam: as in `Real`, for all dimensions at once.

    Example:
        sampler = PrtSampler({"mass": Real(1, 2, prior="high"), "gear": Integer(1, 5)}, seed=1)
        cases = sampler.sample(100)  # of shape (100, 2)
    """

    def __init__(
        self,
        domain: int | Mapping[str, Dimension],
        *,
        seed: int = 0,
        prior: Prior = None,
        lam: float | None = None,
    ) -> None:
        campaign = Campaign.parse(plain({"seed": seed, "prior": prior, "lambda": lam}))
        box = Domain.unit_cube(domain) if isinstance(domain, int | np.integer) else Domain(domain)
        self._domain = campaign.adjusted(box)
        self._source = sources.generated(campaign, self._domain, None, sources.History())

    def sample(self, count: int) -> np.ndarray:
        """The next `count` cases, one a row, as `launch` would play them."""
        cases = self._source.take(count) if count > 0 else []
        return np.array([case.values for case in cases]).reshape(-1, len(self._domain))
