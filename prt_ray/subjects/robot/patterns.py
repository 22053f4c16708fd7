"""Matching joints' names with regular expressions, some of which would never finish."""

import math
import re
from collections.abc import Iterable
from contextlib import AbstractContextManager

from prt_ray.alarms import CPU_TIME, alarm
from prt_ray.errors import BadInput

MOST_CPU_SECONDS = 2
_MOST_REPEATS = 10_000
_COUNTED_REPEAT = re.compile(r"\{(\d+)")


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """The names that `pattern` matches whole. A broken or absurd pattern matches none."""
    # Counted repeats within each other can fill the memory before the time is up.
    if math.prod(max(float(n), 1) for n in _COUNTED_REPEAT.findall(pattern)) > _MOST_REPEATS:
        return []
    try:
        return [name for name in names if re.fullmatch(pattern, name)]
    except (re.error, RecursionError, OverflowError):
        return []


def quickly(source: str) -> AbstractContextManager[None]:
    """Refuse the patterns of `source` if the block takes too long. They need milliseconds."""

    def refuse(*_: object) -> None:
        raise BadInput(
            f"The regular expressions of {source} take over {MOST_CPU_SECONDS} s to match the "
            "joints' names. Simplify them: a repeat inside a repeat, as in (.*)*, never ends."
        )

    # `re` has no time limit, but heeds signals.
    return alarm(CPU_TIME, MOST_CPU_SECONDS, refuse)
