"""Playing an agent where it was trained, and saying so wherever the campaign differs from that."""

from pathlib import Path
from typing import Any

from prt_ray import subjects
from prt_ray.agents import Training
from prt_ray.campaign import arguments
from prt_ray.campaign.code import Code
from prt_ray.campaign.reading import anchored
from prt_ray.campaign.settings import NAMED_BY_ENV, Campaign
from prt_ray.errors import BadInput
from prt_ray.subjects.env_ids import family, successor


def apply(campaign: Campaign, trained: Training, code: Code) -> tuple[Campaign, list[str]]:
    """The campaign with what it leaves open taken from the training, and notes for the user."""
    notes = list(trained.notes)
    if trained.env_id and not campaign.env and campaign.subject in (None, *NAMED_BY_ENV):
        if ":" in trained.env_id:  # Gymnasium would import whatever module the file names
            raise BadInput(
                f"The agent's files name the environment {trained.env_id}, which runs a module's "
                f"code. If you trust that, add --env {trained.env_id}."
            )
        campaign = campaign.changed(env=successor(trained.env_id))
        notes.append(f"The environment is {campaign.env}, as the agent's files say.")
        if campaign.env != trained.env_id:
            notes[-1] = (
                f"The agent was trained on {trained.env_id}, which Gymnasium has retired. It plays "
                f"on the next version, {campaign.env}, where it may behave differently."
            )
        env_id, own_steps = campaign.env, None
    else:
        env_id, own_steps = _declared(campaign, code)
        if (
            trained.env_id
            and env_id
            and env_id.rpartition(":")[2] != trained.env_id.rpartition(":")[2]
        ):
            notes.append(
                f"The agent was trained on {trained.env_id}, but plays on {env_id}. Its failures "
                f"may come from that change. To avoid it, use --env {successor(trained.env_id)}."
                if env_id != successor(trained.env_id)
                else f"The agent was trained on {trained.env_id}, which Gymnasium has retired. On "
                f"{env_id} it may behave differently."
            )
            if family(env_id) != family(trained.env_id) and campaign.env:
                if trained.env_args or trained.max_steps:
                    notes.append(f"The arguments that it had in {trained.env_id} are not applied.")
                return campaign, notes

    for name, value in trained.env_args.items():
        if name in campaign.env_args and not _is_same(name, campaign.env_args[name], value):
            notes.append(
                f"The agent was trained with {name} = {value!r:.80}, but the campaign's env_args "
                f"give {campaign.env_args[name]!r:.80}, which is used."
            )
    taken = anchored({"env_args": trained.env_args}, Path.cwd())["env_args"]
    steps = campaign.max_steps or campaign.env_args.get("max_episode_steps") or own_steps
    if trained.max_steps and steps and steps != trained.max_steps:
        notes.append(
            f"The agent was trained on episodes of {trained.max_steps:,} steps, but the campaign "
            f"plays {steps}."
        )
    max_steps = campaign.max_steps if steps else trained.max_steps
    return campaign.changed(env_args=taken | campaign.env_args, max_steps=max_steps), notes


def _declared(campaign: Campaign, code: Code) -> tuple[str | None, int | None]:
    """The environment that the campaign or its subject names, and a custom subject's horizon."""
    if ":" in str(campaign.subject):
        subject = subjects.build(campaign, code)
        return subject.env_id, subject.max_steps
    kind = subjects.BUILT_IN.get(campaign.subject or "humanoid")
    return campaign.env or (kind.env_id if kind else None), None


def _is_same(name: str, given: Any, trained: Any) -> bool:
    if name == "xml_file":
        return Path(str(given)).name == Path(str(trained)).name
    pair = [list(value) if isinstance(value, tuple) else value for value in (given, trained)]
    return arguments.to_json(pair[0]) == arguments.to_json(pair[1])
