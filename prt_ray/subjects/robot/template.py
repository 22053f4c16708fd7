"""Drafting a robot's campaign from its model and the sizes of its policy."""

import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import mujoco
import numpy as np

from prt_ray import agents, limits
from prt_ray.agents.errors import NeedsTrust
from prt_ray.campaign.code import Code
from prt_ray.campaign.robot import MOST_HISTORY, RobotSettings
from prt_ray.subjects.robot import mjcf
from prt_ray.subjects.robot.model import RobotModel
from prt_ray.subjects.robot.observation import Observation
from prt_ray.subjects.robot.state import RobotState

log = logging.getLogger(__name__)

USUAL_STEP_S = 0.02
_TEMPLATE = Path(__file__).parents[2] / "templates" / "robot.toml.jinja"

Entries = list[dict[str, Any]]


def draft(model_path: Path, agent: str, folder: Path) -> tuple[str, str]:
    """The text of a campaign file that will lie in `folder`, and what its user should do next."""
    limits.read_file(model_path, limits.CODE_BYTES, "model")
    robot = RobotModel(_settings(model_path.name, [{"term": "command"}]), model_path.parent)
    model, joints = robot.model, robot.joints
    sizes = _policy_sizes(agent)
    entries, history, lengths = _likeliest_observation(robot, sizes[0] if sizes else None)
    keyframes = mjcf.names(model, "keyframe")
    depths = [_depth(model, model.jnt_bodyid[joint]) for joint in joints.ids]
    root_height = robot.start_position[2]
    if keyframes and robot.free_joint is not None:
        root_height = model.key_qpos[0, model.jnt_qposadr[robot.free_joint] + 2]
    facts = {
        "agent": _from(folder, agent),
        "model": _from(folder, str(model_path)),
        "sizes": sizes,
        "keyframes": keyframes,
        "timestep": model.opt.timestep,
        "substeps": max(round(USUAL_STEP_S / model.opt.timestep), 1),
        "joints": joints.names,
        "level_by_level": [joints.names[i] for i in np.argsort(depths, kind="stable")],
        "has_servos": bool(model.actuator_biasprm[joints.actuators, 1].all()),
        "entries": entries,
        "history": history,
        "lengths": lengths,
        "total": history * sum(lengths),
        "sensors": [
            f"{name} ({size})"
            for name, size in zip(mjcf.names(model, "sensor"), model.sensor_dim, strict=True)
        ],
        "sites": mjcf.names(model, "site"),
        "root": mjcf.names(model, "body")[robot.root],
        "is_free": robot.free_joint is not None,
        "min_height": round(root_height / 2, 2),
    }
    templates = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True)
    templates.filters |= {"toml": _toml, "wrapped": _wrapped}
    advice = "The files do not say how the policy was trained, so check each line marked CHECK"
    if sizes and sizes != (facts["total"], joints.count):
        advice += (
            f". The policy has {sizes[0]} inputs and {sizes[1]} actions, but the draft has "
            f"{facts['total']} and {joints.count}, so correct its observation and joints"
        )
    return templates.from_string(_TEMPLATE.read_text("utf-8")).render(facts), f"{advice}. Then run:"


def _settings(model: str, entries: Entries) -> RobotSettings:
    return RobotSettings.parse({"model": model, "observation": entries})


def _policy_sizes(agent: str) -> tuple[int, int] | None:
    if ":" in Path(agent).name and not os.path.exists(agent):
        return None  # a function
    try:
        return agents.load(agents.gather(Path(agent), None)).sizes()
    except NeedsTrust as error:
        log.info("The policy's sizes are left out: %s", error)
        return None


def _likeliest_observation(robot: RobotModel, inputs: int | None) -> tuple[Entries, int, list[int]]:
    """The first usual layout that fills the policy's inputs, its history, and its lengths."""
    model = robot.model
    start, code = RobotState(robot, model, mujoco.MjData(model), np.zeros(3)), Code({})
    found = []
    for entries in _usual_layouts(robot):
        observation = Observation(robot, _settings(robot.settings.model, entries), code, start)
        found.append((entries, [entry.size for entry in observation.entries]))
    for history in range(1, MOST_HISTORY + 1):
        for entries, lengths in found:
            if history * sum(lengths) == inputs:
                return entries, history, lengths
    return found[0][0], 1, found[0][1]


def _usual_layouts(robot: RobotModel) -> Iterator[Entries]:
    """MuJoCo Playground reads the model's sensors, and Isaac Lab and legged_gym the root."""
    velocity, _ = _sensor_on_root(robot, mujoco.mjtSensor.mjSENS_VELOCIMETER)
    gyro, site = _sensor_on_root(robot, mujoco.mjtSensor.mjSENS_GYRO)
    base: Entries = [
        {"term": t} for t in ("base_linear_velocity", "base_angular_velocity", "gravity")
    ]
    if velocity and gyro:
        base = [{"sensor": velocity}, {"sensor": gyro}, {"term": "gravity", "site": site}]
    rest = [{"term": t} for t in ("command", "joint_positions", "joint_velocities", "last_action")]
    for waves in ([], ["sin", "cos"], ["cos", "-cos", "sin", "-sin"]):
        clock: Entries = [{"term": "clock", "hertz": 1.5, "waves": waves}] if waves else []
        yield [*base, *rest, *clock]
        yield [*base[1:], *rest, *clock]


def _sensor_on_root(robot: RobotModel, kind: Any) -> tuple[str | None, str | None]:
    """The name of the first such sensor, and of its site."""
    model = robot.model
    for sensor in np.flatnonzero(model.sensor_type == kind):
        if model.body_weldid[model.site_bodyid[site := model.sensor_objid[sensor]]] == robot.root:
            return mjcf.names(model, "sensor")[sensor], mjcf.names(model, "site")[site]
    return None, None


def _depth(model: Any, body: int) -> int:
    return 1 + _depth(model, model.body_parentid[body]) if body else 0


def _from(folder: Path, path: str) -> str:
    """A path as a campaign file in `folder` must give it."""
    if os.path.isabs(path):
        return path
    # The folder's real place counts, since ".." follows links.
    return Path(os.path.relpath(path, folder.resolve())).as_posix()


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _wrapped(items: list[str], indent: str) -> str:
    """Lines of quoted items, which are never split."""
    lines = [indent]
    for item in (f" {_toml(item)}," for item in items):
        if len(lines[-1] + item) > 100 and lines[-1] != indent:
            lines.append(indent)
        lines[-1] += item
    return "\n".join(lines)
