"""A run at one moment, as the live display, `status` and `--json` show it."""

import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from prt_ray.campaign.settings import NAMED_BY_ENV
from prt_ray.generators import may_learn
from prt_ray.generators.corners.ends import ends_of, settings_for_bounds
from prt_ray.records import ERROR, FAIL, PASS, TIMEOUT, Control
from prt_ray.store.case_words import in_words
from prt_ray.store.rate import Rate, RateBasis, rate_of
from prt_ray.store.run import ABORTED, RUNNING, Run
from prt_ray.store.shortening import ShorterEpisodes, shorter_episodes
from prt_ray.store.tally import Tally
from prt_ray.store.widening import wider_box


@dataclass(frozen=True)
class Activity:
    """What only the live writer knows."""

    elapsed_s: float = 0.0
    cases_per_s: float | None = None
    remaining_s: float | None = None
    workers: int = 0
    waiting: str | None = None
    unstored_failures: list[dict[str, Any]] = field(default_factory=list)
    """The first few that were found, and wait for earlier cases to end."""


@dataclass(frozen=True)
class Status:
    """Its fields, with those of `activity` beside them, are the keys of `--json`."""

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
    mean_return: float | None
    """Of the judged cases."""
    first_failure: int | None
    latest_failures: list[dict[str, Any]]
    notices: list[str]
    oracle: str | None
    """What counts as a failure. Older runs do not say."""
    about_box: str | None
    """How the box compares with the environment's own starts, where those are known."""
    control: Control | None
    about_control: list[str]
    """The control in sentences."""
    listed: int | None
    """How many cases the file or the earlier run holds that this run takes its cases from."""
    unplayed: int
    """Cases that were planned or listed, and have no result."""
    can_resume: bool
    """False if the run was aborted for a fault in its own inputs."""
    wider_box: list[str]
    """KEY=VALUE settings that would make the box larger, if it can be."""
    has_untried_corners: bool
    """Whether the box has corners, and the run's generator does not go through them."""
    corner_settings: list[str]
    """KEY=VALUE settings without which `corners` would keep some range at a point inside it."""
    widen: float | None
    in_box: dict[str, int]
    """The `cases`, `failures` and `unjudged` cases at a distance of 1 or less."""
    nearest_failure: dict[str, Any] | None
    """Its `case_id` and `distance`."""
    nearest_case: dict[str, Any] | None
    """Its values by dimension, if the run sought it."""
    about_nearest_case: str | None
    """Those of its values that lie furthest out, in words and with their units."""
    rate: Rate | None
    rate_basis: RateBasis | None
    max_rate: float | None
    shorter_episodes: ShorterEpisodes | None
    lag: int | None
    """None unless the generator learns."""
    lanes: int | None
    """How many episodes a worker plays at once."""
    activity: Activity = field(default_factory=Activity)

    @property
    def is_suspect(self) -> bool:
        """Whether the control blames the set-up."""
        return bool(self.control and self.control.suspect)

    def to_json(self) -> dict[str, Any]:
        flat = asdict(self)
        return flat | flat.pop("activity")


def status_of(run: Run, state: str, tally: Tally, activity: Activity) -> Status:
    manifest, campaign = run.manifest, run.manifest.settings
    width = campaign.width if campaign.vary.get("start", True) else None
    generator = "file" if campaign.from_file else campaign.generator
    rate, rate_basis = rate_of(tally.box, tally.cases, manifest)
    nearest = tally.nearest_values if campaign.seeks_nearest else None
    has_corners = bool(ends_of(run.domain, campaign))
    for_corners = settings_for_bounds(run.domain, campaign)
    return Status(
        run=str(run),
        state=state,
        why=None if state == RUNNING else manifest.why,
        subject=str(campaign.env if campaign.subject in NAMED_BY_ENV else campaign.subject),
        generator=generator,
        seed=campaign.seed,
        planned=campaign.cases,
        max_failures=campaign.max_failures,
        cases=tally.cases,
        passes=tally.verdicts[PASS],
        failures=tally.verdicts[FAIL],
        errors=tally.verdicts[ERROR],
        timeouts=tally.verdicts[TIMEOUT],
        mean_return=tally.mean_return,
        first_failure=tally.first_failure,
        latest_failures=list(tally.latest_failures),
        notices=list(manifest.notices),
        oracle=manifest.oracle,
        about_box=manifest.about_box,
        control=manifest.control,
        about_control=list(manifest.about_control),
        listed=manifest.listed_cases,
        unplayed=max(0, max(campaign.cases or 0, manifest.listed_cases or 0) - tally.cases),
        can_resume=state != ABORTED or manifest.can_resume,
        wider_box=wider_box(width, run.domain),
        has_untried_corners=has_corners and (bool(for_corners) or not campaign.plays_corners),
        corner_settings=for_corners,
        widen=campaign.widen,
        in_box={key: getattr(tally.box, key) for key in ("cases", "failures", "unjudged")},
        nearest_failure=tally.nearest_failure,
        nearest_case=run.domain.decode(nearest) if nearest else None,
        about_nearest_case=in_words(nearest, run.domain) if nearest else None,
        rate=rate,
        rate_basis=rate_basis,
        max_rate=campaign.max_rate,
        shorter_episodes=shorter_episodes(tally, manifest),
        lag=campaign.lag if may_learn(generator) else None,
        lanes=manifest.lanes,
        activity=activity,
    )


def read_status(run: Run) -> Status:
    return next(follow(run))


def follow(run: Run) -> Iterator[Status]:
    """The status now and then, up to the first that is not RUNNING. No part is read twice."""
    state, tally = run.state(), Tally.of(run)
    while state == RUNNING:
        said = run.progress()
        live = {known.name: said[known.name] for known in fields(Activity) if known.name in said}
        yield status_of(run, state, tally, Activity(**live))
        time.sleep(run.folder.poll_s)
        state = run.state()
        tally.catch_up(run)
    yield status_of(run, state, tally, at_rest(tally, run.progress().get("elapsed_s", 0.0)))


def at_rest(tally: Tally, elapsed_s: float) -> Activity:
    return Activity(elapsed_s, tally.cases / elapsed_s if elapsed_s else None)
