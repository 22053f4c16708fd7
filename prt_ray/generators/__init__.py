"""The methods that propose cases, one a file."""

import importlib
from typing import NamedTuple

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.errors import BadInput, did_you_mean
from prt_ray.generators.base import Learner, Sampler


class Method(NamedTuple):
    """Named and not imported, since some take seconds to import."""

    module: str
    name: str
    learns: bool = False

    def build(self, domain: Domain, campaign: Campaign) -> Sampler | Learner:
        module = importlib.import_module(f"{__name__}.{self.module}")
        return getattr(module, self.name)(domain, campaign)


METHODS = {
    "prt": Method("prt", "Prt"),
    "guided": Method("guided", "Guided", learns=True),
    "random": Method("uniform", "Uniform"),
    "sobol": Method("sobol", "Sobol"),
    "mdpfuzz": Method("baselines.mdpfuzz", "MdpFuzz", learns=True),
    "curefuzz": Method("baselines.curefuzz", "CureFuzz", learns=True),
    "map-elites": Method("baselines.map_elites", "MapElites", learns=True),
    "g-model": Method("baselines.g_model", "GModel", learns=True),
}


def find(campaign: Campaign) -> Method:
    name = campaign.generator
    if name not in METHODS:
        raise BadInput(f"Unknown generator '{name}'. {did_you_mean(name, METHODS)}")
    return METHODS[name]
