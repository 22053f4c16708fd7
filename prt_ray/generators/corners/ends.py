"""Which values a dimension takes in a corner."""

import math

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import MOMENT, Categorical, Dimension, Domain, Real, Seed
from prt_ray.generators.prt.priors import preference

LOW, HIGH = 0.0, 1.0
FULL_TURNS = {
    math.tau: ("", "rad", "radian", "radians"),
    360: ("", "°", "deg", "degree", "degrees"),
}
"""The length of a full circle, and the units in which a range of that length is taken for one."""
TURN_TOLERANCE = 0.005
"""People write ±3.14, or 0 to 359."""


def ends_of(domain: Domain, campaign: Campaign) -> dict[str, list[float]]:
    """Each dimension's values in a corner, in unit terms. Those with no hard end are left out."""
    return {
        name: _ends(dimension, campaign)
        for name, dimension in domain.dimensions.items()
        if not _stays_spread(name, domain, campaign)
    }


def settings_for_bounds(domain: Domain, campaign: Campaign) -> list[str]:
    """KEY=VALUE that puts the corners on the bounds, if a prior for all holds some range inside."""
    ranges = [
        dimension
        for name, dimension in domain.dimensions.items()
        if isinstance(dimension, Real) and not _stays_spread(name, domain, campaign)
        if name not in campaign.domain or campaign.domain[name].prior is None
    ]
    is_held_inside = any(LOW < preference(dimension, campaign).point < HIGH for dimension in ranges)
    return ["prior=boundary"] if is_held_inside else []


def _stays_spread(name: str, domain: Domain, campaign: Campaign) -> bool:
    """Whether the dimension is a seed, or a moment or a direction with no prior of its own."""
    dimension = domain.dimensions[name]
    if isinstance(dimension, Seed):
        return True
    has_own_prior = dimension.prior not in (None, campaign.prior)
    if has_own_prior or isinstance(dimension, Categorical):
        return False
    # A name alone does not make a moment: time_step is a length of time.
    is_of_event = domain.is_detail(name)
    is_moment = dimension.unit == MOMENT
    is_direction = name.endswith("_direction") or _is_full_circle(dimension)
    return is_of_event or is_moment or is_direction


def _is_full_circle(dimension: Real) -> bool:
    low, high = dimension.box or (dimension.low, dimension.high)
    return any(
        dimension.unit in units and math.isclose(high - low, turn, rel_tol=TURN_TOLERANCE)
        for turn, units in FULL_TURNS.items()
    )


def _ends(dimension: Dimension, campaign: Campaign) -> list[float]:
    side, point = preference(dimension, campaign)
    if not np.isnan(point):
        return [point]
    if side:
        return [HIGH if side > 0 else LOW]
    if isinstance(dimension, Categorical):
        return dimension.to_unit(dimension.codes).tolist()
    return [LOW, HIGH] if dimension.prior == "boundary" else _disturbed_ends(dimension)


def _disturbed_ends(dimension: Real) -> list[float]:
    """The bounds, without one that is the nominal value."""
    if dimension.nominal == dimension.low:
        return [HIGH]
    # A range from zero is the strength of something, so its top is hard even if it is the default.
    if dimension.nominal == dimension.high and dimension.low != 0:
        return [LOW]
    return [LOW, HIGH]
