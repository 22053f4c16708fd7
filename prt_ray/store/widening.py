"""The settings to suggest when a run's box held no failure."""

import json
import re
from typing import Any


def wider_box(width: float | None, domain: list[dict[str, Any]]) -> list[str]:
    """Twice the width, or else twice the range of the first dimension that has bounds.

    `domain` is as a manifest stores it. Seeds and choices cannot be widened.
    """
    if width:
        return [f"width={_number(2 * width)}"]
    bounded = [entry for entry in domain if entry["kind"] in ("Real", "Integer")]
    if not bounded:
        return []
    name, low, high = (bounded[0][key] for key in ("name", "low", "high"))
    key, span = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name), high - low
    # A range that does not cross zero may be of a mass or a delay, so it grows away from zero.
    if low >= 0:
        bounds = {"high": high + span}
    elif high <= 0:
        bounds = {"low": low - span}
    else:
        bounds = {"low": 2 * low, "high": 2 * high}
    return [f"domain.{key}.{side}={_number(value)}" for side, value in bounds.items()]


def _number(value: float) -> str:
    return f"{value:.12g}"
