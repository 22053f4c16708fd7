"""One thing that [vary] can name, and the dimension that a range of it becomes."""

import math
from dataclasses import dataclass
from typing import Any

from prt_ray.domain import UNLIMITED, Categorical, Dimension, Integer, Prior, Real, span, with_unit
from prt_ray.errors import BadInput

NOT_NEGATIVE = (0.0, math.inf)


@dataclass(frozen=True)
class Variable:
    nominal: Any = None
    """The undisturbed value; None for the middle of the range."""
    limits: tuple[float, float] = UNLIMITED
    """What is physically possible."""
    is_whole: bool = False
    prior: Prior = None
    takes_choices: bool = False
    """Whether its values may be text or booleans, or a list of three or more."""
    unit: str = ""
    is_drawn: bool = False
    """Whether what it does is drawn from the episode's seed, as noise is."""

    def read(self, key: str, given: Any) -> Dimension | Any:
        """A dimension for a range or a list of choices, and else the value that is held fixed."""
        values = given if isinstance(given, list) else [given]
        is_numeric = all(type(value) in (int, float) and math.isfinite(value) for value in values)
        if self.takes_choices and not (is_numeric and len(values) <= 2):
            if not isinstance(given, list):
                return given
            return Categorical(values, nominal=self.nominal if self.nominal in values else None)
        if not is_numeric or not 1 <= len(values) <= 2:
            raise BadInput(
                f"vary.{key} cannot be {given!r:.80}. Give a range such as [{self._example}]"
                f"{self._in_unit}, or one number to hold it fixed."
            )
        low, high = values[0], values[-1]
        self._require_possible(key, low, high)
        if low == high:
            return int(low) if self.is_whole else low
        nominal = None if self.nominal is None else min(max(self.nominal, low), high)
        kind = Integer if self.is_whole else Real
        return kind(
            low, high, prior=self.prior, nominal=nominal, limits=self.limits, unit=self.unit
        )

    @property
    def _example(self) -> str:
        return "0.8, 1.2" if self.nominal == 1 and not self.is_whole else "0, 2"

    @property
    def _in_unit(self) -> str:
        return with_unit(" in", self.unit) if self.unit else ""

    def _require_possible(self, key: str, low: float, high: float) -> None:
        least, most = self.limits
        if low > high:
            raise BadInput(f"vary.{key} is reversed. Write the lower end first: [{high}, {low}].")
        if self.is_whole and (low % 1 or high % 1):
            whole = with_unit("whole numbers of", self.unit) if self.unit else "whole numbers"
            raise BadInput(f"vary.{key} takes {whole} only. Round {low if low % 1 else high}.")
        if low < least or high > most:
            raise BadInput(
                f"vary.{key} cannot be {low if low < least else high}. "
                f"Give values {span(least, most, self.unit)}."
            )
