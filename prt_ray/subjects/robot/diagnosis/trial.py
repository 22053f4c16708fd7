"""The trial before a campaign: its nominal case, and then a walk."""

from collections.abc import Iterator

from prt_ray.domain import Domain
from prt_ray.subjects.base import Episode
from prt_ray.subjects.built_in import Play
from prt_ray.subjects.lanes import SimulationError
from prt_ray.subjects.robot.diagnosis import description, obstacles, walk
from prt_ray.subjects.robot.diagnosis.walk import USUAL_COMMAND, Stature
from prt_ray.subjects.robot.model import RobotModel
from prt_ray.subjects.robot.oracles import FELL
from prt_ray.subjects.robot.state import COMMANDS
from prt_ray.subjects.vary.conditions import Conditions
from prt_ray.text import count, listed

BLAME = "A wrong description is the usual cause"
DOUBT = "A wrong description can cause that too"
"""A note that holds the words of either starts the search."""
LEAST_EPISODE_S = 1.0
"""A campaign of shorter episodes is not about walking."""
_FOR_LEVEL_GROUND = "To test it on level ground, give a scene without them."


def trial_notes(
    robot: RobotModel, play: Play, nominal: Conditions, domain: Domain, max_steps: int
) -> Iterator[str]:
    """What the user should know if the robot does not stand, or does not follow a command."""
    command = walk.nearest_command(USUAL_COMMAND, nominal, domain)
    is_about_walking = walk.can_travel(robot) and max_steps * robot.step_s >= LEAST_EPISODE_S
    walks = is_about_walking and walk.asks_to_move(command)
    where = "in the robot's nominal case"
    try:
        for note in _nominal_notes(robot, play, nominal, walks):
            yield note
            if BLAME in note:
                return
        if walks:
            where = f"when the robot is told to go {walk.in_words(command)}"
            walked = walk.walk(play, robot, nominal, command)
            if not walked.follows(command):
                axis = walked.ignored_axis(command)
                causes = _likely_causes(robot) if axis is None else _ignoring(COMMANDS[axis])
                yield (
                    f"Told to go {walk.in_words(command)}, with no disturbance, the robot "
                    f"{walked.in_words(command)}. {causes}"
                )
    except SimulationError as error:
        yield (
            f"The simulation goes unstable {where} ({error}). Lower robot.timestep and raise "
            "substeps to match, or lower kd, or give the model's joints their armature. "
            + _likely_causes(robot)
        )


def _nominal_notes(
    robot: RobotModel, play: Play, nominal: Conditions, walks: bool
) -> Iterator[str]:
    episode, clear = play(nominal), obstacles.cleared(robot)
    if clear is not robot:
        among_obstacles, names = episode, listed(obstacles.names(robot), 4)
        is_stopped = _goes_wrong(robot, episode)
        episode = play(nominal, described_as=clear) if is_stopped else episode
        if is_stopped and not _goes_wrong(robot, episode):
            ending = _ending(robot, among_obstacles) if among_obstacles.info["failure"] else ""
            yield (
                f"The robot {ending or 'collapses'} in its nominal case, but passes without the "
                f"scene's obstacles: {names}. So most cases may fail. {_FOR_LEVEL_GROUND}"
            )
        elif walks:
            yield (
                f"The scene has obstacles: {names}. A case in which the robot walks into one may "
                f"fail for that alone. {_FOR_LEVEL_GROUND}"
            )
    if episode.info["failure"]:
        said = f"The robot {_ending(robot, episode)} in its nominal case"
        command = tuple(nominal.own.get(key, 0.0) for key in COMMANDS)
        failure = play(walk.undisturbed(nominal, command), described_as=clear).info["failure"]
        if not failure:
            yield (
                f"{said}, but passes with no disturbance at all. Most cases may fail, since [vary] "
                "holds a value fixed, or has a range that leaves out the undisturbed value."
            )
        elif failure == FELL:
            yield f"{said}, even with no disturbance. {_likely_causes(robot)}"
        else:
            yield f"{said}, even with no disturbance. Loosen that oracle, or check the description."
        return
    stature, data = Stature(robot), episode.env.unwrapped.data
    if stature.has_collapsed(data):
        yield (
            "In its nominal case the robot collapses: its centre of mass ends "
            f"{stature.of(data):.2f} m above its lowest part, and not {stature.standing:.2f} m. "
            f"Set robot.min_height so that this counts as a fall. {_likely_causes(robot)}"
        )


def _goes_wrong(robot: RobotModel, episode: Episode) -> bool:
    return bool(episode.info["failure"]) or Stature(robot).has_collapsed(episode.env.unwrapped.data)


def _ending(robot: RobotModel, episode: Episode) -> str:
    failure = episode.info["failure"]
    what = "falls" if failure == FELL else f"fails ({failure})"
    return f"{what} after {episode.steps * robot.step_s:.2f} s ({count(episode.steps, 'step')})"


def _ignoring(key: str) -> str:
    return (
        f"So it ignores {key}, and follows the rest. If it cannot do that, or was not trained to, "
        f"add --set vary.{key}=0. {DOUBT}, such as a wrong scale of the command."
    )


def _likely_causes(robot: RobotModel) -> str:
    causes = [*description.suspects(robot), *description.usual_causes(robot)]
    return (
        f"{BLAME}, and then this campaign says nothing about the policy. Compare these with the "
        "training's configuration:\n" + "\n".join(f"  - {cause}" for cause in causes)
    )
