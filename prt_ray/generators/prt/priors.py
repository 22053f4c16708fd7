"""What a dimension's prior means in the unit cube, and which prior is its opposite."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import PRIORS, Categorical, Dimension, Domain

_SIDES: dict[object, int] = {"low": -1, "high": 1}
_OPPOSITES: dict[object, str] = {None: "middle", "boundary": "middle", "low": "high", "high": "low"}


class Preference(NamedTuple):
    """Where PRT looks first in one dimension."""

    side: int = 0
    """-1 for the low bound, 1 for the high one, and 0 for both."""
    point: float = np.nan
    """The point that is favoured instead of the bounds, if there is one."""


def preference(dimension: Dimension, campaign: Campaign) -> Preference:
    prior = dimension.prior
    if prior is None:
        return Preference()
    if prior not in PRIORS:
        return _at(dimension, prior)
    # Release 0.1.0 read every name as a position, even where a choice had that name.
    if isinstance(dimension, Categorical) and campaign.behave_as != "0.1.0":
        meant, count = _position_named(dimension, str(prior)), len(dimension.choices)
        if meant not in (None, {"low": 0, "middle": (count - 1) / 2, "high": count - 1}.get(prior)):
            return _at(dimension, dimension.choices[meant])
    return Preference(point=0.5) if prior == "middle" else Preference(_SIDES.get(prior, 0))


def with_wrong_priors(domain: Domain, campaign: Campaign) -> Domain:
    """`domain` with each prior pointing away from where it did, for a study's `prior=wrong`."""
    dimensions = dict(domain.dimensions)
    for name, is_quantity in zip(domain.names, domain.quantities, strict=True):
        if is_quantity:
            dimensions[name] = replace(
                dimensions[name], prior=_opposite(dimensions[name], campaign)
            )
    return Domain(dimensions)


def _opposite(dimension: Dimension, campaign: Campaign) -> Any:
    if campaign.behave_as == "0.1.0":
        return _OPPOSITES.get(dimension.prior, "boundary")
    side, point = preference(dimension, campaign)
    if np.isnan(point):
        name = {-1: "high", 0: "middle", 1: "low"}[side]
    else:  # "boundary" would favour a point near a bound too
        name = "high" if point <= 0.25 else "low" if point >= 0.75 else "boundary"
    if isinstance(dimension, Categorical) and _position_named(dimension, name) is not None:
        # The name would be read as a choice, so give the choice at the place that it stands for.
        place = {"middle": len(dimension.choices) // 2, "high": -1}.get(name, 0)
        return None if name == "boundary" else dimension.choices[place]
    return name


def _position_named(dimension: Categorical, name: str) -> int | None:
    """The choice that a prior's name means: one called so, or the least, median or most number."""
    choices = list(dimension.choices)
    if name in choices:
        return choices.index(name)
    if name in (lowered := [str(choice).lower() for choice in choices]):
        return lowered.index(name)
    order = np.argsort(dimension.codes).tolist()
    if order == sorted(order) or name == "boundary":
        return None
    return order[{"low": 0, "middle": len(order) // 2, "high": -1}[name]]


def _at(dimension: Dimension, value: Any) -> Preference:
    return Preference(point=float(dimension.to_unit(np.array(dimension.encode(value))).clip(0, 1)))
