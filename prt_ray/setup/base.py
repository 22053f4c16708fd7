"""A campaign with the bytes of every file that it names: all that another machine needs."""

import hashlib
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import gymnasium as gym

from prt_ray import agents, subjects
from prt_ray.agents.base import Agent
from prt_ray.agents.formats import FORMATS
from prt_ray.campaign.code import Code
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.errors import BadInput
from prt_ray.generators.sources import Validity
from prt_ray.records import TrainedReturn
from prt_ray.subjects.base import Subject
from prt_ray.subjects.vary.conditions import Conditions, Variation
from prt_ray.subjects.vary.dimensions import variables
from prt_ray.subjects.vary.variable import Variable

AGENT, CODE, CASES = "agent/", "code/", "cases.parquet"


@dataclass(frozen=True)
class Setup:
    """It can be pickled. Its subject and code are loaded anew wherever they are first needed."""

    campaign: Campaign
    domain: Domain
    files: Mapping[str, bytes]
    notes: tuple[str, ...] = ()
    """What the user should know, found while the files were gathered."""
    oracle: str | None = None
    """What counts as a failure, in a sentence. Only a freshly gathered setup has it."""
    fails_by_termination: bool = False
    """Whether that is known to be the only way to fail."""
    about_box: str | None = None
    """How the cases compare with the environment's own starts, in a sentence or two."""
    trained: TrainedReturn | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # What was loaded stays behind.
        return Setup, (self.campaign, self.domain, self.files)

    def changed(self, **settings: Any) -> "Setup":
        return replace(self, campaign=self.campaign.changed(**settings))

    def noting(self, *notes: str) -> "Setup":
        return replace(self, notes=(*self.notes, *notes))

    @cached_property
    def code(self) -> Code:
        return Code(under(CODE, self.files))

    @cached_property
    def subject(self) -> Subject:
        return subjects.build(self.campaign, self.code)

    def new_subject(self) -> Subject:
        """One for another environment. A built-in subject notes nothing, so it can be shared."""
        return subjects.build(self.campaign, self.code) if self.is_custom else self.subject

    def make_env(self, subject: Subject, **env_args: Any) -> gym.Env:
        return subjects.make_env(subject, self.campaign, self.code, **env_args)

    @cached_property
    def variation(self) -> Variation:
        return Variation(self.campaign, self.subject, self.domain)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """What the keys of [vary] stand for."""
        if not self.campaign.vary:
            return {}
        with closing(self.make_env(self.subject)) as env:
            return variables(self.subject, self.campaign, self.code, env)

    def conditions(self, values: list[float]) -> Conditions:
        """What the case with these values is played under."""
        return self.variation.conditions(self.domain.decode(values))

    @property
    def nominal(self) -> Conditions:
        """What the nominal case is played under."""
        return self.conditions(self.domain.nominal.tolist())

    @property
    def validity(self) -> Validity | None:
        """The subject's filter, if it has one."""
        if not self.is_custom or type(self.subject).is_valid is Subject.is_valid:
            return None
        return lambda case: self.subject.is_valid(self.variation.conditions(case).own)

    @property
    def is_custom(self) -> bool:
        return ":" in str(self.campaign.subject)

    @property
    def agent_modules(self) -> list[str]:
        """What `load_agent` will import, as far as the agent's files tell."""
        return [format.module for format in FORMATS if AGENT + format.file in self.files]

    def load_agent(self) -> Agent:
        if checkpoint := under(AGENT, self.files):
            if self.campaign.trust_agent:
                self.code.activate()  # its own classes may be among the included files
            return agents.load(checkpoint, self.campaign.trust_agent, self.campaign.behave_as)
        function = self.code.resolve(str(self.campaign.agent))
        if not callable(function):
            raise BadInput(
                f"The agent {self.campaign.agent} cannot be called. "
                "Name a function that takes an observation and returns an action."
            )
        return agents.FunctionAgent(function, self.campaign.behave_as)

    @cached_property
    def checksums(self) -> dict[str, str]:
        return {name: hashlib.sha256(data).hexdigest() for name, data in self.files.items()}


def under(prefix: str, files: Mapping[str, bytes]) -> dict[str, bytes]:
    return {n.removeprefix(prefix): data for n, data in files.items() if n.startswith(prefix)}


def prefixed(prefix: str, files: Mapping[str, bytes]) -> dict[str, bytes]:
    return {prefix + name: data for name, data in files.items()}
