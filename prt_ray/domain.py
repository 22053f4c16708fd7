"""The box of cases: its dimensions, and the way from the unit cube to the user's units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field, replace
from functools import cached_property
from numbers import Real as Number
from typing import Any

import numpy as np

from prt_ray import limits
from prt_ray.errors import BadInput, did_you_mean

NEAR_COPY = 0.1
"""Cases within this root mean square distance in the unit cube count as one."""
PRIORS = ("boundary", "middle", "low", "high")
UNLIMITED = (-math.inf, math.inf)

MOMENT = "step"
"""The unit of a dimension that says when something happens. A length of time is in "steps"."""
Prior = str | float | None
"""Where PRT and corners look first: one of PRIORS, or a value. None leaves it to the campaign."""


@dataclass(frozen=True)
class Real:
    """A dimension that takes any number from `low` to `high`.

    Args:
        prior: where PRT looks first: "boundary" (the default), "low", "high", "middle" or a value.
            A corner has the dimension there too.
        lam: how strongly PRT keeps to the prior, from 1 upwards; 20 by default.
        nominal: the ordinary value, which triage shrinks failures towards; the centre by default.
        limits: the lowest and highest values that are physically possible. No case passes them.
        unit: what messages put after a value, such as "kg".

    Example:
        domain = {"mass": Real(0.8, 2.0, nominal=1.0, prior="high", limits=(0.1, math.inf))}
    """

    low: float
    high: float
    _: KW_ONLY
    prior: Prior = None
    lam: float | None = None
    nominal: float | None = None
    limits: tuple[float, float] = UNLIMITED
    box: tuple[float, float] | None = None
    """Where `widen` has moved `low` and `high` outwards, the bounds that the campaign gave."""
    unit: str = field(default="", compare=False)

    def problem(self) -> str | None:
        """Why the dimension cannot be used, or None."""
        if not all(isinstance(x, Number) and math.isfinite(x) for x in (self.low, self.high)):
            return "its bounds must be finite numbers"
        if not 0 < self.high - self.low < math.inf:
            return f"low ({self.low}) must be below high ({self.high})"
        if not isinstance(self.unit, str):
            return "its unit must be text"
        match self.limits:
            case [Number() as least, Number() as most]:
                if not least <= self.low < self.high <= most:
                    return f"only values {span(least, most, self.unit)} are possible, not {self}"
            case _:
                return "its limits must be a pair of numbers"
        return None

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        # This form lands on both bounds exactly.
        return np.clip(self.low * (1 - unit) + self.high * unit, self.low, self.high)

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        return (values - self.low) / (self.high - self.low)

    def admits(self, values: np.ndarray) -> np.ndarray:
        """Which values lie in the dimension, give or take rounding."""
        slack = (self.high - self.low) * 1e-6
        return (values >= self.low - slack) & (values <= self.high + slack)

    def decode(self, value: float) -> Any:
        """A stored number as the subject sees it."""
        return value

    def encode(self, value: Any) -> float:
        return float(value)

    def widened(self, factor: float) -> "Real":
        """With `factor` times the room on each side of the nominal value, within the limits."""
        nominal = float(self.from_unit(np.array(0.5)) if self.nominal is None else self.nominal)
        low = max(nominal - factor * (nominal - self.low), self.limits[0])
        high = min(nominal + factor * (self.high - nominal), self.limits[1])
        if isinstance(self, Integer):
            low, high = math.ceil(low - 1e-9), math.floor(high + 1e-9)
        low, high = min(low, self.low), max(high, self.high)
        if (low, high) == (self.low, self.high):
            return self
        box = (float(self.low), float(self.high))
        return replace(self, low=low, high=high, nominal=nominal, box=box)

    @property
    def extremes(self) -> list[Any]:
        """The values that lie furthest apart, as the subject sees them."""
        return [self.decode(self.low), self.decode(self.high)]

    def __str__(self) -> str:
        return with_unit(f"{self.low:g} to {self.high:g}", self.unit)


@dataclass(frozen=True)
class Integer(Real):
    """A dimension of the whole numbers from `low` to `high`, both included.

    The subject gets an int. The other arguments are those of `Real`.

    Example:
        domain = {"gear": Integer(1, 5, nominal=3)}
    """

    def problem(self) -> str | None:
        whole = "its bounds must be whole numbers"
        return super().problem() or (whole if self.low % 1 or self.high % 1 else None)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return np.minimum(self.low + np.floor(unit * (self.high - self.low + 1)), self.high)

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        return (values - self.low + 0.5) / (self.high - self.low + 1)

    def admits(self, values: np.ndarray) -> np.ndarray:
        return (values >= self.low) & (values <= self.high) & (values == np.round(values))

    def decode(self, value: float) -> Any:
        return int(value)

    def __str__(self) -> str:
        return with_unit(f"whole numbers from {self.low:.0f} to {self.high:.0f}", self.unit)


@dataclass(frozen=True)
class Seed(Integer):
    """A random seed. It is a label and not a quantity, so no two seeds are near each other."""

    low: float = 0
    high: float = 2**31 - 1


@dataclass(frozen=True)
class Categorical:
    """A dimension that takes one of `choices`, which are strings, numbers or booleans.

    The subject gets the choice itself. Results hold the choice if all are numbers, and else its
    position from 0. `prior` and `nominal` may name a choice, and otherwise work as in `Real`.

    Example:
        domain = {"road": Categorical(["dry", "wet", "ice"], nominal="dry")}
    """

    choices: Sequence[Any]
    _: KW_ONLY
    prior: Prior = None
    lam: float | None = None
    nominal: Any = None

    def problem(self) -> str | None:
        if not isinstance(self.choices, list | tuple) or not all(
            isinstance(choice, str | int | float) for choice in self.choices
        ):
            return "its choices must be a list of strings, numbers or booleans"
        if len(set(self.choices)) < max(2, len(self.choices)):
            return "it needs two or more choices, all different"
        return None

    @property
    def codes(self) -> np.ndarray:
        numeric = not any(isinstance(choice, str) for choice in self.choices)
        return np.array(self.choices if numeric else range(len(self.choices)), dtype=float)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        count = len(self.choices)
        return self.codes[np.minimum(unit * count, count - 1).astype(int)]

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        return (self._positions(values) + 0.5) / len(self.choices)

    def admits(self, values: np.ndarray) -> np.ndarray:
        return np.isin(values, self.codes)

    def decode(self, value: float) -> Any:
        return self.choices[int(self._positions(np.array(value)))]

    def encode(self, value: Any) -> float:
        return float(self.codes[list(self.choices).index(value)])

    @property
    def extremes(self) -> list[Any]:
        return list(self.choices)

    def _positions(self, values: np.ndarray) -> np.ndarray:
        return np.argmax(values[..., None] == self.codes, axis=-1)

    def __str__(self) -> str:
        return "one of " + ", ".join(map(str, self.choices))


Dimension = Real | Categorical
KINDS: dict[str, type[Dimension]] = {
    kind.__name__: kind for kind in (Real, Integer, Seed, Categorical)
}


class Domain:
    """Named dimensions, in order. A case is one float for each."""

    def __init__(self, dimensions: Mapping[str, Dimension]) -> None:
        if not isinstance(dimensions, Mapping) or not dimensions:
            raise BadInput('The subject needs a domain, such as domain = {"mass": Real(1, 2)}.')
        if len(dimensions) > limits.DIMENSIONS:
            raise BadInput(
                f"The domain has {len(dimensions):,} dimensions, over the limit of "
                f"{limits.DIMENSIONS:,}. Keep those that matter most."
            )
        for name, dimension in dimensions.items():
            if problem := _problem(name, dimension):
                stop = "" if problem.endswith("?") else "."
                raise BadInput(f"Dimension {name!r} cannot be used: {problem}{stop}")
        # SQL engines and spreadsheets ignore letter case in column names.
        if len({name.casefold() for name in dimensions}) < len(dimensions):
            raise BadInput("Two dimensions' names differ only in letter case. Rename one.")
        self.dimensions = dict(dimensions)
        self.names = list(dimensions)
        self.columns = [f"x_{name}" for name in dimensions]
        self.quantities = np.array([not isinstance(d, Seed) for d in dimensions.values()])
        """False for each seed, which is never nudged, shrunk, plotted or given a prior."""
        self._coded = {name: d for name, d in dimensions.items() if type(d) is not Real}

    def __len__(self) -> int:
        return len(self.names)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        # As `Real` does, for all at once: a learner asks for one case at a time.
        low, high = self._bounds
        cases = np.clip(low * (1 - unit) + high * unit, low, high)
        for name, dimension in self._coded.items():
            index = self.names.index(name)
            cases[..., index] = dimension.from_unit(unit[..., index])
        return cases

    @cached_property
    def _bounds(self) -> np.ndarray:
        dimensions = self.dimensions.values()
        return np.array(
            [(d.low, d.high) if isinstance(d, Real) else (0, 1) for d in dimensions], float
        ).T

    def widened(self, factor: float) -> "Domain":
        """The domain of the cases up to distance `factor`. The box stays at distance 1."""
        return Domain(
            {
                name: d.widened(factor) if isinstance(d, Real) and not isinstance(d, Seed) else d
                for name, d in self.dimensions.items()
            }
        )

    def distances(self, cases: np.ndarray) -> np.ndarray:
        """How far each case lies from the nominal one, where the box's surface is at 1.

        It is the largest offset in any range, as a share of the room on that side of the box.
        """
        indices, nominal, below, above = self._rooms
        # A case file may pass a bound by a rounding error.
        offsets = cases.clip(*self._bounds)[..., indices] - nominal
        room = np.where(offsets < 0, below, above)
        shares = np.divide(abs(offsets), room, out=np.zeros_like(offsets), where=room > 0)
        return shares.max(axis=-1, initial=0)

    @cached_property
    def _rooms(self) -> tuple[list[int], np.ndarray, np.ndarray, np.ndarray]:
        """Where the ranges are, their nominal values, and the box's room below and above those."""
        boxes = {
            index: d.box or (d.low, d.high)
            for index, d in enumerate(self.dimensions.values())
            if isinstance(d, Real) and not isinstance(d, Seed)
        }
        low, high = np.array(list(boxes.values()), float).reshape(-1, 2).T
        nominal = self.nominal[list(boxes)]
        return list(boxes), nominal, nominal - low, high - nominal

    def to_unit(self, cases: np.ndarray) -> np.ndarray:
        columns = [d.to_unit(cases[..., i]) for i, d in enumerate(self.dimensions.values())]
        return np.stack(columns, axis=-1)

    def decode(self, case: Sequence[float]) -> dict[str, Any]:
        """A case as the subject sees it."""
        named = dict(zip(self.names, case, strict=True))
        for name, dimension in self._coded.items():
            named[name] = dimension.decode(named[name])
        return named

    @property
    def nominal(self) -> np.ndarray:
        """The ordinary case: the centre, unless a dimension names another value."""
        return np.array(
            [
                d.from_unit(np.array(0.5)) if d.nominal is None else d.encode(d.nominal)
                for d in self.dimensions.values()
            ]
        )

    def is_detail(self, name: str) -> bool:
        """Whether `name` is the moment or the direction of another dimension, as push_step is."""
        return event_of(name) != name and event_of(name) in self.dimensions

    def is_same_as(self, other: "Domain") -> bool:
        """Whether both give the same cases. Units do not count, since older runs have none."""
        return without_units(self.to_json()) == without_units(other.to_json())

    def to_json(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "kind": type(d).__name__}
            | {key: _plain(value) for key, value in asdict(d).items() if _is_stored(key, value)}
            | _stored_limits(d)
            for name, d in self.dimensions.items()
        ]

    @classmethod
    def from_json(cls, stored: list[dict[str, Any]]) -> "Domain":
        entries = [dict(entry) for entry in stored]
        for entry in entries:
            if "limits" in entry:
                entry["limits"] = tuple(map(float, entry["limits"]))
            if "box" in entry:
                entry["box"] = tuple(entry["box"])
        return cls({entry.pop("name"): KINDS[entry.pop("kind")](**entry) for entry in entries})

    @classmethod
    def unit_cube(cls, dimensions: int) -> "Domain":
        if not 1 <= dimensions <= limits.DIMENSIONS:
            raise BadInput(f"Give from 1 to {limits.DIMENSIONS:,} dimensions, not {dimensions:,}.")
        return cls({str(i): Real(0.0, 1.0) for i in range(dimensions)})


def event_of(name: str) -> str:
    """`push` for push_step and push_direction. Any other name stands for itself."""
    return name.removesuffix(f"_{MOMENT}").removesuffix("_direction")


def without_units(stored: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [{key: value for key, value in entry.items() if key != "unit"} for entry in stored]


def with_unit(amount: str, unit: str) -> str:
    """An amount such as "0.6" or "0 to 2", followed by its unit if it has one."""
    return f"{amount} {'steps' if unit == MOMENT else unit}".rstrip()


def span(least: float, most: float, unit: str) -> str:
    """Limits in words, such as "from 0 to 2 m/s"."""
    if most == math.inf:
        return f"of {least:g} or more" + (f" ({with_unit('', unit).strip()})" if unit else "")
    return with_unit(f"from {least:g} to {most:g}", unit)


def _is_stored(key: str, value: Any) -> bool:
    return key != "limits" and (key, value) not in (("box", None), ("unit", ""))


def _stored_limits(dimension: Dimension) -> dict[str, list[str]]:
    """As text, since JSON has no infinity."""
    ends = tuple(getattr(dimension, "limits", UNLIMITED))
    return {} if ends == UNLIMITED else {"limits": [str(float(end)) for end in ends]}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(value)
    return value.item() if isinstance(value, np.generic) else value


def _problem(name: Any, dimension: Any) -> str | None:
    if not isinstance(name, str) or not name.strip():
        return "its name must be a string that is not blank"
    if not isinstance(dimension, Real | Categorical):
        return f"it must be a Real, Integer or Categorical, not {dimension!r}"
    if problem := dimension.problem():
        return problem
    lam, prior = dimension.lam, dimension.prior
    if lam is not None and not (isinstance(lam, Number) and 1 <= lam < math.inf):
        return f"its lambda must be a number of 1 or more, not {lam!r}"
    if dimension.nominal is not None and not _holds(dimension, dimension.nominal):
        return f"its nominal value {dimension.nominal!r} lies outside it ({dimension})"
    if prior is not None and prior not in PRIORS and not _holds(dimension, prior):
        hint = did_you_mean(str(prior), PRIORS).rstrip(".")
        return (
            f"its prior {prior!r} is neither a known name nor a value in it ({dimension}). {hint}"
        )
    return None


def _holds(dimension: Dimension, value: Any) -> bool:
    try:
        return bool(dimension.admits(np.array(dimension.encode(value))))
    except (TypeError, ValueError):
        return False
