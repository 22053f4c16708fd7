"""Reading every file that a campaign names, and filling in what it leaves open."""

import sys
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym

from prt_ray import agents, generators, limits, subjects
from prt_ray.agents import Training
from prt_ray.campaign.code import Code
from prt_ray.campaign.collector import CodeCollector
from prt_ray.campaign.roles import Role
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.errors import BadInput
from prt_ray.setup import checks, defaults, search, training
from prt_ray.setup.base import AGENT, CASES, CODE, Setup, prefixed, under
from prt_ray.subjects import env_ids, starts
from prt_ray.subjects.base import Subject
from prt_ray.subjects.built_in import BuiltInSubject
from prt_ray.subjects.vary.conditions import SEED
from prt_ray.subjects.vary.dimensions import dimensions

KeepsDomain = Callable[[Domain], bool]
"""Says whether a domain stays as it is, without what `defaults` would add."""


def gather(
    campaign: Campaign,
    objects: Mapping[str, bytes] | None = None,
    keeps: KeepsDomain = lambda domain: False,
    is_unchanged: bool = True,
) -> Setup:
    """Read what `campaign` names, and fill in its defaults. `objects` are pickles, by file name.

    A campaign that behaves as an earlier release may fail newer checks, if it `is_unchanged`.
    """
    agent, normaliser = campaign.agent, campaign.vecnormalize
    files = _agent_files(agent, normaliser, campaign.agent_args) if agent else {}
    trained = agents.training(files)
    with redirect_stdout(sys.stderr):  # environments print, and stdout is for results
        setup = _checked(gather_subject(campaign, objects, trained, keeps), is_unchanged)
    path = Path(agent) if agent else _bundled_agent(setup)
    if not agent:
        files = agents.gather(path, normaliser, campaign.agent_args)
    record = agents.recorded(path, files)
    limit = trained.max_steps or _registered_limit(setup.subject)
    setup = replace(
        setup,
        files={**setup.files, **prefixed(AGENT, files)},
        trained=record.trained_return(limit) if record else None,
    )
    setup = search.with_rate_limit(search.with_widening_notes(search.with_explorer_note(setup)))
    if campaign.from_file:
        try:
            return _with_cases(setup, Path(campaign.from_file))
        except BadInput as error:
            lacks_seed = getattr(error, "dimension", None) == SEED
            if not lacks_seed or keeps(setup.domain):
                raise
        return gather(
            campaign, objects, lambda domain: True, is_unchanged
        )  # The seed may be only a default.
    if not (setup.campaign.cases or campaign.max_failures or campaign.time_limit):
        return setup.changed(cases=setup.subject.default_cases)
    return setup


def gather_subject(
    campaign: Campaign,
    objects: Mapping[str, bytes] | None = None,
    trained: Training | None = None,
    keeps: KeepsDomain = lambda domain: False,
) -> Setup:
    """The part of `gather` that generating cases needs."""
    generators.find(campaign)
    if "lag" not in campaign.model_fields_set:
        campaign = campaign.changed(lag=generators.default_lag(campaign.generator))
    collector = CodeCollector()
    if objects:  # They replace those of an earlier run, which its campaign includes.
        collector.files.update(objects)
        kept = [path for path in campaign.include if Path(path).name not in objects]
        campaign = campaign.changed(include=kept)
    campaign = _collect_code(campaign, collector)
    notes: list[str] = []
    if trained and trained != Training() and not campaign.robot:
        campaign, notes = training.apply(campaign, trained, Code(collector.files))
    if campaign.env:
        campaign = campaign.changed(env=env_ids.with_module(campaign.env))
    campaign = _collect_data(campaign, collector)

    code = Code(collector.files)
    generators.find(campaign, code)  # A user's class can be checked only now.
    campaign, subject, about_reset = _with_subject(campaign, code)
    if isinstance(subject, BuiltInSubject) and not campaign.behave_as:
        campaign = campaign.changed(width=subject.width)
    found = dimensions(subject, campaign, code, partial(subjects.make_env, subject, campaign, code))
    files, notes = prefixed(CODE, collector.files), [*notes, *about_reset, *collector.notes]
    setup = Setup(campaign, campaign.adjusted(Domain(found)), files, tuple(notes))
    if campaign.behave_as or keeps(setup.domain):
        return setup
    return defaults.with_defaults(setup, found)


def _checked(setup: Setup, is_unchanged: bool) -> Setup:
    try:
        return checks.checked(setup)
    except BadInput as error:
        if not (is_unchanged and setup.campaign.behave_as) or setup.campaign.fail_when:
            raise
        return setup.noting(str(error))  # 0.1.0 refused less, and its campaigns must go on


def _with_subject(campaign: Campaign, code: Code) -> tuple[Campaign, Subject, list[str]]:
    """The subject that the campaign names or that suits it, if it loses nothing of the reset."""
    chosen = campaign.changed(subject=campaign.subject or subjects.choose(campaign, code))
    subject = subjects.build(chosen, code)
    is_stock = env_ids.is_gymnasiums(subject.env_id)  # The tests compare those.
    if is_stock or campaign.behave_as or not isinstance(subject, BuiltInSubject):
        return chosen, subject, []
    if starts.keeps_own_reset(subject, partial(subjects.make_env, subject, chosen, code)):
        return chosen, subject, []
    cause = (
        f"The reset of {subject.env_id} does more than draw a state, so starting it from a chosen "
        "state gave another episode."
    )
    if campaign.subject or campaign.width:
        raise BadInput(f"{cause} Leave out 'subject' and 'width', and each case is a reset seed.")
    chosen = campaign.changed(subject="gymnasium")
    return chosen, subjects.build(chosen, code), [f"{cause} Each case is a seed of that reset."]


def _bundled_agent(setup: Setup) -> Path:
    subject, campaign = setup.subject, setup.campaign
    name = subject.bundled_agent
    if campaign.subject == "gymnasium":
        kinds = [kind for kind in subjects.BUILT_IN.values() if kind.env_id == subject.env_id]
        name = kinds[0].bundled_agent if kinds else None
    if not name:
        raise BadInput(
            f"No agent is bundled for {campaign.env or campaign.subject}. "
            "Give yours with --agent PATH."
        )
    return agents.bundled(name)


def _registered_limit(subject: Subject) -> int | None:
    spec = gym.registry.get(str(subject.env_id).rpartition(":")[2])
    return spec.max_episode_steps if spec else subject.max_steps


def with_agent(
    setup: Setup,
    agent: str,
    vecnormalize: str | None,
    trust: bool = False,
    objects: Mapping[str, bytes] | None = None,
) -> Setup:
    """`setup`, played by another agent in the same environment. `agent` is anchored."""
    collector = CodeCollector()
    collector.files.update(under(CODE, setup.files), **objects or {})
    checkpoint = _agent_files(agent, vecnormalize, {})
    agent = agent if checkpoint else collector.collect(agent)
    files = {name: data for name, data in setup.files.items() if not name.startswith(AGENT)}
    files |= prefixed(CODE, collector.files) | prefixed(AGENT, checkpoint)
    own = Campaign(agent=agent, vecnormalize=vecnormalize, trust_agent=trust).to_json()
    settings = {key: own[key] for key in Campaign.with_role(Role.AGENT)}
    return replace(setup.changed(**settings), files=files, trained=None)


def with_generator(setup: Setup, settings: Mapping[str, Any]) -> Setup:
    """`setup` with other settings for its generator. A user's class among them is anchored."""
    campaign = setup.campaign.changed(**settings)
    generators.find(campaign)
    if not generators.is_plugin(campaign.generator):
        return replace(setup, campaign=campaign)
    collector = CodeCollector()
    collector.files.update(under(CODE, setup.files))
    campaign = campaign.changed(generator=collector.collect(campaign.generator))
    files = {**setup.files, **prefixed(CODE, collector.files)}
    setup = replace(setup, campaign=campaign, files=files)
    generators.find(campaign, setup.code)
    return setup


def _is_code(agent: str | None) -> bool:
    return bool(agent and ":" in Path(agent).name and not Path(agent).exists())


def _agent_files(agent: str, vecnormalize: str | None, args: dict[str, Any]) -> dict[str, bytes]:
    """Empty for an agent that is code."""
    if not _is_code(agent):
        return agents.gather(Path(agent), vecnormalize, args)
    if args:
        raise BadInput("agent_args describe a saved network, and this agent is code. Remove them.")
    if vecnormalize not in (None, "none"):
        raise BadInput("--vecnormalize needs a checkpoint. Normalise inside the function.")
    return {}


def _collect_code(campaign: Campaign, collector: CodeCollector) -> Campaign:
    robot = campaign.robot and campaign.robot.to_json()
    for entry in robot["observation"] if robot else ():
        entry["function"] = entry["function"] and collector.collect(entry["function"])
    return campaign.changed(
        robot=robot,
        subject=campaign.subject and collector.collect(campaign.subject),
        generator=collector.collect(campaign.generator),
        env=campaign.env and collector.collect(campaign.env),
        wrappers=[w.to_json() | {"name": collector.collect(w.name)} for w in campaign.wrappers],
        agent=collector.collect(str(campaign.agent))
        if _is_code(campaign.agent)
        else campaign.agent,
    )


def _collect_data(campaign: Campaign, collector: CodeCollector) -> Campaign:
    """After the code, since a data file keeps its place relative to the code."""
    changes: dict[str, Any] = {"include": [collector.include(Path(p)) for p in campaign.include]}
    if (model := Path(str(campaign.env_args.get("xml_file")))).is_absolute():
        changes["env_args"] = campaign.env_args | {"xml_file": collector.include_model(model)}
    if robot := campaign.robot:
        changes["robot"] = robot.to_json() | {"model": collector.include_model(Path(robot.model))}
    return campaign.changed(**changes)


def _with_cases(setup: Setup, path: Path) -> Setup:
    from prt_ray.campaign import case_file

    cases = case_file.read(path, setup.domain)
    wanted = min(setup.campaign.cases or limits.CASES, len(cases))
    files = {**setup.files, CASES: case_file.to_parquet(cases, setup.domain)}
    return replace(setup.changed(cases=wanted), files=files)
