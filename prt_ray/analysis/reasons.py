"""Telling which reasons for failure are one and the same."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

MOST_LABELS = 8

# Digits inside a name, as in "leg2", are part of the name.
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
_STEP = re.compile(r"(?<=\bstep )\d+|\d+(?= steps?\b)")


class Reasons:
    """Groups the reasons of one run's failures.

    A number that measures something is masked, so "hit the wall at 3.2" and "hit the wall at 4.1"
    are both "hit the wall at #". A whole number that takes only a few values in the run is taken
    for a label and kept, so "motor 1 stalled" and "motor 2 stalled" stay apart.
    """

    def __init__(self, reasons: Iterable[str]) -> None:
        seen: defaultdict[tuple[str, int], list[str]] = defaultdict(list)
        for reason in reasons:
            pattern, numbers = _split(reason)
            for place, number in enumerate(numbers):
                seen[pattern, place].append(number)
        self._labels = {key for key, numbers in seen.items() if _are_labels(numbers)}

    def group(self, reason: str) -> str:
        """`reason` with its measurements masked. It need not be one of the run's."""
        pattern, numbers = _split(reason)
        kept = (n if (pattern, i) in self._labels else "#" for i, n in enumerate(numbers))
        return _NUMBER.sub(lambda _: next(kept), _STEP.sub("#", reason))

    def counted(self, reasons: Iterable[str]) -> list[tuple[str, int]]:
        """Each group with its size, largest first. One whose members agree keeps its numbers."""
        groups: defaultdict[str, Counter[str]] = defaultdict(Counter)
        for reason, times in Counter(reasons).items():
            groups[self.group(reason)][reason] = times
        sizes = [(min(own) if len(own) == 1 else name, own.total()) for name, own in groups.items()]
        return sorted(sizes, key=lambda pair: -pair[1])


def _split(reason: str) -> tuple[str, list[str]]:
    reason = _STEP.sub("#", reason)
    return _NUMBER.sub("#", reason), _NUMBER.findall(reason)


def _are_labels(numbers: list[str]) -> bool:
    distinct = set(numbers)
    are_few = len(distinct) <= min(MOST_LABELS, max(2, len(numbers) / 2))
    return are_few and all(number.isdigit() for number in distinct)
