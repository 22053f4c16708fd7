"""A run at one moment, as the live display, `status` and `--json` show it."""

from dataclasses import asdict, dataclass, field
from typing import Any

from prt_ray.records import ERROR, FAIL, PASS, TIMEOUT
from prt_ray.store.run import RUNNING, Run
from prt_ray.store.tally import Tally


@dataclass(frozen=True)
class Activity:
    """What only the live writer knows."""

    elapsed_s: float = 0.0
    cases_per_s: float | None = None
    remaining_s: float | None = None
    workers: int = 0
    waiting: str | None = None


@dataclass(frozen=True)
class Status:
    run: str
    state: str
    why: str | None
    subject: str
    generator: str
    seed: int
    planned: int | None
    max_failures: int | None
    cases: int
    passes: int
    failures: int
    errors: int
    timeouts: int
    first_failure: int | None
    latest_failures: list[dict[str, Any]]
    notices: list[str]
    activity: Activity = field(default_factory=Activity)

    def to_json(self) -> dict[str, Any]:
        flat = asdict(self)
        return flat | flat.pop("activity")


def status_of(run: Run, state: str, tally: Tally, activity: Activity) -> Status:
    campaign = run.manifest["campaign"]
    return Status(
        run=str(run),
        state=state,
        why=None if state == RUNNING else run.manifest.get("why"),
        subject=campaign["env"] if campaign["subject"] == "mujoco" else campaign["subject"],
        generator="file" if campaign["from_file"] else campaign["generator"],
        seed=campaign["seed"],
        planned=campaign["cases"],
        max_failures=campaign["max_failures"],
        cases=tally.cases,
        passes=tally.verdicts[PASS],
        failures=tally.verdicts[FAIL],
        errors=tally.verdicts[ERROR],
        timeouts=tally.verdicts[TIMEOUT],
        first_failure=tally.first_failure,
        latest_failures=list(tally.latest_failures),
        notices=list(run.manifest["notices"]),
        activity=activity,
    )


def read_status(run: Run) -> Status:
    state, said = run.state(), run.progress()
    run.reload()
    tally, elapsed_s = Tally.of(run), said.get("elapsed_s", 0.0)
    activity = Activity(**said) if state == RUNNING else at_rest(tally, elapsed_s)
    return status_of(run, state, tally, activity)


def at_rest(tally: Tally, elapsed_s: float) -> Activity:
    return Activity(elapsed_s, tally.cases / elapsed_s if elapsed_s else None)
