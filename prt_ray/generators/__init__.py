"""The methods that propose cases. A built-in one is a file here and a row in METHODS."""

from __future__ import annotations

import importlib
import math
from typing import TYPE_CHECKING, NamedTuple

from prt_ray.errors import BadInput, did_you_mean

if TYPE_CHECKING:  # The command line reads METHODS for its help, and must start fast.
    from prt_ray.campaign.code import Code
    from prt_ray.campaign.settings import Campaign
    from prt_ray.domain import Domain
    from prt_ray.generators.base import Learner, Sampler
    from prt_ray.generators.plugin import PlugIn


UNIFORM_EVERY = 5
"""Under `importance`, a case is uniform in the box if this divides its `case_id`."""
MOST_WEIGHT_SHARE = 0.2
"""A place is not measured if one failure there would add more than this share to the estimate."""


class Method(NamedTuple):
    """A built-in generator. Its class is imported on use, since some take seconds to import."""

    module: str
    name: str
    learns: bool = False
    lag: int = 8
    """The campaign's lag, unless the user gives one."""
    uses_prt: bool = False
    """Whether some of its cases are PRT's, so that it needs the kernel and follows priors."""

    def build(self, domain: Domain, campaign: Campaign) -> Sampler | Learner:
        module = importlib.import_module(f"{__name__}.{self.module}")
        return getattr(module, self.name)(domain, campaign)


METHODS = {
    "prt": Method("prt", "Prt", uses_prt=True),
    "corners": Method("corners", "Corners", uses_prt=True),
    "guided": Method("guided", "Guided", learns=True, uses_prt=True),
    "nearest": Method("nearest", "Nearest", learns=True, lag=128),
    "importance": Method("importance", "importance", learns=True, lag=128),
    "random": Method("uniform", "Uniform"),
    "sobol": Method("sobol", "Sobol"),
    "mdpfuzz": Method("baselines.mdpfuzz", "MdpFuzz", learns=True),
    "curefuzz": Method("baselines.curefuzz", "CureFuzz", learns=True),
    "map-elites": Method("baselines.map_elites", "MapElites", learns=True),
    "map-elites-unbounded": Method("baselines.map_elites", "UnboundedMapElites", learns=True),
    "g-model": Method("baselines.g_model", "GModel", learns=True),
}


def is_plugin(name: str) -> bool:
    """Whether `name` refers to a user's class, as file.py:Name does."""
    return ":" in name


def may_learn(name: str) -> bool:
    """Whether a run's cases may depend on its results, judged without importing users' code."""
    return is_plugin(name) or (name in METHODS and METHODS[name].learns)


def uses_prt(name: str) -> bool:
    return name in METHODS and METHODS[name].uses_prt


def default_lag(name: str) -> int:
    return METHODS[name].lag if name in METHODS else METHODS["guided"].lag


def rate_method(name: str, has_quantities: bool) -> str | None:
    """How a generator's cases give a failure rate: "uniform", "weighted", or not at all."""
    if name == "random" or not has_quantities:
        return "uniform"
    return "weighted" if name == "importance" else None


def cases_for_bound(max_rate: float, method: str) -> int:
    """The fewest cases that put the guaranteed 95% bound below `max_rate`, if none fails."""
    uniform = math.floor(math.log(0.05) / math.log1p(-max_rate)) + 1
    return uniform * (UNIFORM_EVERY if method == "weighted" else 1)


def find(campaign: Campaign, code: Code | None = None) -> Method | PlugIn:
    """The campaign's generator. A user's class is imported only if its `code` is given."""
    name = campaign.generator
    method, _, settings = name.partition(":")
    if "=" in settings and "=" in name.rpartition(":")[2]:
        key = "" if method in METHODS else "generator_args."
        raise BadInput(
            f"Only a study reads settings from a generator's name, as in '{name.split('//')[-1]}'. "
            f"Give the name alone, and add --set {key}{name.rpartition(':')[2]}."
        )
    if is_plugin(name):
        from prt_ray.generators.plugin import PlugIn

        return PlugIn(campaign, code)
    if name.endswith(".py"):
        raise BadInput(f"Name the generator's class too, as in --generator {name}:Name.")
    if name not in METHODS:
        raise BadInput(
            f"Unknown generator '{name}'. {did_you_mean(name, METHODS)} "
            "One of your own is written as file.py:Name."
        )
    if campaign.generator_args:
        raise BadInput(f"The generator {name} takes no generator_args. Remove them.")
    return METHODS[name]
