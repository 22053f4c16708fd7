"""One stretch of playing a run: from starting the runtime to closing the writer."""

import logging
import math
import threading
import time
from collections.abc import Callable

from prt_ray.errors import LockstepDiffers, RunAborted
from prt_ray.records import FAIL
from prt_ray.runtime.connection import Connection
from prt_ray.runtime.driver import Runtime
from prt_ray.runtime.messages import STARTING, Update
from prt_ray.setup import Setup
from prt_ray.store import outage
from prt_ray.store.run import ABORTED, FINISHED, RUNNING, STOPPED
from prt_ray.store.status import Activity, Status, at_rest, status_of
from prt_ray.store.writer import Writer
from prt_ray.workflows.campaign_task import CampaignTask
from prt_ray.workflows.control import ControlTask
from prt_ray.workflows.interrupts import deferred_interrupts
from prt_ray.workflows.pace import Pace
from prt_ray.workflows.playable import fingerprint_of

INTERRUPTED, ASKED_TO_STOP, TIME_LIMIT = "interrupted", "asked to stop", "time limit"
UNFINISHED = "The time limit came before the control had ended, so the set-up is unchecked."
GRACE_S = 15.0
"""How long an interrupted run waits for unavailable storage. Kubernetes kills after 30 s."""
CONTROL_AFTER_S = 10.0
"""The control waits for the first failure, so as not to delay it, but no longer than this."""

Watcher = Callable[[Status], None]

logger = logging.getLogger(__name__)


def play(
    task: CampaignTask, setup: Setup, connection: Connection, watch: Watcher, **facts: object
) -> Status:
    """Add `facts` to the manifest, and play until the campaign ends or is stopped.

    However it ends, the writer saves and closes.
    """
    writer, fingerprint = task.writer, fingerprint_of(task.writer.run)
    try:
        writer.note(**facts, state=RUNNING, why=None)
        watch(status_of(writer.run, RUNNING, writer.tally, Activity(waiting="starting Ray")))
        with (
            Runtime(connection, [setup], [fingerprint]) as runtime,
            deferred_interrupts() as interrupted,
        ):
            session = _Session(task, watch, interrupted)
            with outage.observed_by(session.wait_for_storage):
                control = ControlTask(setup) if lacks_control(writer, setup) else None
                if not task.is_done:
                    runtime.submit(task)
                writer.close(*session.follow(runtime, control))
    except KeyboardInterrupt:
        _close(task, watch, STOPPED, INTERRUPTED, **facts)
    except BaseException as error:
        why = str(error).partition("\n")[0]
        facts["can_resume"] = getattr(error, "can_resume", True)
        if isinstance(error, LockstepDiffers):
            facts |= {"is_trusted": False, "notices": [*writer.run.manifest.notices, str(error)]}
        try:
            _close(task, watch, ABORTED, why, **facts)
        except RunAborted as second:
            logger.info("The run could not be closed either: %s", second)
        raise
    return final_status(writer)


def lacks_control(writer: Writer, setup: Setup) -> bool:
    """Whether the run should have a control, and has none yet."""
    manifest = writer.run.manifest
    return setup.campaign.control and manifest.is_guarded and not manifest.control


def final_status(writer: Writer) -> Status:
    # From the tally: reading a long run back would take more memory than playing it did.
    ended = at_rest(writer.tally, writer.published_s)
    return status_of(writer.run, writer.run.manifest.state, writer.tally, ended)


def _close(task: CampaignTask, watch: Watcher, state: str, why: str, **facts: object) -> None:
    """Close the writer, where a further signal does not cut the saving short."""
    with deferred_interrupts() as interrupted:
        if state == STOPPED:
            interrupted.set()
        with outage.observed_by(_Session(task, watch, interrupted).wait_for_storage):
            task.writer.close(state, why, **facts)


class _Session:
    def __init__(self, task: CampaignTask, watch: Watcher, interrupted: threading.Event) -> None:
        self._task, self._writer, self._watch = task, task.writer, watch
        self._interrupted = interrupted
        self._give_up_at: float | None = None
        self._pace, self._workers = Pace(), 0
        self._ticked: float | None = None
        """When the time played was last counted. None while that clock stands still."""

    def follow(self, runtime: Runtime, control: ControlTask | None) -> tuple[str, str]:
        """Run until the campaign and its control end, and return its state and the reason."""
        task, writer, time_limit = self._task, self._writer, self._task.campaign.time_limit
        publish_at, has_begun = 0.0, False
        update = None
        while not task.ending or control:
            if control and self._is_time_for_control(update):
                control = self._advanced(control, runtime)
                if task.ending and not control:
                    break
            try:
                update = runtime.poll()
            except RunAborted as error:
                # A scheduler signals all of a job's processes at once, so Ray may end first.
                if self._interrupted.is_set() and error.can_resume:
                    return STOPPED, INTERRUPTED
                raise
            task.record(update)
            writer.append([])
            now = time.monotonic()
            # The limit is time to play in, unless no worker ever comes.
            if has_begun := has_begun or update.waiting not in STARTING:
                writer.played_s += now - (self._ticked or now)
                self._ticked = now
            left_s = time_limit and time_limit - writer.played_s
            activity = self._activity(update, left_s, control.activity if control else None)
            self._show(activity)
            if task.ending and not control:
                break
            if self._interrupted.is_set():
                return STOPPED, INTERRUPTED
            if left_s is not None and left_s <= 0:
                if control:
                    writer.note(about_control=[UNFINISHED])
                return FINISHED, task.ending or TIME_LIMIT
            if now >= publish_at:
                writer.publish(activity)
                if writer.is_asked_to_stop():
                    return STOPPED, ASKED_TO_STOP
                publish_at = time.monotonic() + writer.run.folder.poll_s
        return FINISHED, str(task.ending)

    def _is_time_for_control(self, update: Update | None) -> bool:
        writer, time_limit = self._writer, self._task.campaign.time_limit
        has_failed = writer.tally.verdicts[FAIL] or (update and update.unstored_failures)
        is_late = writer.played_s >= min(CONTROL_AFTER_S, (time_limit or math.inf) / 2)
        return bool(has_failed or is_late or self._task.ending)

    def _advanced(self, control: ControlTask, runtime: Runtime) -> ControlTask | None:
        """None once its finding is stored."""
        run = self._writer.run
        notices = list(run.manifest.notices)
        if not (found := control.advance(runtime, notices)):
            return control
        if found.remedy:
            notices.append(found.remedy.notice(run))
        self._writer.note(control=found.control, about_control=found.sentences, notices=notices)
        return None

    def wait_for_storage(self, why: str) -> bool:
        """Show why nothing moves, and say whether to wait on."""
        self._ticked = None
        self._show(Activity(self._writer.elapsed_s, workers=self._workers, waiting=why))
        if not self._interrupted.is_set():
            return True
        self._give_up_at = self._give_up_at or time.monotonic() + GRACE_S
        return time.monotonic() < self._give_up_at

    def _show(self, activity: Activity) -> None:
        self._watch(status_of(self._writer.run, RUNNING, self._writer.tally, activity))

    def _activity(self, update: Update, left_s: float | None, doing: str | None) -> Activity:
        done, planned = self._writer.tally.cases, self._task.campaign.cases
        self._workers = update.workers
        rate = self._pace.per_second(done, update.workers > 0)
        estimates = [left_s, (planned - done) / rate if planned and rate else None]
        remaining_s = min((max(left, 0) for left in estimates if left is not None), default=None)
        waiting = self._writer.outage or update.waiting or doing
        elapsed_s, unstored = self._writer.elapsed_s, update.unstored_failures
        return Activity(elapsed_s, rate, remaining_s, update.workers, waiting, unstored)
