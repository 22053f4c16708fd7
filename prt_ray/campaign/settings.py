"""A campaign's settings, validated."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
)

from prt_ray import limits
from prt_ray.campaign.arguments import Arguments
from prt_ray.campaign.robot import RobotSettings
from prt_ray.campaign.table import Settings
from prt_ray.domain import Categorical, Domain, Seed
from prt_ray.errors import BadInput, did_you_mean

NAMED_BY_ENV = ("mujoco", "gymnasium")
"""The subjects that serve many environments, so that a run is known by its environment."""
_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}


def _seconds(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    text = value.lower().replace(" ", "")
    if not re.fullmatch(r"(\d{1,9}(\.\d+)?(d|h|min|m|s|$))+", text[:40]):
        raise ValueError("it must be a duration such as 90s, 10m or 1h30m")
    parts = re.findall(r"([\d.]+)([dhms]?)", text)
    return sum(float(number) * _SECONDS[unit or "s"] for number, unit in parts)


def _whole(value: Any) -> Any:
    """People write 1e6 for a count."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _dotted(table: Any, is_leaf: Callable[[dict[str, Any]], bool] = lambda table: False) -> Any:
    """TOML reads `body_mass.torso = 1` as nested tables, but it is one name."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict) and value and not is_leaf(value):
            for rest, leaf in _dotted(value, is_leaf).items():
                earlier = flat.get(name := f"{key}.{rest}")
                both_tables = isinstance(earlier, dict) and isinstance(leaf, dict)
                flat[name] = earlier | leaf if both_tables else leaf
        else:
            flat[key] = list(value) if isinstance(value, tuple) else value
    return flat


def _by_dimension(table: Any) -> Any:
    return _dotted(table, lambda inner: not all(isinstance(v, dict) for v in inner.values()))


def _condition(text: str) -> str:
    if not re.fullmatch(r"terminated|truncated|(not )?info\.\S.*", text):
        raise ValueError('it must be "terminated", "truncated", "info.KEY" or "not info.KEY"')
    return text


Conditions = Annotated[
    list[Annotated[str, AfterValidator(_condition)]],
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
]
Duration = Annotated[float, BeforeValidator(_seconds), Field(gt=0, le=1e8)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=1, le=limits.CASES)]
RandomSeed = Annotated[int, Field(ge=0, lt=2**63)]
Lambda = Annotated[float | None, Field(ge=1, alias="lambda")]


class DimensionSettings(Settings):
    low: float | None = None
    high: float | None = None
    nominal: str | float | None = None
    prior: str | float | None = None
    lam: Lambda = None


class WrapperSettings(Settings):
    name: str
    args: Arguments = {}

    @property
    def reference(self) -> str:
        """A bare name is one of Gymnasium's wrappers."""
        return self.name if {".", ":"} & set(self.name) else f"gymnasium.wrappers:{self.name}"

    @property
    def class_name(self) -> str:
        return re.split("[.:]", self.name)[-1]


Wrapper = Annotated[
    WrapperSettings,
    BeforeValidator(lambda given: {"name": given} if isinstance(given, str) else given),
]


class Campaign(Settings):
    """docs/campaigns.md explains each setting."""

    subject: str | None = None
    subject_args: Arguments = {}
    robot: RobotSettings | None = None
    env: str | None = None
    env_args: Arguments = {}
    wrappers: list[Wrapper] = []
    include: list[str] = []
    domain: Annotated[dict[str, DimensionSettings], BeforeValidator(_by_dimension)] = {}
    vary: Annotated[Arguments, BeforeValidator(_dotted)] = {}
    show_nominal_body: bool = False
    width: Annotated[float, Field(gt=0)] | None = None
    max_steps: Annotated[Count, Field(le=limits.STEPS)] | None = None
    fail_when: Conditions = []
    min_return: float | None = None
    exec_seed: RandomSeed = 42

    agent: str | None = None
    agent_args: dict[str, Any] = {}
    vecnormalize: str | None = None
    trust_agent: bool = False

    generator: str = "prt"
    generator_args: dict[str, Any] = {}
    seed: RandomSeed = 0
    prior: str | float | None = None
    lam: Lambda = None
    block: Count | None = None
    lag: Annotated[Count, Field(le=100_000)] = 8
    warmup: Annotated[Count, Field(le=100_000)] = 2000
    from_file: str | None = None

    cases: Count | None = None
    max_failures: Count | None = None
    time_limit: Duration | None = None

    case_timeout: Duration = 120.0
    lockstep: bool = True
    allow_mixed: bool = False
    behave_as: Literal["0.1.0"] | None = None
    """A release whose results to repeat, faults included. A stored run sets it when it resumes."""

    @property
    def short_name(self) -> str:
        """The subject in a word that suits a folder's name."""
        name = str(self.env if self.subject in NAMED_BY_ENV else self.subject).rpartition(":")[2]
        return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:40] or "subject"

    def adjusted(self, domain: Domain) -> Domain:
        """`domain` under these settings; those for one dimension beat those for all."""
        for name in self.domain:
            if name not in domain.names:
                raise BadInput(
                    f"There is no dimension '{name}'. {did_you_mean(name, domain.names)}"
                )
        dimensions = {}
        for name, dimension in domain.dimensions.items():
            changes = self.model_dump(include={"prior", "lam"}, exclude_none=True)
            if name in self.domain:
                changes |= self.domain[name].model_dump(exclude_none=True)
            if isinstance(dimension, Seed):
                changes = {key: changes[key] for key in ("low", "high") if key in changes}
                changes |= {"nominal": None} if changes else {}
            if isinstance(dimension, Categorical) and {"low", "high"} & set(changes):
                raise BadInput(f"Dimension '{name}' has choices, not bounds. Remove low and high.")
            dimensions[name] = replace(dimension, **changes)
        return Domain(dimensions)
