"""What the search for rules found, as it is stored and in plain words."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from prt_ray.domain import Categorical, Dimension, Domain
from prt_ray.text import count, share
from prt_ray.triaging.rules.box import MOST_DIMENSIONS

NEARLY_ALL = 0.95


class Conclusion(StrEnum):
    """How the search for rules ended, or why there was none."""

    FOUND = "found"
    NONE_HOLDS = "none_holds"
    NO_FAILURE = "no_failure"
    ONLY_A_SEED = "only_a_seed"
    BUDGET_TOO_SMALL = "budget_too_small"
    NONE_JUDGED = "none_judged"
    OLD_TRIAGE = "old_triage"


WHY_NOT_SOUGHT = {
    Conclusion.NO_FAILURE: "No rule was sought, since there was no failure to triage.",
    Conclusion.ONLY_A_SEED: "No rule was sought, since a case is only a seed.",
    Conclusion.BUDGET_TOO_SMALL: (
        "No rule was sought, since the budget left too few episodes for that. Raise --budget."
    ),
    Conclusion.NONE_JUDGED: (
        "No rule was sought, since no fresh case of the box could be judged: each was invalid, or "
        "ended in an error or a time-out."
    ),
    Conclusion.OLD_TRIAGE: (
        "No rule was sought, since release 0.1.0 triaged this run. Run triage again."
    ),
}


@dataclass(frozen=True)
class Tested:
    """Fresh uniform cases of a box. Without conditions, the box is the whole domain."""

    conditions: dict[str, list[float]]
    """For each dimension that is narrowed, the lowest and highest number of its column."""
    played: int
    """Different cases that were judged."""
    failed: int
    is_complete: bool
    """Whether the box holds no other case."""

    def holds(self, cases: np.ndarray, domain: Domain) -> np.ndarray:
        """Whether each of `cases` lies inside the box."""
        values = cases[..., [domain.names.index(name) for name in self.conditions]]
        low, high = np.reshape(list(self.conditions.values()), (-1, 2)).T
        return np.logical_and.reduce((low <= values) & (values <= high), axis=-1)


@dataclass(frozen=True)
class Rule(Tested):
    covers: float
    """The share of the run's failures that lie inside."""


@dataclass(frozen=True)
class SafeBox(Tested):
    guaranteed_high: float
    """A 95% upper bound on its failure rate, which allows for the other boxes that were tried."""
    volume: float
    """Its share of the domain."""
    distance: float | None
    """If it is all the cases up to some distance from the nominal one, that distance."""


@dataclass(frozen=True)
class Survey:
    overall: Tested | None = None
    """None if the budget left too few episodes to look for rules."""
    rules: list[Rule] = field(default_factory=list)
    safe: SafeBox | None = None
    is_cut_short: bool = False

    @property
    def conclusion(self) -> Conclusion:
        if not self.overall:
            return Conclusion.BUDGET_TOO_SMALL
        if not self.overall.played:
            return Conclusion.NONE_JUDGED
        return Conclusion.FOUND if self.rules else Conclusion.NONE_HOLDS

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Survey":
        return cls(
            stored["overall"] and Tested(**stored["overall"]),
            [Rule(**rule) for rule in stored["rules"]],
            stored["safe"] and SafeBox(**stored["safe"]),
            stored["is_cut_short"],
        )


def in_words(survey: Survey, domain: Domain) -> list[str]:
    """What a survey that sought rules found: the rules first, and then the other side."""
    overall = survey.overall
    assert overall
    said = [
        f"Fails in {_failing(rule)} with {_joined(rule, domain)}; this covers "
        f"{_percent(rule.covers)} of the failures found."
        for rule in survey.rules
    ]
    is_widened = any(getattr(dimension, "box", None) for dimension in domain.dimensions.values())
    whole = f"Over the whole {'widened ' * is_widened}box it fails in {_failing(overall)}."
    if said:
        said.append(whole)
    elif overall.failed >= NEARLY_ALL * overall.played:
        said.append(f"No short rule holds, since the agent fails nearly everywhere. {whole}")
    else:
        said.append(
            f"No short rule holds: no box of up to {MOST_DIMENSIONS} dimensions was found in which "
            f"fresh cases fail often, and clearly more often than elsewhere. {whole}"
        )
    said.append(_safe(survey.safe, domain))
    if survey.is_cut_short:
        said.append("The budget limited the search for rules. Raise --budget.")
    return said


def _safe(box: SafeBox | None, domain: Domain) -> str:
    if not box:
        return "No part of the box was found in which all fresh cases pass."
    if box.distance is None or len(box.conditions) <= MOST_DIMENSIONS:
        where = f"{_joined(box, domain)}, which is {share(box.volume, 2)} of the box"
    else:
        where = f"every range within {box.distance:.0%} of the way from nominal to the box's bound"
    if box.is_complete:
        return f"Passes every case with {where}: {_there_are(box)}."
    return (
        f"Passes all {count(box.played, 'fresh case')} with {where}. At most "
        f"{share(box.guaranteed_high, 2)} of such cases fail (guaranteed 95% bound)."
    )


def _there_are(box: Tested) -> str:
    return "there is only one" if box.played == 1 else f"there are {box.played:,}"


def _failing(box: Tested) -> str:
    if box.is_complete:
        return f"{box.failed:,} of the {count(box.played, 'possible case')}"
    return f"{_percent(box.failed / box.played)} of {count(box.played, 'fresh case')}"


def _percent(value: float) -> str:
    """It reads 0% or 100% only if it is."""
    if 0.99 < value < 1:
        return f"{math.floor(1000 * value) / 10}%"
    return share(value, 2) if value < 0.1 else f"{value:.0%}"


def _joined(box: Tested, domain: Domain) -> str:
    *first, last = (
        _condition(name, domain.dimensions[name], *ends) for name, ends in box.conditions.items()
    )
    return f"{', '.join(first)} and {last}" if first else last


def _condition(name: str, dimension: Dimension, low: float, high: float) -> str:
    if isinstance(dimension, Categorical):
        pairs = zip(dimension.choices, dimension.codes, strict=True)
        return f"{name} = " + " or ".join(str(c) for c, code in pairs if low <= code <= high)
    least, most = f"{low:.12g}", f"{high:.12g}"
    if low == high:
        return f"{name} = {least}"
    if low <= dimension.low:
        return f"{name} ≤ {most}"
    return f"{name} ≥ {least}" if high >= dimension.high else f"{least} ≤ {name} ≤ {most}"
