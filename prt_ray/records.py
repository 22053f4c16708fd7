"""The records that flow from generator to rollout to store."""

from dataclasses import dataclass
from typing import Any, NamedTuple

PASS, FAIL, ERROR, TIMEOUT = VERDICTS = ("pass", "fail", "error", "timeout")
RESULT_FIELDS = ("verdict", "reason", "steps", "episode_return", "margin", "trajectory_hash")
"""The part of an outcome that a case decides, wherever and whenever it is played."""
BRIEF_FIELDS = ("reason", "steps", "episode_return")


class Case(NamedTuple):
    case_id: int
    values: list[float]
    """In domain order and the user's units."""
    draws: list[float]
    """The generator's points in the unit cube, end to end: any invalid ones, then this case's."""
    warmup: bool = False
    generation_s: float = 0.0
    weight: float | None = None
    """What a failure here adds to the rate, if the generator estimates one from this case."""
    unmeasured: int | None = None
    """An earlier failure whose share of the rate was not measured when this case was drawn.
    Without one, it is this case's own id if a failure here would be such a one."""


class Outcome(NamedTuple):
    verdict: str
    reason: str | None = None
    steps: int | None = None
    episode_return: float | None = None
    margin: float | None = None
    trajectory_hash: str | None = None
    duration_s: float = 0.0
    finished_at: float = 0.0
    node: str = ""
    summary: Any = None
    """What the generator asked to know of the trajectory: a flat float32 array."""
    traceback: str | None = None

    @property
    def result(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in RESULT_FIELDS)

    @property
    def was_judged(self) -> bool:
        return self.verdict in (PASS, FAIL)


Row = tuple[Case, Outcome]


@dataclass(frozen=True)
class TrainedReturn:
    """The mean return that an agent's files recorded in training."""

    mean: float
    error: float
    """The standard error of that mean."""
    source: str
    """Which episodes those were, in words."""
    steps: float
    """The mean length of those episodes."""
    horizon: int | None
    """How many steps they were allowed, if that is known."""


@dataclass(frozen=True)
class Control:
    """Undisturbed episodes from the environment's own reset. It is the `control` of `--json`."""

    episodes: int
    failures: int
    mean_return: float | None
    trained_return: float | None
    suspect: bool
    """Whether the agent does so badly that the set-up is the likely cause."""


def in_brief(case_id: int, outcome: Outcome) -> dict[str, Any]:
    """A failure as the display shows it."""
    return {"case_id": case_id} | {name: getattr(outcome, name) for name in BRIEF_FIELDS}
