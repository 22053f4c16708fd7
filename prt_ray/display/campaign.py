"""The live display of a campaign."""

from collections.abc import Callable

from prt_ray import commands
from prt_ray.display.progress import Progress
from prt_ray.display.summary import counts, failure_line, lag_advice, title
from prt_ray.display.terminal import styled
from prt_ray.errors import RunAborted
from prt_ray.store.status import Status
from prt_ray.text import count, duration

MOST_SHOWN = 5


class CampaignDisplay(Progress):
    """Shows each status that it is given, and once what counts as a failure."""

    latest: Status | None = None
    _has_shown_failure = _has_advised = False

    def follow(
        self, play: Callable[[Callable[[Status], None]], Status], address: str | None
    ) -> Status:
        """Show a campaign while `play` plays it. If it is aborted, say how to go on."""
        try:
            ended = play(self.show)
        except RunAborted as error:
            if not self.latest or not error.can_resume:
                raise
            command = commands.resume(self.latest.run, address)
            raise RunAborted(f"{error}\nThen go on with: {command}") from None
        self.announce(ended.notices)
        return ended

    def warn_if_suspect(self, status: Status) -> None:
        if status.is_suspect:
            self.announce([" ".join(status.about_control)])

    def show(self, status: Status) -> None:
        if status.oracle and not self.latest:
            self.mention(status.oracle)
        self.latest, activity = status, status.activity
        self.announce(status.notices)
        if status.planned != status.cases:  # Otherwise the summary is about to say it.
            self.warn_if_suspect(status)
        if not self._has_advised and (advice := lag_advice(status)):
            self._has_advised = True
            self.announce([advice])
        failures = [*status.latest_failures, *activity.unstored_failures]
        if failures and not (self._has_shown_failure or self.is_live):
            self._has_shown_failure = True
            self.mention(f"Found a failure, {failure_line(failures[0])}")
        parts = [counts(status), count(activity.workers, "worker")]
        if activity.cases_per_s:
            parts.append(f"{activity.cases_per_s:,.1f} cases/s")
        if activity.remaining_s is not None:
            parts.append(f"{duration(activity.remaining_s)} left")
        latest = [styled(f"  {failure_line(found)}", "red") for found in failures[-MOST_SHOWN:]]
        heading = "Latest failures"
        if activity.unstored_failures:
            heading += " (each is counted once the cases before it have ended)"
        details = (styled(heading, "dim"), *latest) if latest else ()
        done, total = (status.cases, status.planned)
        if not total:
            done, total = status.failures, status.max_failures
        self.update(title(status), ", ".join(parts), done, total, activity.waiting, details)
