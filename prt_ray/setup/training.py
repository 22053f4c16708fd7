"""Playing an agent where it was trained, and saying so wherever the campaign differs from that."""

from pathlib import Path
from typing import Any, NamedTuple

from prt_ray import subjects
from prt_ray.agents import Training
from prt_ray.campaign import arguments
from prt_ray.campaign.code import Code
from prt_ray.campaign.reading import anchored
from prt_ray.campaign.settings import NAMED_BY_ENV, Campaign
from prt_ray.errors import BadInput
from prt_ray.subjects.base import Subject
from prt_ray.subjects.env_ids import family, successor


class _Declared(NamedTuple):
    """What the campaign or its subject says of the environment."""

    env_id: str | None
    max_steps: int | None = None
    needs_env: bool = False
    makes_own_env: bool = False


def apply(campaign: Campaign, trained: Training, code: Code) -> tuple[Campaign, list[str]]:
    """The campaign with what it leaves open taken from the training, and notes for the user."""
    notes, declared = list(trained.notes), _declared(campaign, code)
    if trained.env_id and declared.needs_env:
        if ":" in trained.env_id:  # Gymnasium would import whatever module the file names
            raise BadInput(
                f"The agent's files name the environment {trained.env_id}, which runs a module's "
                f"code. If you trust that, add --env {trained.env_id}."
            )
        campaign = campaign.changed(env=successor(trained.env_id))
        notes.append(
            _other_env(trained.env_id, str(campaign.env))
            or f"The environment is {campaign.env}, as the agent's files say."
        )
    elif trained.env_id and declared.env_id:
        notes += filter(None, [_other_env(trained.env_id, declared.env_id)])
        if family(declared.env_id) != family(trained.env_id):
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
    if not declared.makes_own_env:
        taken = _as_before_retirement(trained, campaign.env or declared.env_id) | taken
    steps = campaign.max_steps or campaign.env_args.get("max_episode_steps") or declared.max_steps
    if trained.max_steps and steps and steps != trained.max_steps:
        notes.append(
            f"The agent was trained on episodes of {trained.max_steps:,} steps, but the campaign "
            f"plays {steps}."
        )
    max_steps = campaign.max_steps if steps else trained.max_steps
    return campaign.changed(env_args=taken | campaign.env_args, max_steps=max_steps), notes


def _declared(campaign: Campaign, code: Code) -> _Declared:
    if ":" in str(campaign.subject):
        subject = subjects.custom(campaign, code)
        env_id = campaign.env or subject.env_id
        makes_own_env = type(subject).make_env is not Subject.make_env
        return _Declared(env_id, subject.max_steps, not (env_id or makes_own_env), makes_own_env)
    kind = subjects.BUILT_IN.get(str(campaign.subject))
    is_open = not (campaign.env or campaign.robot) and campaign.subject in (None, *NAMED_BY_ENV)
    return _Declared(campaign.env or (kind.env_id if kind else None), needs_env=is_open)


def _as_before_retirement(trained: Training, played: str | None) -> dict[str, Any]:
    """The arguments under which `played` observes and pays as the retired version did."""
    if trained.env_id not in ("Ant-v2", "Ant-v3") or played != "Ant-v4":
        return {}
    zeros = {"contact_force_range": (0, 0)} if trained.saw_no_contact_forces else {}
    return {"use_contact_forces": True} | zeros


def _other_env(trained_on: str, played: str) -> str | None:
    if played.rpartition(":")[2] == trained_on.rpartition(":")[2]:
        return None
    if played == successor(trained_on):
        return (
            f"The agent was trained on {trained_on}, which Gymnasium has retired. It plays on the "
            f"next version, {played}, where it may behave differently."
        )
    return (
        f"The agent was trained on {trained_on}, but plays on {played}. Its failures may come from "
        f"that change. To avoid it, use --env {successor(trained_on)}."
    )


def _is_same(name: str, given: Any, trained: Any) -> bool:
    if name == "xml_file":
        return Path(str(given)).name == Path(str(trained)).name
    pair = [list(value) if isinstance(value, tuple) else value for value in (given, trained)]
    return arguments.to_json(pair[0]) == arguments.to_json(pair[1])
