"""Filling in a page: one file that needs no network, in which users' text stays text."""

import math
from pathlib import Path
from typing import Any

import jinja2

from prt_ray.text import printable


def render(template: Path, **values: Any) -> str:
    """`template` may extend and import the shared parts in pages/."""
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, Path(__file__).with_name("pages")]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters["number"] = number
    pages.filters["odds"] = odds
    return printable(pages.get_template(template.name).render(values))


def number(value: Any) -> str:
    if isinstance(value, bool | str) or value is None:
        return "–" if value is None else str(value)
    return f"{value:,.0f}" if isinstance(value, int) or 1000 <= abs(value) < 1e9 else f"{value:.4g}"


def odds(nats: float) -> str:
    """Odds from their natural logarithm, rounded down to a power of ten."""
    return f"over {10 ** int(min(nats / math.log(10), 6)):,} to 1"


def p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"{value:.3f}"
