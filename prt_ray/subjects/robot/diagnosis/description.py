"""What can be told from reading a description, without playing it."""

from collections.abc import Iterator

import numpy as np

from prt_ray.agents import Agent
from prt_ray.campaign.robot import RobotSettings, Stacked
from prt_ray.campaign.settings import Campaign
from prt_ray.errors import BadInput
from prt_ray.subjects.robot.model import RobotModel
from prt_ray.subjects.robot.observation import Observation
from prt_ray.subjects.robot.state import COMMANDS
from prt_ray.text import count, listed

USUAL_HERTZ = (20, 200)


def require_effect(campaign: Campaign, inputs: Observation, has_oracle: bool) -> None:
    """Raises BadInput for a campaign that could not fail, or that varies what nothing reads."""
    if not (has_oracle or campaign.min_return is not None):
        raise BadInput(
            "This robot cannot fall, since its root cannot tilt or max_tilt is 180, so no case "
            "would fail. Give its root body a <freejoint/>, or set another oracle in [robot], such "
            "as min_height or min_joint_clearance."
        )
    key = next((key for key in COMMANDS if key in campaign.vary), None)
    if key and not sees_command(inputs.settings):
        raise BadInput(
            f'vary.{key} would never reach the policy. Add {{ term = "command" }} to '
            "robot.observation, or remove it from [vary]."
        )
    if "observation_noise" in campaign.vary and not inputs.noise.any():
        raise BadInput(
            "vary.observation_noise multiplies each entry's noise, and all of those are 0. Give an "
            "entry of robot.observation a noise, such as noise = 0.05."
        )


def sees_command(settings: RobotSettings) -> bool:
    """Whether the command can reach the policy."""
    return any(entry.term == "command" or entry.function for entry in settings.observation)


def is_stacked(stacked: Stacked) -> bool:
    return stacked.history > 1 or bool(stacked.history_ages)


def has_history(settings: RobotSettings) -> bool:
    return any(map(is_stacked, [settings, *settings.observation]))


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
    frame, gap = inputs.size // len(inputs.ages), wanted - inputs.size
    advice = (
        f"That is {abs(gap):,} too {'few' if gap > 0 else 'many'}. Compare the entries with the "
        "training's observation."
    )
    if wanted % frame == 0:
        return (
            f"{advice} With history = {wanted // frame} they would fit: in [robot] to stack whole "
            "observations, or in each entry to stack its own values, as Isaac Lab does."
        )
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


def suspects(robot: RobotModel) -> Iterator[str]:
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


def usual_causes(robot: RobotModel) -> Iterator[str]:
    """What is most often wrong in a description, with its value in this one."""
    settings = robot.settings
    yield (
        f"The joint order (joints), now {listed(robot.joints.names[: robot.joints.count], 4)}. "
        "Isaac Lab goes through the limbs level by level, and MuJoCo one limb at a time."
    )
    yield "The scales: action_scale, and each observation entry's scale. Also the entries' order."
    if has_history(settings):
        stacked = "whole observations" if is_stacked(settings) else "each entry by itself"
        yield (
            f"The history, which now stacks {stacked}, and its order. Isaac Lab stacks each "
            "entry, oldest first, and most others stack whole observations."
        )
    yield f"The gains (kp and kd), now {'as given' if robot.has_gains else 'those of the model'}."
    pose = "the model's own pose" if settings.keyframe is None else f"keyframe {settings.keyframe}"
    source = f"those of {pose}" if settings.default_angles is None else "as given"
    start = "at those angles" if settings.start_at_default_angles else pose
    yield f"The default angles (default_angles), now {source}. The start is {start}."
    if robot.held:
        targets = "their default angles" if settings.held_angles is None else "as given"
        yield (
            f"The targets of the held joints (held_angles) {listed(robot.held, 3)}, now {targets}. "
            "Isaac Lab and mjlab hold them at 0, unless the task sets their targets."
        )
    yield f"The step: {robot.substeps} × {robot.model.opt.timestep:g} s (substeps × timestep)."
