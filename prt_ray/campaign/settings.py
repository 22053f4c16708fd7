"""A campaign's settings, validated."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from prt_ray import limits
from prt_ray.campaign.arguments import Arguments
from prt_ray.campaign.robot import RobotSettings
from prt_ray.campaign.roles import Role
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


def _none_if_one(factor: float) -> float | None:
    return None if factor == 1 else factor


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
Widening = Annotated[float, Field(ge=1, le=limits.WIDEN), AfterValidator(_none_if_one)]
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
    """All that decides a run's cases and results. `prt-ray settings` prints these descriptions."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    subject: Annotated[str | None, Role.EPISODE] = None
    """A built-in subject's name, or your own as file.py:Name. By default it is chosen from env."""
    subject_args: Annotated[Arguments, Role.EPISODE] = {}
    """A table of arguments for a custom subject's constructor."""
    robot: Annotated[RobotSettings | None, Role.EPISODE] = None
    """A table that describes a robot: its MJCF model, observation and gains."""
    env: Annotated[str | None, Role.EPISODE] = None
    """A Gymnasium id, or module:ID."""
    env_args: Annotated[Arguments, Role.EPISODE] = {}
    """A table of arguments for the environment, as in env_args.gravity=-9."""
    wrappers: Annotated[list[Wrapper], Role.EPISODE] = []
    """A list of wrappers, innermost first, such as ["ClipAction", "file.py:Name"]."""
    include: Annotated[list[str], Role.EPISODE] = []
    """A list of the data files and folders that your code reads."""
    domain: Annotated[dict[str, DimensionSettings], BeforeValidator(_by_dimension), Role.BOX] = {}
    """A dimension's low, high, nominal, prior or lambda, as in domain.angle.high=0.2."""
    vary: Annotated[Arguments, BeforeValidator(_dotted), Role.BOX | Role.EPISODE] = {}
    """Further dimensions, as in vary.push=[0,1]: seed, start, action_delay, observation_noise,
    action_noise, env_args.NAME and wrappers.CLASS.NAME, and on MuJoCo also mass, body_mass.BODY,
    friction, damping, motor_strength, push, push_step and push_direction."""
    show_nominal_body: Annotated[bool, Role.EPISODE] = False
    """Show the agent the unchanged body's masses, when they vary."""
    width: Annotated[Annotated[float, Field(gt=0)] | None, Role.BOX] = None
    """The half-width of a MuJoCo robot's initial offsets."""
    widen: Annotated[Widening | None, Role.SEARCH] = None
    """Cases may lie this many times as far from the nominal case as the box allows."""
    max_steps: Annotated[Annotated[Count, Field(le=limits.STEPS)] | None, Role.EPISODE] = None
    """The length of an episode."""
    fail_when: Annotated[Conditions, Role.EPISODE] = []
    """What counts as a failure: terminated, truncated, info.KEY, 'not info.KEY', or a list."""
    min_return: Annotated[float | None, Role.EPISODE] = None
    """A lower return is a failure too."""
    exec_seed: Annotated[RandomSeed, Role.EPISODE] = 42
    """The seed of every episode, unless the seed varies. The control counts up from it."""

    agent: Annotated[str | None, Role.AGENT | Role.FILE] = None
    """The agent's file or folder, or file.py:function."""
    agent_args: Annotated[dict[str, Any], Role.AGENT] = {}
    """What a network's file cannot say, as in agent_args.activation=tanh."""
    vecnormalize: Annotated[str | None, Role.AGENT | Role.FILE] = None
    """The agent's VecNormalize file, or none."""
    trust_agent: Annotated[bool, Role.AGENT] = False
    """Let the agent's file run code of its own."""

    generator: Annotated[str, Role.SEARCH | Role.METHOD | Role.REPEAT] = "prt"
    """The method that proposes cases, or your own as file.py:Name."""
    generator_args: Annotated[Arguments, Role.SEARCH | Role.METHOD] = {}
    """A table of parameters for your own generator."""
    seed: Annotated[RandomSeed, Role.SEARCH | Role.REPEAT] = 0
    """The generator's seed."""
    prior: Annotated[str | float | None, Role.BOX | Role.METHOD] = None
    """Where prt and corners look first in all dimensions: boundary, middle, low, high or a
    value."""
    lam: Annotated[Lambda, Role.BOX | Role.METHOD] = None
    """How strongly PRT keeps to its prior, from 1 upwards. It is 20 unless the subject says."""
    block: Annotated[Count | None, Role.SEARCH | Role.METHOD] = None
    """PRT restarts after this many cases, which keeps it fast in a long run."""
    explorer: Annotated[Literal["prt", "corners"], Role.SEARCH | Role.METHOD] = "prt"
    """The generator whose cases guided starts from: prt or corners."""
    lag: Annotated[Count, Field(le=limits.LAG), Role.SEARCH | Role.METHOD] = 8
    """How many cases a generator that learns may run ahead of its results. For nearest and
    importance the default is 128."""
    follow_up: Annotated[bool, Role.SEARCH | Role.METHOD] = True
    """importance follows up each failure that it cannot explain. Release 0.2.0's runs do not."""
    warmup: Annotated[Count, Field(le=100_000), Role.SEARCH | Role.METHOD] = 2000
    """The number of passing cases that the fuzzers start from."""
    from_file: Annotated[str | None, Role.SEARCH | Role.FILE] = None
    """A Parquet or CSV file of cases to play. None are generated."""

    cases: Annotated[Count | None, Role.ADJUSTABLE | Role.REPEAT] = None
    """Stop after this many cases."""
    max_failures: Annotated[Count | None, Role.ADJUSTABLE | Role.REPEAT] = None
    """Stop at this failure."""
    time_limit: Annotated[Duration | None, Role.ADJUSTABLE | Role.REPEAT] = None
    """Stop after playing this long, such as 90s or 1h30m."""
    max_rate: Annotated[
        Annotated[float, Field(gt=0, lt=1)] | None, Role.ADJUSTABLE | Role.REPEAT
    ] = None
    """With --check, the failure rate's guaranteed 95% upper bound must be below this."""

    case_timeout: Annotated[Duration, Role.ADJUSTABLE] = 120.0
    """A case that takes more seconds than this is a timeout."""
    control: Annotated[bool, Role.ADJUSTABLE] = True
    """Play a few undisturbed episodes too, to see whether the agent is set up as in training."""
    lockstep: Annotated[bool, Role.ADJUSTABLE] = True
    """Play many episodes side by side in each worker. It changes no result."""
    allow_mixed: Annotated[bool, Role.ADJUSTABLE] = False
    """Accept machines whose results differ."""
    behave_as: Annotated[Literal["0.1.0"] | None, Role.EPISODE] = None
    """Give 0.1.0 to repeat that release's results, faults included. Its stored runs do so."""

    @classmethod
    def with_role(cls, roles: Role) -> set[str]:
        """The settings that have any of `roles`, by their names in a campaign file."""
        return {
            field.alias or name
            for name, field in cls.model_fields.items()
            if any(isinstance(mark, Role) and mark & roles for mark in field.metadata)
        }

    @model_validator(mode="before")
    @classmethod
    def _keys_in_their_tables(cls, table: Any) -> Any:
        """In TOML, every line below [robot] belongs to it."""
        robot = table.get("robot") if isinstance(table, dict) else None
        if isinstance(robot, dict):
            for key in robot.keys() & cls.known():
                raise ValueError(f"Unknown setting 'robot.{key}'. Move it above the line [robot].")
            for key in table.keys() & RobotSettings.known():
                raise ValueError(f"Unknown setting '{key}'. Put it in [robot], as robot.{key}.")
        return table

    def differences(self, other: "Campaign", keys: set[str]) -> list[str]:
        """Those of `keys` whose values differ, in the order of the fields."""
        own, theirs = self.to_json(), other.to_json()
        return [key for key in own if key in keys and own[key] != theirs[key]]

    @property
    def seeks_nearest(self) -> bool:
        """Whether the run asks how far away the nearest failure lies."""
        return bool(self.widen) or self.generator == "nearest"

    @property
    def plays_corners(self) -> bool:
        """Whether the run's cases, or those that it starts from, are those of `corners`."""
        sampler = self.explorer if self.generator == "guided" else self.generator
        return sampler == "corners"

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
        return Domain(dimensions).widened(self.widen) if self.widen else Domain(dimensions)
