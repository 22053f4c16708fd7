"""What passes between the driver, the central actor and the workers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from prt_ray.errors import RunAborted
from prt_ray.generators.base import Summariser
from prt_ray.generators.sources import Source
from prt_ray.records import Outcome, Row
from prt_ray.rollout.runner import Way
from prt_ray.rollout.self_check import Fingerprint, SelfCheck
from prt_ray.runtime.logs import Line
from prt_ray.setup import Setup

STARTING_WORKERS, STARTING_GENERATOR = STARTING = ("starting workers", "preparing the generator")
"""What a run waits for before it can play at all."""

Key = tuple[int, int]
"""A job, and a case's id in it."""
Order = tuple[Key, int, Way, list[float], Summariser | None]
"""A key, the setup to play with, the way to play, the case, and what to summarise."""


@dataclass(frozen=True)
class Job:
    """The cases `first_id` up to `stop_id`, played with one of the setups.

    They come either from `open_source`, which the central actor calls, or from `listed`.
    """

    setup: int
    open_source: Callable[[Setup], Source] | None
    first_id: int
    stop_id: int
    lag: int | None = None
    """How far generation may lead the results, if the source learns from them."""
    way: Way = Way.FASTEST
    listed: Iterator[np.ndarray] | None = None
    """Blocks of given cases, from `first_id` on. The driver sends each when it is needed."""


@dataclass(frozen=True)
class PoolPlan:
    workers: int | None
    """None is one a core."""
    is_private: bool
    allow_mixed: bool
    references: list[Fingerprint | None]
    """One for each setup. Where no run has one yet, the driver's machine gives it."""
    log_level: int | None = None
    """From which level on the actors send their log. With None they send nothing."""


class Changes(NamedTuple):
    """What the driver tells the central actor. Jobs are named by number."""

    opened: dict[int, Job]
    closed: list[int]
    listed: dict[int, np.ndarray]


@dataclass
class Update:
    """What the central actor tells the driver."""

    rows: dict[int, list[Row]] = field(default_factory=dict)
    """By job, in order."""
    unstored_failures: list[dict[str, Any]] = field(default_factory=list)
    workers: int = 0
    waiting: str | None = None
    """What idle workers, or the run, are waiting for."""
    findings: list[SelfCheck] | None = None
    notices: list[str] = field(default_factory=list)
    mixed: list[str] = field(default_factory=list)
    error: Exception | None = None
    running_low: list[int] = field(default_factory=list)
    """The jobs that need their next block of listed cases."""
    memory_kills: int = 0
    """How many workers Ray has killed for memory since the last update."""
    log: list[Line] = field(default_factory=list)


class Reply(NamedTuple):
    """What a worker tells the central actor after playing."""

    finished: list[tuple[Key, Outcome]]
    log: list[Line]
    error: RunAborted | None = None
