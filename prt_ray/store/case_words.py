"""A case in the user's terms, such as "push 0.62 m/s at step 56"."""

from typing import Any

import numpy as np

from prt_ray.domain import MOMENT, Categorical, Dimension, Domain, with_unit
from prt_ray.text import count

MOST_NAMED = 4


def in_words(values: list[float], domain: Domain) -> str | None:
    """The values that lie furthest from the nominal case. None if a case is only a seed."""
    case = domain.decode(values)
    moved = [name for name in _furthest_first(values, domain) if not domain.is_detail(name)]
    named = sorted(moved[:MOST_NAMED], key=domain.names.index)
    phrases = [_phrase(name, case, domain) for name in named]
    if len(moved) > len(named):
        phrases.append(f"and {len(moved) - len(named):,} more that lie no further out")
    return ", ".join(phrases) or None


def _furthest_first(values: list[float], domain: Domain) -> list[str]:
    """The dimensions that are not at their nominal value, without seeds."""
    nominal = domain.nominal
    alone = np.where(np.eye(len(domain), dtype=bool), values, nominal)
    order = np.argsort(-domain.distances(alone), kind="stable")
    return [domain.names[i] for i in order if domain.quantities[i] and values[i] != nominal[i]]


def _phrase(name: str, case: dict[str, Any], domain: Domain) -> str:
    words = [name, _amount(case[name], domain.dimensions[name])]
    if (moment := f"{name}_{MOMENT}") in case:
        words.append(f"at step {case[moment]}")
    if (direction := f"{name}_direction") in case:
        words.append(f"towards {_amount(case[direction], domain.dimensions[direction])}")
    return " ".join(words)


def _amount(value: Any, dimension: Dimension) -> str:
    if isinstance(dimension, Categorical):
        return str(value)
    if isinstance(value, int):
        return (
            count(value, "step")
            if dimension.unit == "steps"
            else with_unit(str(value), dimension.unit)
        )
    # Enough digits to tell a thousandth of the range, and never fewer than three.
    size = max(abs(value) / (dimension.high - dimension.low), 1)
    return with_unit(f"{value:.{3 + int(np.log10(size))}g}", dimension.unit)
