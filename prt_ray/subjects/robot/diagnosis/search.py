"""Trying each single change to a description, and naming the one that makes the robot walk."""

from collections import Counter
from pathlib import Path
from statistics import fmean

import numpy as np

from prt_ray.domain import Domain
from prt_ray.records import Outcome
from prt_ray.subjects.built_in import Diagnosis, Play, Remedy
from prt_ray.subjects.robot.diagnosis import walk
from prt_ray.subjects.robot.diagnosis.changes import Change, single_changes
from prt_ray.subjects.robot.diagnosis.walk import LEAST_SCORE, USUAL_COMMAND, Command, Walk
from prt_ray.subjects.robot.model import RobotModel
from prt_ray.subjects.robot.state import COMMANDS
from prt_ray.subjects.vary.conditions import Conditions
from prt_ray.text import count, listed

AS_GIVEN = 0
"""The number of the change that changes nothing."""
FINALISTS = 6
"""So many of the changes that pass the first walk play the other walks."""
LEAST_GAIN = 0.15
"""A smaller gain in the mean score may be luck, or a policy that likes another setting better."""
NEAR_TIE = 0.02
LONGEST_QUOTED = 60
"""Longer settings are named in words, and stand only in the command."""
FORWARDS: Command = (USUAL_COMMAND[0], 0.0, 0.0)
UNPLAYABLE = Walk(0, 0, 0, 0, 0)
"""For a change that the model refuses, or with which the simulation goes unstable."""


class Search(Diagnosis):
    """Every change plays the trial's walk, and the best go on to other commands.

    A request is the number of a change and the number of a command.
    """

    def __init__(self, robot: RobotModel, folder: Path, nominal: Conditions, domain: Domain):
        self._robot, self._folder, self._nominal = robot, folder, nominal
        self._changes = [Change("none", "no change", {}), *single_changes(robot)]
        self._commands = _commands(nominal, domain)
        self._counted = count(len(self._changes) - 1, "single change")
        self._walks: dict[tuple[int, int], Walk] = {}
        self._requests: list[tuple[int, int]] = []

    @property
    def activity(self) -> str:
        return f"trying {self._counted} to the robot's description"

    def next_requests(self) -> np.ndarray:
        wanted = [(change, 0) for change in range(len(self._changes))]
        if self._walks:
            others = range(1, len(self._commands))
            wanted = [(change, other) for change in self._finalists() for other in others]
            wanted += [(AS_GIVEN, other) for other in others] if wanted else []
        self._requests = [request for request in wanted if request not in self._walks]
        return np.array(self._requests, float)

    def play(self, play: Play, request: list[float]) -> Walk:
        change, command = map(int, request)
        robot = self._changes[change].applied(self._robot, self._folder)
        return walk.walk(play, robot, self._nominal, self._commands[command])

    def add(self, outcomes: list[Outcome]) -> None:
        for request, outcome in zip(self._requests, outcomes, strict=True):
            self._walks[request] = Walk(*outcome.summary) if outcome.was_judged else UNPLAYABLE

    def _helpful(self) -> list[int]:
        """The changes that make the robot walk, and clearly better than before, best first."""
        return sorted(filter(self._helps, self._finalists()), key=self._score, reverse=True)

    def _score(self, change: int) -> float:
        return fmean(walked.score for walked in self._walks_of(change))

    def remedy(self) -> Remedy:
        if not (helpful := self._helpful()):
            return Remedy(self._none_helps(), [])
        best, *others = helpful
        change = self._changes[best]
        settings = change.assignments
        is_short = len("".join(settings)) <= LONGEST_QUOTED
        said = (
            f"It walks with {' and '.join(settings) if is_short else change.meaning}. Of "
            f"{self._counted} to the description, that one follows commands best: it scores "
            f"{self._score(best):.2f} of 1, against {self._score(AS_GIVEN):.2f} as described."
        )
        if ignored := self._ignored(best):
            said += f" Even so, it ignores {ignored}."
        rivals = [other for other in others if self._score(other) > self._score(best) - NEAR_TIE]
        if rivals:
            meanings = [self._changes[rival].meaning for rival in rivals]
            said += f" It does nearly as well with {', or with '.join(meanings)}."
        has_functions = any(entry.function for entry in self._robot.settings.observation)
        if has_functions and "observation" in change.settings:
            said += " The setting names your functions from their own folder, so use it there."
        return Remedy(said, settings)

    def _helps(self, change: int) -> bool:
        stays_up = not any(walked.has_fallen for walked in self._walks_of(change))
        enough = max(LEAST_SCORE, self._score(AS_GIVEN) + LEAST_GAIN)
        return stays_up and self._score(change) >= enough

    def _finalists(self) -> list[int]:
        first, command = self._first_walks(), self._commands[0]
        passing = [change for change, walked in first.items() if walked.follows(command)]
        walks_as_given = self._walks[AS_GIVEN, 0].follows(command) or self._ignored(AS_GIVEN)
        if not (passing or walks_as_given):  # The robot may be unable to follow all of a command.
            passing = list(filter(self._ignored, first))
        passed: dict[Walk, int] = {}
        for change in passing:
            passed.setdefault(first[change], change)  # Of those that act alike, this is plainest.
        return sorted(passed.values(), key=lambda change: -first[change].score)[:FINALISTS]

    def _ignored(self, change: int) -> str | None:
        """The one part of the first command that the robot ignores, if it follows the rest."""
        axis = self._walks[change, 0].ignored_axis(self._commands[0])
        return None if axis is None else COMMANDS[axis]

    def _first_walks(self) -> dict[int, Walk]:
        return {change: self._walks[change, 0] for change in range(1, len(self._changes))}

    def _walks_of(self, change: int) -> list[Walk]:
        return [self._walks[change, command] for command in range(len(self._commands))]

    def _none_helps(self) -> str:
        kinds = Counter(change.kind for change in self._changes[1:])
        tried = listed([f"{kind} ({number})" for kind, number in kinds.items()], len(kinds))
        unplayed = sum(walked is UNPLAYABLE for walked in self._first_walks().values())
        if unplayed:
            tried += f". Of those, {unplayed} went unstable, timed out or could not be played"
        conclusion = (
            "So the description has several mistakes or another kind, such as wrong gains or a "
            "wrong model. Or else the commands lie beyond the training's ranges, or the policy is "
            "this weak in MuJoCo."
        )
        if ignored := self._ignored(AS_GIVEN):
            conclusion = f"So it may well be the policy itself that ignores {ignored}."
        return (
            f"None of {self._counted} to the description makes the robot follow its commands "
            f"clearly better. These were tried: {tried}. {conclusion}"
        )


def _commands(nominal: Conditions, domain: Domain) -> list[Command]:
    """The trial's command, its reverse and standing, as far as the ranges allow, and FORWARDS.

    Nearly every policy can go forwards. A change that spoils that only hides a weakness elsewhere.
    """
    wanted = [USUAL_COMMAND, tuple(-part for part in USUAL_COMMAND), (0.0, 0.0, 0.0)]
    commands = [walk.nearest_command(command, nominal, domain) for command in wanted]
    if not walk.asks_to_move(
        commands[0], walk.FIRM_COMMAND
    ):  # Too many wrong descriptions can stand.
        commands.insert(0, FORWARDS)
    return list(dict.fromkeys([*commands, FORWARDS]))
