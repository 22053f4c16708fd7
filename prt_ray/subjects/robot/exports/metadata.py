"""The metadata that mjlab and BeyondMimic write into an ONNX file, as texts with commas."""

import math
import re

import numpy as np

from prt_ray import limits
from prt_ray.errors import BadInput
from prt_ray.subjects.robot.exports import terms
from prt_ray.subjects.robot.exports.document import Node
from prt_ray.subjects.robot.exports.export import Export, Value, guess
from prt_ray.subjects.robot.exports.policy import Policy
from prt_ray.subjects.robot.exports.skeleton import Skeleton

# These are labels that the user chose, and joint_pos is what mjlab's own tasks call joint_pos_rel.
_LABELS = terms.BY_FUNCTION | {
    "joint_pos": {"term": "joint_positions"},
    "actions": {"term": "last_action"},
    **{label: {"term": "command"} for label in ("command", "velocity_commands", "twist")},
}
_MJLAB_SENSORS = {"base_lin_vel": "imu_lin_vel", "base_ang_vel": "imu_ang_vel"}
_BRACKETED = re.compile(r"\[([-+.,\deinf ]+)\]")
_UNITREE_PERIOD_S = 0.6
_MJLAB_TIMESTEP_S = 0.005
_NATURAL_FREQUENCY = 20 * math.pi
_DAMPING_RATIO = 2
_LIMIT_PER_ACTION = 0.25
"""mjlab's own robots derive their gains and scales from each motor with these three."""


def is_in(policy: Policy) -> bool:
    return {"joint_names", "observation_names"} <= policy.metadata.keys()


def read(policy: Policy, skeleton: Skeleton, other: Export | None = None) -> Export:
    """`other` is an export of the same training, which tells the joints that the policy drives."""
    file, export = as_node(policy), Export([policy.path])
    joints = skeleton.named(file["joint_names"])
    # The gains leave out passive joints, and the file does not say which those are.
    gains = file["joint_stiffness"].numbers()
    powered = joints if len(gains) == len(joints) else [n for n in joints if n in skeleton.driven]
    names = file.get("action_joint_names", "action_target_names")
    driven = skeleton.named(names) if names else _driven(file, policy, powered, other)
    export.robot["joints"] = Value(driven, (names or file["joint_names"]).source)
    for key, name, among in (
        ("default_angles", "default_joint_pos", joints),
        ("kp", "joint_stiffness", powered),
        ("kd", "joint_damping", powered),
        ("action_scale", "action_scale", driven),
    ):
        if given := file.get(name):
            export.give(key, among, given.numbers(len(among)), given.source)
    export.hold_at_zero(powered)
    export.robot["pd"] = Value("implicit", "as mjlab and BeyondMimic train")
    if skeleton.is_bare:
        export.robot["timestep"] = guess(_MJLAB_TIMESTEP_S, "mjlab's usual step")
        _guess_motors(export, skeleton)
    # Its labels do not say which joints are observed, which matters if only some are driven.
    observed = _observed_joints(other) if other and driven != powered else None
    export.observation = _observation(file, observed or joints, driven, skeleton)
    return export


def _observed_joints(export: Export) -> list[str] | None:
    for entry in export.observation.value if export.observation else ():
        if entry.value.get("term", "").startswith("joint_"):
            return entry.value.get("joints", export.joints)
    return None


def _driven(file: Node, policy: Policy, powered: list[str], other: Export | None) -> list[str]:
    """The joints that have an action, in a file that does not name them."""
    actions = len(file.get("action_scale").numbers())
    if actions <= 1:  # One scale may stand for all.
        _, actions = policy.sizes({}) or (0, len(powered))
    if actions >= len(powered):
        return powered
    if other and set(other.joints) < set(powered) and actions == len(other.joints):
        is_ordered = not other.robot["joints"].is_guess
        return other.joints if is_ordered else [n for n in powered if n in other.joints]
    raise BadInput(
        f"{file.file} has actions for {actions} of its {len(powered)} joints, and does not say "
        "which those are. Put the training's env.yaml beside it, or name that with --export."
    )


def as_node(policy: Policy) -> Node:
    if sum(map(len, policy.metadata.values())) > limits.SETTINGS_BYTES:
        raise Node(None, policy.path).error("has metadata over the limit of 1 MiB")
    return Node({key: _parsed(text) for key, text in policy.metadata.items()}, policy.path)


def _parsed(text: str) -> object:
    """A text as a list. A list within it has semicolons, or in some versions brackets."""
    text = _BRACKETED.sub(lambda inner: inner[1].replace(",", ";"), text)
    return _split(text, ",;")


def _split(text: str, separators: str) -> object:
    if not separators:
        return text.strip() or None
    parts = [_split(part, separators[1:]) for part in text.split(separators[0])]
    return parts if len(parts) > 1 else parts[0]


def _guess_motors(export: Export, skeleton: Skeleton) -> None:
    """Work back to the motors' armature and limits, if the gains follow mjlab's rule."""
    kp, kd, scales = (export.by_joint[key] for key in ("kp", "kd", "action_scale"))
    ratio = 2 * _DAMPING_RATIO / _NATURAL_FREQUENCY
    if not all(n in kd and np.isclose(kd[n].value, ratio * kp[n].value, 0.01) for n in kp):
        return
    model = skeleton.robot.model
    has_own_scales = len({scale.value for scale in scales.values()}) > 1
    for name, stiffness in kp.items():
        if not model.dof_armature.any():
            armature = float(f"{stiffness.value / _NATURAL_FREQUENCY**2:.4g}")
            export.by_joint["armature"][name] = guess(armature, "kp ÷ (20π)², by mjlab's rule")
        if has_own_scales and name in scales and not model.jnt_actfrclimited.any():
            limit = float(f"{stiffness.value * scales[name].value / _LIMIT_PER_ACTION:.2g}")
            reason = "4 × kp × action_scale, by mjlab's rule"
            export.by_joint["torque_limit"][name] = guess(limit, reason)


def _observation(file: Node, joints: list[str], driven: list[str], skeleton: Skeleton) -> Value:
    labels = file["observation_names"]
    count = len(labels.texts())

    def for_each_term(*keys: str) -> list[Node]:
        given = file.get(*keys)
        items = list(given) if given else [given] * count
        if len(items) != count:
            raise given.error(f"has {len(items)} values, for {count} observation_names")
        return items

    tracks_motion = "motion" in file.get("command_names").texts()
    entries = []
    for label, clip, scale, history, sensor in zip(
        labels.texts(),
        for_each_term("observation_terms_clip"),
        for_each_term("observation_terms_scale"),
        for_each_term("observation_terms_history_length", "observation_history_lengths"),
        for_each_term("observation_terms_sensor_name"),
        strict=True,
    ):
        if own := skeleton.sensor(sensor.text() if sensor else ""):
            entry = Value({"sensor": own}, label)
        elif label in ("phase", "gait_phase"):
            reason = f"{label}, with the period and the stop of Unitree's tasks"
            entry = guess(terms.clock(_UNITREE_PERIOD_S, stops=True), reason)
        elif label not in _LABELS or (label == "command" and tracks_motion):
            entry = terms.unknown(label, labels.source)
        elif own := skeleton.sensor(_MJLAB_SENSORS.get(label, "")):
            entry = guess({"sensor": own}, f"{label}, from the sensor that mjlab's tasks read")
        else:
            entry = Value(terms.on_joints(_LABELS[label], joints, driven), label)
        entries.append(entry._replace(value=entry.value | terms.processing(clip, scale, history)))
    if not file.get("observation_terms_scale"):
        return guess(entries, f"{labels.source}, which gives labels but no scales")
    return Value(entries, labels.source)
