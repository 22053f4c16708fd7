"""What prt-ray's own subjects offer beyond the public interface."""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import gymnasium as gym

from prt_ray.agents import Agent
from prt_ray.campaign.code import Code
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.errors import BadInput
from prt_ray.subjects.base import Episode, Subject
from prt_ray.subjects.lanes import LanePlan, Lanes
from prt_ray.subjects.vary.variable import Variable

if TYPE_CHECKING:
    from prt_ray.subjects.vary.conditions import Conditions

MakeEnv = Callable[[], gym.Env]
Play = Callable[["Conditions"], Episode]


class BuiltInSubject(Subject):
    """A subject that takes its form from the campaign, and may bring lanes of its own.

    Once configured it notes nothing on itself, so one instance serves every lane. `cartpole.py` is
    a short example.
    """

    code: Code
    """The files that travel with the campaign. It is set before `configure`."""
    fails_when: str
    """Completes "A case fails if …"."""
    fails_only_by_termination = False
    """If so, a campaign whose environment never terminates is refused."""
    width: float | None = None
    """The half-width of the box, if one number gives it. The setting `width` changes it."""
    takes_width = False
    env_bytes = 0
    """The memory of one environment, where that is enough to limit the number of lanes."""
    variables: Mapping[str, Variable] = {}
    """Keys of [vary] that `reset` applies itself. They arrive in its case."""
    probe_steps: int | None = 100
    """How much of each trial episode shows that its lanes are faithful; None for all of it."""

    def configure(self, campaign: Campaign, make_env: MakeEnv) -> None:
        """Set whatever depends on the campaign, such as the domain."""

    def fast_lanes(self, campaign: Campaign) -> Iterator[Callable[[LanePlan], Lanes]]:
        """Lanes that can play `campaign`, fastest first. Each is checked before it is used."""
        return iter(())

    def misfit(self, agent: Agent, error: BadInput) -> BadInput:
        """The message for an agent whose `check` raised `error` in this subject's environment."""
        return error

    def trial_notes(self, play: Play, nominal: "Conditions", domain: Domain) -> Iterator[str]:
        """What the user should know before the campaign, from any episodes that it plays."""
        return iter(())


def own_variables(subject: Subject) -> Mapping[str, Variable]:
    return subject.variables if isinstance(subject, BuiltInSubject) else {}
