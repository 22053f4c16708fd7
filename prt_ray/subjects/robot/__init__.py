"""A real robot, from its MJCF file and the campaign's [robot].

`model` sets the MuJoCo model up, `observation` and `oracles` read its `state`, and `env` makes a
Gymnasium environment of them. `lanes` does that for many episodes at once. `diagnosis` catches a
wrong description. `template` drafts one from `exports` and `guesses`. They import MuJoCo, so they
are imported only once a campaign has a robot.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from prt_ray import commands
from prt_ray.agents import Agent
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain, Real
from prt_ray.errors import BadInput
from prt_ray.subjects.base import Episode
from prt_ray.subjects.built_in import BuiltInSubject, Diagnosis, MakeEnv, Play
from prt_ray.subjects.lanes import LanePlan, Lanes
from prt_ray.subjects.vary import signals
from prt_ray.subjects.vary.variable import Variable
from prt_ray.text import listed

if TYPE_CHECKING:
    from prt_ray.subjects.robot.env import RobotEnv
    from prt_ray.subjects.robot.model import RobotModel
    from prt_ray.subjects.vary.conditions import Conditions


SPEEDS = ("m/s", "m/s", "rad/s")
"""The units of the commands."""


class Robot(BuiltInSubject):
    """A case offsets the angles and velocities of the policy's joints at the start."""

    reuse_env = True
    takes_width = True
    fails_only_by_termination = True
    width: float = 0.05
    max_steps: int = 500
    set_up_advice = (
        "Check that [robot] has the joints, gains, scales, observation and step of the training."
    )

    def configure(self, campaign: Campaign, make_env: MakeEnv) -> None:
        from prt_ray.subjects.robot import env, model, state
        from prt_ray.subjects.robot.diagnosis import description

        if not campaign.robot:
            raise BadInput(
                "The subject robot needs a [robot] table. This writes a campaign with one: "
                + commands.init_robot("MODEL.xml", "POLICY")
            )
        self._robot = model.RobotModel(campaign.robot, self.code.folder)
        self.env_bytes = self._robot.model.nbuffer
        self.width = campaign.width or self.width
        self.domain = dict.fromkeys(env.offset_names(self._robot), Real(-self.width, self.width))
        self.variables = {
            **{
                name: Variable(0.0, unit=unit)
                for name, unit in zip(state.COMMANDS, SPEEDS, strict=True)
            },
            **signals.VARIABLES,
            "action_delay": replace(signals.VARIABLES["action_delay"], limits=(0, self.max_steps)),
        }
        with self.make_env() as made:
            self._inputs = made.inputs
            self.fails_when = ", or if ".join(oracle.fails_when for oracle in made.score.oracles)
        description.require_effect(campaign, self._inputs, bool(self.fails_when))

    def make_env(self, described_as: "RobotModel | None" = None, **env_args: Any) -> "RobotEnv":
        """The diagnosis gives `described_as`, to try another description."""
        from prt_ray.subjects.robot.env import RobotEnv

        return RobotEnv(described_as or self._robot, self.code, self.max_steps)

    def fast_lanes(self, campaign: Campaign) -> Iterator[Callable[[LanePlan], Lanes]]:
        from prt_ray.subjects.robot.lanes import RobotLanes

        settings = self._robot.settings
        needs_data = settings.no_floor_contact or any(e.function for e in settings.observation)
        if self._robot.free_joint is not None and not (needs_data or campaign.show_nominal_body):
            yield RobotLanes

    def reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        return env.reset(seed=seed, options=case)[0]

    def own_reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        """From the described pose. The command stays, since it is the task and no disturbance."""
        from prt_ray.subjects.robot.state import COMMANDS

        return self.reset(env, {name: case[name] for name in COMMANDS if name in case}, seed)

    def earlier_fault(self, env: Any) -> str | None:
        from prt_ray.subjects.robot.oracles import has_floor_margin

        if has_floor_margin(self._robot):
            return "It missed a body on the floor where a contact margin held that body up."
        if raised := self._robot.raised_limits:
            return f"The model's lower limit held in place of robot.torque_limit: {listed(raised)}."
        return None

    def failure(self, episode: Episode) -> str | None:
        return episode.info["failure"]

    def margin(self, episode: Episode) -> float | None:
        return episode.info["margin"] if math.isfinite(episode.info["margin"]) else None

    def misfit(self, agent: Agent, error: BadInput) -> BadInput:
        from prt_ray.subjects.robot.diagnosis import description

        return description.misfit(self._robot, self._inputs, agent, error)

    def trial_notes(self, play: Play, nominal: "Conditions", domain: Domain) -> Iterator[str]:
        from prt_ray.subjects.robot.diagnosis import chatter, description, trial

        yield from self._robot.notes()
        yield from description.description_notes(self._robot)
        yield from chatter.chatter_notes(self._robot, self.code.folder)
        yield from trial.trial_notes(self._robot, play, nominal, domain, self.max_steps)

    def needs_diagnosis(self, notes: list[str]) -> bool:
        from prt_ray.subjects.robot.diagnosis import description, trial, walk

        # Without a command, a change that only keeps it upright would pass for the right one.
        robot = self._robot
        can_be_judged = walk.can_travel(robot) and description.sees_command(robot.settings)
        return can_be_judged and any(trial.BLAME in note or trial.DOUBT in note for note in notes)

    def diagnosis(self, nominal: "Conditions", domain: Domain) -> Diagnosis:
        from prt_ray.subjects.robot.diagnosis.search import Search

        return Search(self._robot, self.code.folder, nominal, domain)
