"""What passes between the driver and the central actor."""

from collections.abc import Callable
from dataclasses import dataclass, field

from prt_ray.generators.sources import Source
from prt_ray.records import Row
from prt_ray.rollout.self_check import Fingerprint, SelfCheck
from prt_ray.setup import Setup

STARTING_WORKERS, STARTING_GENERATOR = STARTING = ("starting workers", "preparing the generator")
"""What a run waits for before it can play at all."""


@dataclass(frozen=True)
class Job:
    """The cases `first_id` up to `stop_id` of one source, played with one of the setups."""

    setup: int
    open_source: Callable[[Setup], Source]
    first_id: int
    stop_id: int
    lag: int | None = None
    """How far generation may lead the results, if the source learns from them."""
    plain: bool = False


@dataclass(frozen=True)
class PoolPlan:
    workers: int | None
    """None is one a core."""
    is_private: bool
    allow_mixed: bool
    references: list[Fingerprint] | None
    """One for each setup, if the run has them already; else the driver's machine gives them."""


@dataclass
class Update:
    rows: dict[int, list[Row]] = field(default_factory=dict)
    """By job, in order."""
    workers: int = 0
    waiting: str | None = None
    """What idle workers, or the run, are waiting for."""
    findings: list[SelfCheck] | None = None
    notices: list[str] = field(default_factory=list)
    mixed: list[str] = field(default_factory=list)
    error: Exception | None = None
