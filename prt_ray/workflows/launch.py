"""Launching a campaign, and resuming one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from prt_ray import commands
from prt_ray.campaign.roles import Role
from prt_ray.campaign.settings import Campaign
from prt_ray.errors import BadInput, RunHopeless
from prt_ray.runtime.connection import Connection, warn_if_in_job_folder
from prt_ray.setup import AGENT, Setup
from prt_ray.store.folder import Folder
from prt_ray.store.manifest import settings_of_format
from prt_ray.store.run import ABORTED, FINISHED, STOPPED, Run
from prt_ray.store.status import Status
from prt_ray.store.writer import Writer, holds_run, new_folder, require_unused
from prt_ray.workflows.campaign_task import CampaignTask
from prt_ray.workflows.plan import Plan, campaign_from, listed_cases
from prt_ray.workflows.playable import require_playable, require_sound
from prt_ray.workflows.session import (
    ASKED_TO_STOP,
    INTERRUPTED,
    TIME_LIMIT,
    Watcher,
    final_status,
    lacks_control,
    play,
)

__all__ = ["INTERRUPTED", "campaign_from", "launch", "launch_or_resume", "resume"]

ADJUSTABLE = Campaign.with_role(Role.ADJUSTABLE)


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
        return _go_on(writer, setup, connection, watch, is_asked=True)
    finally:
        writer.release()


def launch_or_resume(plan: Plan, out: str, connection: Connection, watch: Watcher) -> Status:
    """`launch` for a scheduler to repeat: each repeat ends as one undisturbed launch would have."""
    if not holds_run(folder := Folder(out)):
        return launch(plan, out, connection, watch)
    run = Run(folder)
    try:
        wanted = _require_same_campaign(run, plan)
    except BadInput:
        require_sound(run, run.setup())  # A correction may be what makes the campaign differ.
        raise
    writer = Writer.reopen(run)
    try:
        settings, manifest = wanted.campaign.to_json(), run.manifest
        # An earlier run gives as many cases as it has played, which must not shorten this one.
        changed = ADJUSTABLE & plan.given if plan.earlier else ADJUSTABLE
        setup = _adjusted(writer, {key: settings[key] for key in changed})
        if manifest.state == ABORTED and not manifest.can_resume:
            raise RunHopeless(f"{run} cannot go on. {manifest.why}")
        is_stopped = manifest.why == ASKED_TO_STOP or run.has_stop_request()
        if is_stopped and not CampaignTask(writer, setup).is_done:
            writer.note(state=STOPPED, why=ASKED_TO_STOP)
            return final_status(writer)
        return _go_on(writer, setup, connection, watch, is_asked=False)
    finally:
        writer.release()


def _go_on(
    writer: Writer, setup: Setup, connection: Connection, watch: Watcher, is_asked: bool
) -> Status:
    """`is_asked` is true for `resume`, which a person gave, and which withdraws a `stop`."""
    run, task, time_limit = writer.run, CampaignTask(writer, setup), setup.campaign.time_limit
    is_late = bool(time_limit and writer.played_s >= time_limit)
    # A scheduler's retry of a finished run ends as the first attempt did, control or not.
    may_add_control = is_asked or run.manifest.state != FINISHED
    owes_control = may_add_control and lacks_control(writer, setup)
    is_complete = is_late or (task.is_done and not owes_control)
    require_playable(run, setup, is_complete)
    # Only what has changed: the rest stays exactly as an earlier release may have written it.
    settings, changed = (
        setup.campaign.to_json(),
        setup.campaign.differences(run.manifest.settings, ADJUSTABLE),
    )
    facts: dict[str, Any] = {"campaign": run.manifest.campaign | {k: settings[k] for k in changed}}
    if listed := listed_cases(setup):
        facts["listed_cases"] = listed
    if is_late or task.is_done:
        task.require_hope()
    if is_complete:
        writer.note(**facts, state=FINISHED, why=task.ending or TIME_LIMIT)
        return final_status(writer)
    with connection:
        if is_asked:
            writer.withdraw_stop_request()
        return play(task, setup, connection, watch, **facts)


def _require_same_campaign(run: Run, plan: Plan) -> Setup:
    """The setup of `plan`, which may differ from the run's only in what `resume` can change."""
    stored = run.setup()
    # Not `changed`, which would make every default, such as the lag, count as given.
    of_release = {"behave_as": stored.campaign.behave_as}
    of_release |= settings_of_format(run.manifest.format_version)
    campaign = plan.campaign.model_copy(update=of_release)
    wanted = replace(plan, campaign=campaign).gather(stored=stored.domain)[0]
    # Files count by their content and a box by its bounds, so paths may have changed.
    ignored = Campaign.with_role(Role.ADJUSTABLE | Role.FILE) | {"width"}
    if not any(name.startswith(AGENT) for name in stored.files):
        ignored.remove("agent")  # It names a function, too.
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
    if not stored.domain.is_same_as(wanted.domain):
        found.append("the domain differs")
    if found:
        raise BadInput(
            f"{run} holds another campaign: {found[0]}. Give a new --out, or finish the stored "
            f"campaign with: {commands.resume(run)}"
        )
    return wanted


def _adjusted(writer: Writer, changes: Mapping[str, Any]) -> Setup:
    run = writer.run
    # A name that is no setting gets its own message below.
    if fixed := sorted((set(changes) & set(Campaign.known())) - ADJUSTABLE):
        raise BadInput(
            f"'{fixed[0]}' cannot change in the middle of a run. Launch a new one. "
            f"These can: {', '.join(sorted(ADJUSTABLE))}."
        )
    setup = run.setup().changed(**changes)
    cases, stored = setup.campaign.cases, writer.tally.cases
    if cases and cases < stored:
        raise BadInput(f"{run} holds {stored:,} cases already. --cases is the total; give more.")
    if cases and (listed := listed_cases(setup)) and cases > listed:
        raise BadInput(f"The run's file has only {listed:,} cases. Give --cases {listed}.")
    return setup
