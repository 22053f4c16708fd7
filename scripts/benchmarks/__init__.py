"""Each benchmark prepares itself, then returns a function that measures one repeat.

A repeat measures prt-ray and its baseline one after the other, so repeats alternate the two.
"""

from collections.abc import Callable
from typing import NamedTuple


class Ratio(NamedTuple):
    """One measurement of prt-ray and one of its baseline, in the same unit."""

    name: str
    ours: float
    baseline: float
    unit: str


Repeat = Callable[[], list[Ratio]]
