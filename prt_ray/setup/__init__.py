"""A campaign with the bytes of every file that it names: all that another machine needs."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from prt_ray import agents, generators, limits, subjects
from prt_ray.agents.base import Agent
from prt_ray.campaign.code import Code, CodeCollector
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.errors import BadInput
from prt_ray.generators.sources import Validity
from prt_ray.subjects.base import Subject

AGENT, CODE, CASES = "agent/", "code/", "cases.parquet"


@dataclass(frozen=True)
class Setup:
    campaign: Campaign
    domain: Domain
    files: Mapping[str, bytes]
    notes: tuple[str, ...] = ()
    """What the user should know, found while the files were gathered."""
    oracle: str | None = None
    """What counts as a failure, in a sentence. Only a freshly gathered setup has it."""

    def __reduce__(self) -> tuple[Any, ...]:
        # What was loaded stays behind.
        return Setup, (self.campaign, self.domain, self.files)

    def changed(self, **settings: Any) -> "Setup":
        return replace(self, campaign=self.campaign.changed(**settings))

    @cached_property
    def code(self) -> Code:
        return Code(_under(CODE, self.files))

    @cached_property
    def subject(self) -> Subject:
        return subjects.build(self.campaign, self.code)

    @property
    def validity(self) -> Validity | None:
        """The subject's filter, if it has one."""
        has_filter = self.is_custom and type(self.subject).is_valid is not Subject.is_valid
        return self.subject.is_valid if has_filter else None

    @property
    def is_custom(self) -> bool:
        return ":" in str(self.campaign.subject)

    def load_agent(self) -> Agent:
        if checkpoint := _under(AGENT, self.files):
            return agents.load(checkpoint, self.campaign.trust_agent)
        function = self.code.resolve(str(self.campaign.agent))
        if not callable(function):
            raise BadInput(
                f"The agent {self.campaign.agent} cannot be called. "
                "Name a function that takes an observation and returns an action."
            )
        return agents.FunctionAgent(function)

    @cached_property
    def checksums(self) -> dict[str, str]:
        return {name: hashlib.sha256(data).hexdigest() for name, data in self.files.items()}


def gather(campaign: Campaign, objects: Mapping[str, bytes] | None = None) -> Setup:
    """Read what `campaign` names, and fill in its defaults. `objects` are pickles, by file name."""
    setup = gather_subject(campaign, objects)
    if not campaign.agent and not setup.subject.bundled_agent:
        raise BadInput(
            f"No agent is bundled for {campaign.env or campaign.subject}. "
            "Give yours with --agent PATH."
        )
    setup = with_agent(setup, campaign.agent, campaign.vecnormalize)
    trained_with = agents.training(_under(AGENT, setup.files)).env_args
    if trained_with.keys() - campaign.env_args.keys():
        # From the start, since the environment's arguments can change the domain.
        return gather(campaign.changed(env_args=trained_with | campaign.env_args), objects)
    if campaign.from_file:
        return _with_cases(setup, Path(campaign.from_file))
    if not (campaign.cases or campaign.max_failures or campaign.time_limit):
        return setup.changed(cases=setup.subject.default_cases)
    return setup


def gather_subject(campaign: Campaign, objects: Mapping[str, bytes] | None = None) -> Setup:
    """The part of `gather` that generating cases needs."""
    generators.find(campaign)
    collector = CodeCollector()
    changes: dict[str, Any] = {
        "subject": collector.collect(campaign.subject or subjects.name_for_env(campaign.env)),
        "env": campaign.env and collector.collect(campaign.env),
        "wrappers": [
            {"name": collector.collect(w.name), "args": w.args} for w in campaign.wrappers
        ],
    }
    changes["include"] = [collector.include(Path(path)) for path in campaign.include]
    if (model := Path(str(campaign.env_args.get("xml_file")))).is_absolute():
        changes["env_args"] = campaign.env_args | {"xml_file": collector.include(model)}
    campaign = campaign.changed(**changes)
    files = collector.files | dict(objects or {})
    domain = subjects.build(campaign, Code(files)).domain
    return Setup(campaign, campaign.adjusted(Domain(domain)), _prefixed(CODE, files))


def with_agent(setup: Setup, agent: str | None, vecnormalize: str | None) -> Setup:
    """`setup` played by `agent`, an anchored path or reference; None is the bundled agent."""
    files = {name: data for name, data in setup.files.items() if not name.startswith(AGENT)}
    if agent and ":" in Path(agent).name and not Path(agent).exists():
        if vecnormalize not in (None, "none"):
            raise BadInput("--vecnormalize needs a checkpoint. Normalise inside the function.")
        collector = CodeCollector()
        collector.files.update(_under(CODE, files))
        agent = collector.collect(agent)
        files |= _prefixed(CODE, collector.files)
    else:
        path = Path(agent) if agent else agents.bundled(str(setup.subject.bundled_agent))
        files |= _prefixed(AGENT, agents.gather(path, vecnormalize))
    return replace(setup.changed(agent=agent, vecnormalize=vecnormalize), files=files)


def _with_cases(setup: Setup, path: Path) -> Setup:
    from prt_ray.campaign import case_file

    cases = case_file.read(path, setup.domain)
    wanted = min(setup.campaign.cases or limits.CASES, len(cases))
    files = {**setup.files, CASES: case_file.to_parquet(cases, setup.domain)}
    return replace(setup.changed(cases=wanted), files=files)


def _under(prefix: str, files: Mapping[str, bytes]) -> dict[str, bytes]:
    return {n.removeprefix(prefix): data for n, data in files.items() if n.startswith(prefix)}


def _prefixed(prefix: str, files: Mapping[str, bytes]) -> dict[str, bytes]:
    return {prefix + name: data for name, data in files.items()}
