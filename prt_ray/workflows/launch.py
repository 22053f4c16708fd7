"""Launching a campaign, and resuming one."""

import os
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from prt_ray.campaign import case_file
from prt_ray.campaign.reading import override, read_campaign
from prt_ray.campaign.settings import Campaign
from prt_ray.errors import BadInput, RunAborted
from prt_ray.runtime.connection import Connection, Placement
from prt_ray.runtime.driver import Runtime
from prt_ray.runtime.messages import STARTING, Update
from prt_ray.setup import CASES, Setup, gather
from prt_ray.store.folder import Folder
from prt_ray.store.run import ABORTED, ADJUSTABLE, FINISHED, RUNNING, STOPPED, Run
from prt_ray.store.status import Activity, Status, at_rest, read_status, status_of
from prt_ray.store.writer import Writer, new_folder, require_unused
from prt_ray.subjects import BUILT_IN
from prt_ray.versions import differences, library_versions
from prt_ray.workflows.campaign_task import CampaignTask, fingerprint_of
from prt_ray.workflows.interrupts import deferred_interrupts
from prt_ray.workflows.pace import Pace

PUBLISH_S = 1.0
INTERRUPTED = "interrupted"

Watcher = Callable[[Status], None]


def campaign_from(source: str | None, overrides: Mapping[str, Any]) -> Campaign:
    """As `read_campaign`, and `source` may also be a run, whose campaign is played again."""
    if source and source not in BUILT_IN and ("://" in source or os.path.isdir(source)):
        return Campaign.parse(override(Run(source).as_campaign(), overrides))
    return read_campaign(source, overrides)


def launch(
    campaign: Campaign,
    out: str | None,
    placement: Placement,
    watch: Watcher,
    objects: Mapping[str, bytes] | None = None,
) -> Status:
    folder = Folder(out) if out else None
    if folder:
        require_unused(folder)
    with Connection(placement) as connection:
        setup = gather(campaign, objects)
        writer = Writer.create(folder or new_folder(setup.campaign.short_name), setup)
        try:
            return _conduct(CampaignTask(writer, setup), setup, connection, watch)
        except BadInput:
            if not writer.tally.cases:
                writer.discard()
            raise


def resume(
    location: str, changes: Mapping[str, Any], placement: Placement, watch: Watcher
) -> Status:
    run = Run(location)
    writer = Writer.reopen(run)
    try:
        setup = _adjusted(run, writer, {k: v for k, v in changes.items() if v is not None})
        task = CampaignTask(writer, setup)
        # Only these: the other settings stay exactly as an earlier release may have written them.
        adjusted = {key: setup.campaign.to_json()[key] for key in ADJUSTABLE}
        campaign = run.manifest["campaign"] | adjusted
        if task.is_done:
            writer.note(campaign=campaign, state=FINISHED, why=task.ending)
            writer.release()
            return read_status(run)
        _require_same_versions(run, setup.campaign)
        with Connection(placement) as connection:
            writer.note(campaign=campaign, state=RUNNING, why=None)
            return _conduct(task, setup, connection, watch)
    finally:
        writer.release()


def _conduct(task: CampaignTask, setup: Setup, connection: Connection, watch: Watcher) -> Status:
    writer, fingerprint = task.writer, fingerprint_of(task.writer.run)
    try:
        watch(status_of(writer.run, RUNNING, writer.tally, Activity(waiting="starting Ray")))
        with (
            Runtime(connection, [setup], [fingerprint] if fingerprint else None) as runtime,
            deferred_interrupts() as interrupted,
        ):
            runtime.submit(task)
            writer.close(*_follow(task, runtime, interrupted, watch))
    except KeyboardInterrupt:
        writer.close(STOPPED, INTERRUPTED)
    except BaseException as error:
        with suppress(RunAborted):
            writer.close(ABORTED, str(error).partition("\n")[0])
        raise
    # From the tally: reading a long run back would take more memory than playing it did.
    ended = at_rest(writer.tally, writer.run.progress().get("elapsed_s", 0.0))
    return status_of(writer.run, writer.run.manifest["state"], writer.tally, ended)


def _follow(
    task: CampaignTask, runtime: Runtime, interrupted: threading.Event, watch: Watcher
) -> tuple[str, str]:
    """Run until the campaign ends, and return its state and the reason."""
    writer, time_limit = task.writer, task.campaign.time_limit
    pace, published, began = Pace(), 0.0, None
    while not task.ending:
        update = runtime.poll()
        task.record(update)
        writer.append([])
        now = time.monotonic()
        # The limit is time to play in, unless no worker ever comes.
        began = began or (now if update.waiting not in STARTING else None)
        left_s = time_limit and time_limit - (now - (began or now))
        activity = _activity(task, update, pace, left_s)
        watch(status_of(writer.run, RUNNING, writer.tally, activity))
        if task.ending:
            break
        if interrupted.is_set():
            return STOPPED, INTERRUPTED
        if left_s is not None and left_s <= 0:
            return FINISHED, "time limit"
        if now - published >= PUBLISH_S:
            writer.publish(activity)
            published = now
            if writer.is_asked_to_stop():
                return STOPPED, "asked to stop"
    return FINISHED, str(task.ending)


def _activity(task: CampaignTask, update: Update, pace: Pace, left_s: float | None) -> Activity:
    done, planned = task.writer.tally.cases, task.campaign.cases
    rate = pace.per_second(done, update.workers > 0)
    estimates = [left_s, (planned - done) / rate if planned and rate else None]
    remaining_s = min((max(it, 0) for it in estimates if it is not None), default=None)
    return Activity(task.writer.elapsed_s, rate, remaining_s, update.workers, update.waiting)


def _adjusted(run: Run, writer: Writer, changes: Mapping[str, Any]) -> Setup:
    setup = run.setup().changed(**changes)
    if fixed := sorted(set(changes) - ADJUSTABLE):
        raise BadInput(
            f"'{fixed[0]}' cannot change in the middle of a run. Launch a new one. "
            f"These can: {', '.join(sorted(ADJUSTABLE))}."
        )
    cases, stored = setup.campaign.cases, writer.tally.cases
    if cases and cases < stored:
        raise BadInput(f"{run} holds {stored:,} cases already. --cases is the total; give more.")
    if "cases" in changes and CASES in setup.files:
        listed = len(case_file.from_parquet(setup.files[CASES]))
        if cases and cases > listed:
            raise BadInput(f"The run's file has only {listed:,} cases. Give --cases {listed}.")
    return setup


def _require_same_versions(run: Run, campaign: Campaign) -> None:
    found = differences(library_versions(), run.manifest["versions"])
    if found and not campaign.allow_mixed:
        raise BadInput(
            f"This machine has {', '.join(found)}, so its results could differ from the run's. "
            "Install the run's versions, or accept that with --set allow_mixed=true."
        )
