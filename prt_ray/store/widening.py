"""The settings to suggest when a run's box held no failure."""

import json
import re

from prt_ray.domain import Domain, Real, Seed


def wider_box(width: float | None, domain: Domain) -> list[str]:
    """KEY=VALUE for twice the width, or else for the first dimension whose range can grow."""
    if width:
        return [f"width={2 * width:.12g}"]
    for name, dimension in domain.dimensions.items():
        if not isinstance(dimension, Real) or isinstance(dimension, Seed):
            continue
        if bounds := _doubled(dimension):
            key = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name)
            return [f"domain.{key}.{side}={value:.12g}" for side, value in bounds.items()]
    return []


def _doubled(dimension: Real) -> dict[str, float]:
    """The bounds that change when the range is doubled, as far as its physical limits allow."""
    low, high, (least, most) = dimension.low, dimension.high, dimension.limits
    # A range that does not cross zero may be of a mass or a delay, so it grows away from zero.
    if low >= 0:
        high += high - low
    elif high <= 0:
        low -= high - low
    else:
        low, high = 2 * low, 2 * high
    bounds = {"low": max(low, least), "high": min(high, most)}
    return {side: value for side, value in bounds.items() if value != getattr(dimension, side)}
