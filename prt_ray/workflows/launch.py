"""Launching a campaign, and resuming one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from prt_ray.errors import BadInput, RunHopeless
from prt_ray.runtime.connection import Connection, warn_if_in_job_folder
from prt_ray.setup import AGENT, Setup
from prt_ray.store.folder import Folder
from prt_ray.store.run import ABORTED, ADJUSTABLE, FINISHED, STOPPED, Run
from prt_ray.store.status import Status
from prt_ray.store.writer import Writer, holds_run, new_folder, require_unused
from prt_ray.text import command
from prt_ray.versions import library_differences, library_versions
from prt_ray.workflows.campaign_task import CampaignTask
from prt_ray.workflows.plan import Plan, campaign_from, listed_cases
from prt_ray.workflows.session import (
    ASKED_TO_STOP,
    INTERRUPTED,
    TIME_LIMIT,
    Watcher,
    final_status,
    play,
)

__all__ = ["INTERRUPTED", "campaign_from", "launch", "launch_or_resume", "resume"]


def launch(
    plan: Plan,
    out: str | None,
    connection: Connection,
    watch: Watcher,
    objects: Mapping[str, bytes] | None = None,
) -> Status:
    """Play `plan` into the new folder `out`, and show `watch` how it goes."""
    folder = Folder(out) if out else None
    if folder:
        require_unused(folder)
    with connection:
        setup, facts = plan.gather(objects)
        folder = folder or new_folder(setup.campaign.short_name)
        warn_if_in_job_folder(folder.path)
        writer = Writer.create(folder, setup, facts=facts)
        try:
            return play(CampaignTask(writer, setup), setup, connection, watch)
        except BadInput:
            if not writer.tally.cases:
                writer.discard()
            raise


def resume(
    location: str, changes: Mapping[str, Any], connection: Connection, watch: Watcher
) -> Status:
    """Go on with a run, also a stopped one, with a time limit that starts anew."""
    writer = Writer.reopen(Run(location))
    try:
        setup = _adjusted(writer, {k: v for k, v in changes.items() if v is not None})
        writer.played_s = 0.0
        return _go_on(writer, setup, connection, watch, withdraws_stop=True)
    finally:
        writer.release()


def launch_or_resume(plan: Plan, out: str, connection: Connection, watch: Watcher) -> Status:
    """`launch` for a scheduler to repeat: each repeat ends as one undisturbed launch would have."""
    if not holds_run(folder := Folder(out)):
        return launch(plan, out, connection, watch)
    run = Run(folder)
    wanted = _require_same_campaign(run, plan)
    writer = Writer.reopen(run)
    try:
        settings, manifest = wanted.campaign.to_json(), run.manifest
        setup = _adjusted(writer, {key: settings[key] for key in ADJUSTABLE})
        if manifest["state"] == ABORTED and manifest.get("can_resume") is False:
            raise RunHopeless(f"{run} cannot go on. {manifest['why']}")
        is_stopped = manifest["why"] == ASKED_TO_STOP or run.has_stop_request()
        if is_stopped and not CampaignTask(writer, setup).is_done:
            writer.note(state=STOPPED, why=ASKED_TO_STOP)
            return final_status(writer)
        return _go_on(writer, setup, connection, watch, withdraws_stop=False)
    finally:
        writer.release()


def _go_on(
    writer: Writer, setup: Setup, connection: Connection, watch: Watcher, withdraws_stop: bool
) -> Status:
    run, task, time_limit = writer.run, CampaignTask(writer, setup), setup.campaign.time_limit
    if not run.manifest.get("is_trusted", True):
        raise RunHopeless(f"{run} cannot go on. {run.manifest['notices'][-1]}")
    # Only these: the other settings stay exactly as an earlier release may have written them.
    adjusted = {key: setup.campaign.to_json()[key] for key in ADJUSTABLE}
    facts: dict[str, Any] = {"campaign": run.manifest["campaign"] | adjusted}
    if listed := listed_cases(setup):
        facts["listed_cases"] = listed
    if task.is_done or (time_limit and writer.played_s >= time_limit):
        task.require_hope()
        writer.note(**facts, state=FINISHED, why=task.ending or TIME_LIMIT)
        return final_status(writer)
    _require_same_versions(run, setup)
    with connection:
        if withdraws_stop:
            writer.withdraw_stop_request()
        return play(task, setup, connection, watch, **facts)


def _require_same_campaign(run: Run, plan: Plan) -> Setup:
    """The setup of `plan`, which may differ from the run's only in what `resume` can change."""
    stored = run.setup()
    # Not `changed`, which would make every default, such as the lag, count as given.
    campaign = plan.campaign.model_copy(update={"behave_as": stored.campaign.behave_as})
    wanted = replace(plan, campaign=campaign).gather()[0]
    # Files count by their content and a box by its bounds, so paths may have changed.
    ignored = ADJUSTABLE | {"vecnormalize", "from_file", "width"}
    if any(name.startswith(AGENT) for name in stored.files):
        ignored |= {"agent"}
    before, now = stored.campaign.to_json(), wanted.campaign.to_json()
    found = [
        f"'{key}' is {now[key]!r}, where the run has {before[key]!r}"
        for key in now
        if key not in ignored and now[key] != before[key]
    ]
    found += [
        f"the input {name} differs"
        for name in sorted(stored.files.keys() | wanted.files.keys())
        if stored.checksums.get(name) != wanted.checksums.get(name)
    ]
    if stored.domain.to_json() != wanted.domain.to_json():
        found.append("the domain differs")
    if found:
        raise BadInput(
            f"{run} holds another campaign: {found[0]}. Give a new --out, or finish the stored "
            f"campaign with '{command('resume', run)}'."
        )
    return wanted


def _adjusted(writer: Writer, changes: Mapping[str, Any]) -> Setup:
    run = writer.run
    setup = run.setup().changed(**changes)
    if fixed := sorted(set(changes) - ADJUSTABLE):
        raise BadInput(
            f"'{fixed[0]}' cannot change in the middle of a run. Launch a new one. "
            f"These can: {', '.join(sorted(ADJUSTABLE))}."
        )
    cases, stored = setup.campaign.cases, writer.tally.cases
    if cases and cases < stored:
        raise BadInput(f"{run} holds {stored:,} cases already. --cases is the total; give more.")
    if cases and (listed := listed_cases(setup)) and cases > listed:
        raise BadInput(f"The run's file has only {listed:,} cases. Give --cases {listed}.")
    return setup


def _require_same_versions(run: Run, setup: Setup) -> None:
    found = library_differences(library_versions(), run.manifest["versions"])
    if found and not setup.campaign.allow_mixed:
        raise BadInput(
            f"This machine has {', '.join(found)}, so its results could differ from the run's. "
            "Install the run's versions, or accept that with --set allow_mixed=true."
        )
