"""Catching a wrong description, which otherwise looks like a bad policy."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prt_ray.agents import Agent
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.errors import BadInput
from prt_ray.subjects.base import Episode
from prt_ray.subjects.built_in import Play
from prt_ray.subjects.lanes import SimulationError
from prt_ray.subjects.robot.model import RobotModel
from prt_ray.subjects.robot.observation import Observation
from prt_ray.subjects.robot.oracles import FELL
from prt_ray.subjects.robot.state import COMMANDS
from prt_ray.subjects.vary.conditions import Conditions
from prt_ray.text import count, listed

USUAL_HERTZ = (20, 200)
LEAST_WALK_M = 0.5
"""A trial that asks for less than this says nothing about walking."""


def require_effect(campaign: Campaign, inputs: Observation, has_oracle: bool) -> None:
    """Raises BadInput for a campaign that could not fail, or that varies what nothing reads."""
    settings = inputs.settings
    if not (has_oracle or campaign.min_return is not None):
        raise BadInput(
            "This robot cannot fall, since its root cannot tilt or max_tilt is 180, so no case "
            "would fail. Give its root body a <freejoint/>, or set another oracle in [robot], such "
            "as min_height or min_joint_clearance."
        )
    is_seen = any(entry.term == "command" or entry.function for entry in settings.observation)
    if not is_seen and (key := next((key for key in COMMANDS if key in campaign.vary), None)):
        raise BadInput(
            f'vary.{key} would never reach the policy. Add {{ term = "command" }} to '
            "robot.observation, or remove it from [vary]."
        )
    if "observation_noise" in campaign.vary and not inputs.noise.any():
        raise BadInput(
            "vary.observation_noise multiplies each entry's noise, and all of those are 0. Give an "
            "entry of robot.observation a noise, such as noise = 0.05."
        )


def misfit(robot: RobotModel, inputs: Observation, agent: Agent, error: BadInput) -> BadInput:
    """`error`, which the agent raised on this robot, in the terms of the description."""
    joints, sizes = robot.joints, agent.sizes()
    gives = f"robot.observation gives {inputs.size:,}: {inputs.lengths()}"
    drives = f"{count(joints.count, 'joint')}: {listed(joints.names[: joints.count], 40)}"
    if not sizes:
        return BadInput(f"{error} As to the number of inputs, {gives}. The actions drive {drives}.")
    problems = []
    if sizes[0] != inputs.size:
        problems.append(
            f"The policy takes {sizes[0]:,} inputs, but {gives}. "
            + _length_advice(sizes[0], inputs)
        )
    if sizes[1] != joints.count:
        problems.append(
            f"The policy gives {count(sizes[1], 'action')}, but the description drives {drives}. "
            "List the policy's own joints in robot.joints, in its order."
        )
    return BadInput(" ".join(problems)) if problems else error


def _length_advice(wanted: int, inputs: Observation) -> str:
    frame, gap = inputs.size // inputs.settings.history, wanted - inputs.size
    advice = (
        f"That is {abs(gap):,} too {'few' if gap > 0 else 'many'}. Compare the entries with the "
        "training's observation."
    )
    if wanted % frame == 0:
        return f"{advice} With history = {wanted // frame} they would fit."
    if alike := [entry.given.name for entry in inputs.entries if entry.size == -gap]:
        return f"{advice} They would fit without one of: {listed(alike)}."
    return advice


def description_notes(robot: RobotModel) -> Iterator[str]:
    """What the description leaves open in a way that is often not meant."""
    settings, joints, model = robot.settings, robot.joints, robot.model
    if settings.substeps is None and 1 / robot.step_s > USUAL_HERTZ[1]:
        yield (
            f"robot.substeps is not given, so the policy acts at every physics step, "
            f"{1 / robot.step_s:.0f} times a second. Set it to the training's decimation."
        )
    if settings.max_tilt < np.pi:
        yield f"robot.max_tilt is in degrees, so the robot has fallen at {settings.max_tilt:g}°."
    if not settings.joints and (np.diff(joints.actuators) < 0).any():
        yield (
            "The model lists its actuators in another order than its joints. The policy gets the "
            f"joints' order ({listed(joints.names, 4)}). List robot.joints to change or confirm it."
        )
    if robot.replaced_servos:
        yield (
            f"robot.kp and kd replace the model's own servos on {listed(robot.replaced_servos, 3)}."
            " The joints' own damping still adds to kd."
        )
    if idle := [joints.names[index] for index in np.flatnonzero(~robot.is_controlled)]:
        table = "kp and kd" if robot.has_gains else "default_angles"
        yield (
            f"The policy does not drive {listed(idle, 3)}, whose controls stay as they are at the "
            f"start. To hold them at their default angles, name them in a table of {table}."
        )
    actuators = joints.actuators[: joints.count]
    is_geared = (model.actuator_gear[actuators, 0] != 1) & (
        model.actuator_biasprm[actuators, 1] != 0
    )
    geared = [joints.names[index] for index in np.flatnonzero(is_geared)]
    if geared and not robot.has_gains:
        yield (
            f"The servos of {listed(geared, 3)} have a gear, and the targets are their controls, "
            "so each joint turns to its target divided by its gear. If the targets are angles, "
            "give robot.kp and kd."
        )


def trial_notes(
    robot: RobotModel, play: Play, nominal: Conditions, domain: Domain
) -> Iterator[str]:
    """Plays the nominal case, and then a walk forwards if the campaign has one."""
    commands = {key: nominal.own[key] for key in COMMANDS if key in nominal.own}
    calm = Conditions(commands, {}, nominal.seed)
    try:
        episode = play(nominal)
    except SimulationError as error:
        yield (
            f"The simulation goes unstable in the robot's nominal case ({error}). Lower "
            "robot.timestep and raise substeps to match, or lower kd, or give the model's joints "
            f"their armature. {_likely_causes(robot)}"
        )
        return
    if failure := episode.info["failure"]:
        said = f"The robot {_ending(robot, episode)} in its nominal case"
        if not play(calm).info["failure"]:
            yield (
                f"{said}, but passes with no disturbance at all. Most cases may fail, since [vary] "
                "holds a value fixed, or has a range that leaves out the undisturbed value."
            )
        elif failure == FELL:
            yield f"{said}, even with no disturbance. {_likely_causes(robot)}"
        else:
            yield f"{said}, even with no disturbance. Loosen that oracle, or check the description."
        return
    start, end = robot.start_position[2], episode.info["position"][2]
    if robot.free_joint is not None and robot.settings.min_height is None and end < start / 3:
        yield (
            f"In its nominal case the robot's root sinks from {start:.2f} m to {end:.2f} m, which "
            f"passes only because robot.min_height is not set. {_likely_causes(robot)}"
        )
        return
    forwards = domain.dimensions.get(COMMANDS[0])
    speed = max(forwards.extremes[-1] / 2 if forwards else 0, commands.get(COMMANDS[0], 0))
    if speed * episode.steps * robot.step_s >= LEAST_WALK_M:
        yield from _walking_notes(robot, play, replace(calm, own={COMMANDS[0]: speed}))


def _walking_notes(robot: RobotModel, play: Play, walk: Conditions) -> Iterator[str]:
    episode, speed = play(walk), walk.own[COMMANDS[0]]
    told = f"Told to walk forwards at {speed:g} m/s, with no disturbance, the robot"
    asked = speed * episode.steps * robot.step_s
    walked = float(np.linalg.norm((episode.info["position"] - robot.start_position)[:2]))
    if episode.info["failure"] == FELL:
        yield f"{told} {_ending(robot, episode)}. {_likely_causes(robot)}"
    elif not episode.terminated and walked < asked / 4:
        yield f"{told} moves {walked:.2f} m and not {asked:.2f} m. {_likely_causes(robot)}"


def _ending(robot: RobotModel, episode: Episode) -> str:
    failure = episode.info["failure"]
    what = "falls" if failure == FELL else f"fails ({failure})"
    return f"{what} after {episode.steps * robot.step_s:.2f} s ({count(episode.steps, 'step')})"


def _likely_causes(robot: RobotModel) -> str:
    return (
        "A wrong description is the usual cause, and then this campaign says nothing about the "
        "policy. Compare these with the training's configuration:\n"
        + "\n".join(f"  - {cause}" for cause in [*_suspects(robot), *_usual_causes(robot)])
    )


def _suspects(robot: RobotModel) -> Iterator[str]:
    """What is odd in this description."""
    model, joints, hertz = robot.model, robot.joints, 1 / robot.step_s
    ids, actuators = joints.ids[: joints.count], joints.actuators[: joints.count]
    if not robot.has_gains and not model.actuator_biasprm[actuators, 1].any():
        yield "kp and kd are missing: the actuators are motors, so the targets act as torques."
    if not USUAL_HERTZ[0] <= hertz <= USUAL_HERTZ[1]:
        yield f"The policy acts {hertz:.3g} times a second, where most act 50 times."
    angles, (low, high) = robot.default_qpos[joints.positions[: len(ids)]], model.jnt_range[ids].T
    is_outside = model.jnt_limited[ids].astype(bool) & ((angles < low) | (angles > high))
    if outside := [joints.names[index] for index in np.flatnonzero(is_outside)]:
        yield (
            f"The default angles of {listed(outside, 3)} lie outside their ranges. They may be "
            "missing, in degrees, or in another order."
        )


def _usual_causes(robot: RobotModel) -> Iterator[str]:
    settings = robot.settings
    yield (
        f"The joint order (joints), now {listed(robot.joints.names[: robot.joints.count], 4)}. "
        "Isaac Lab goes through the limbs level by level, and MuJoCo one limb at a time."
    )
    yield "The scales: action_scale, and each observation entry's scale. Also the entries' order."
    yield f"The gains (kp and kd), now {'as given' if robot.has_gains else 'those of the model'}."
    start = "the model's own pose" if settings.keyframe is None else f"keyframe {settings.keyframe}"
    source = f"those of {start}" if settings.default_angles is None else "as given"
    yield f"The default angles (default_angles), now {source}. The start is {start}."
    yield f"The step: {robot.substeps} × {robot.model.opt.timestep:g} s (substeps × timestep)."
