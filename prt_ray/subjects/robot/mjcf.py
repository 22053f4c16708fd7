"""Loading a robot's model, and finding its parts by name."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from prt_ray.errors import BadInput, did_you_mean
from prt_ray.subjects.simulators import root_body

ONE_AXIS = (int(mujoco.mjtJoint.mjJNT_HINGE), int(mujoco.mjtJoint.mjJNT_SLIDE))
_EVERY_BIT = 2**31 - 1
_NO_PULL = 1e-9
_KINDS = {
    "actuator": (mujoco.mjtObj.mjOBJ_ACTUATOR, "nu"),
    "body": (mujoco.mjtObj.mjOBJ_BODY, "nbody"),
    "joint": (mujoco.mjtObj.mjOBJ_JOINT, "njnt"),
    "keyframe": (mujoco.mjtObj.mjOBJ_KEY, "nkey"),
    "sensor": (mujoco.mjtObj.mjOBJ_SENSOR, "nsensor"),
    "site": (mujoco.mjtObj.mjOBJ_SITE, "nsite"),
}


def load(path: Path, add_actuators: bool = False, add_floor: bool = False) -> Any:
    """The compiled MjModel. The flags add what the file lacks, and nothing that it has."""
    model = read(path)
    lacks_motors = add_actuators and not model.nu
    root = _largest_tree(model) if lacks_motors else root_body(model) or 0
    lacks_floor = add_floor and not floor_geoms(model, root)
    if lacks_motors or lacks_floor:
        with _loading(path):
            spec = mujoco.MjSpec.from_file(str(path))
            if lacks_motors:
                _add_motors(spec, root)
            if lacks_floor:
                _add_floor(spec)
            model = spec.compile()
    if not model.nu:
        raise BadInput(
            f"The model {path.name} has no actuators, so a policy cannot drive it. Give the MJCF "
            "file that has them, or set robot.add_actuators = true, with kp and kd, which gives "
            "each hinge and slide joint a motor."
        )
    if not model.nu == len(model.actuator_trntype) == len(model.actuator_gear):
        raise BadInput(
            f"The model {path.name} has an actuator with several controls or outputs, which "
            "[robot] cannot drive. Use <motor> or <position> actuators."
        )
    return model


def read(path: Path) -> Any:
    """The compiled MjModel, as the file has it."""
    with _loading(path):
        model = mujoco.MjModel.from_xml_path(str(path))
        model.names.decode()
    return model


@contextmanager
def _loading(path: Path) -> Iterator[None]:
    try:
        yield
    except UnicodeDecodeError:
        raise BadInput(
            f"The model {path.name} has a name in an unknown encoding. Save its files as UTF-8."
        ) from None
    except (ValueError, mujoco.FatalError) as error:
        cause = " ".join(str(error).replace(f"{path.parent}/", "").split())[:400].rstrip(".")
        fix = "Correct it until 'python -m mujoco.viewer --mjcf FILE' opens it, and keep it UTF-8."
        if "opening file" in cause or "not found" in cause:
            fix = (
                "Put each included file and mesh where the model names it, starting from its "
                "folder and its meshdir. A model may also be written for another MuJoCo than "
                f"{mujoco.__version__}."
            )
        raise BadInput(f"MuJoCo cannot load the model {path.name}: {cause}. {fix}") from None


def _largest_tree(model: Any) -> int:
    """The first moving body of the tree with the most joints, which is taken for the robot."""
    if not model.njnt:
        return 0
    trees = model.body_rootid[model.jnt_bodyid]
    return int(model.jnt_bodyid[trees == np.bincount(trees).argmax()][0])


def _add_motors(spec: Any, root: int) -> None:
    model = spec.compile()
    # Several joints on the root stand for a free one. A single hinge there is an arm's first.
    floats = model.body_jntnum[root] > 1
    for joint in sorted(spec.joints, key=lambda joint: joint.id):
        body = model.jnt_bodyid[joint.id]
        is_robots = model.body_rootid[body] == model.body_rootid[root]
        if is_robots and int(joint.type) in ONE_AXIS and not (floats and body == root):
            joint.name = joint.name or f"joint{joint.id}"
            motor = spec.add_actuator(target=joint.name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
            # Each is set, since the file's <default> would apply otherwise.
            motor.set_to_motor()
            motor.gear[0], motor.biasprm[:] = 1, 0
            motor.ctrllimited = motor.forcelimited = mujoco.mjtLimited.mjLIMITED_FALSE


def _add_floor(spec: Any) -> None:
    """A plane at a height of 0 with MuJoCo's own friction, whatever the file's <default> says."""
    floor = spec.worldbody.add_geom(mujoco.MjSpec().default, type=mujoco.mjtGeom.mjGEOM_PLANE)
    floor.classname = spec.default
    floor.size, floor.contype, floor.conaffinity = (0, 0, 1), _EVERY_BIT, _EVERY_BIT


def can_drop(model: Any, root: int) -> bool:
    """Whether only a floor would stop the robot: its root is free, or slides along gravity."""
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    driven = model.actuator_trnid[model.actuator_trntype <= 1, 0]
    for joint in np.flatnonzero(model.jnt_bodyid == root):
        if model.jnt_type[joint] == mujoco.mjtJoint.mjJNT_FREE:
            return bool(model.opt.gravity.any())
        is_held = model.jnt_limited[joint] or model.jnt_stiffness[joint] or joint in driven
        is_loose_slide = model.jnt_type[joint] == mujoco.mjtJoint.mjJNT_SLIDE and not is_held
        if is_loose_slide and abs(data.xaxis[joint] @ model.opt.gravity) > _NO_PULL:
            return True
    return False


def names(model: Any, kind: str) -> list[str]:
    """By id. A part without a name is called after its kind and id, as in joint3."""
    code, count = _KINDS[kind]
    return [mujoco.mj_id2name(model, code, i) or f"{kind}{i}" for i in range(getattr(model, count))]


def find(model: Any, kind: str, name: str, setting: str) -> int:
    """The id of the part that `setting` names."""
    known = names(model, kind)
    if name not in known:
        hint = did_you_mean(name, known) if known else "It has none, so add one or remove this."
        raise BadInput(f"{setting} names the {kind} '{name}', which the model lacks. {hint}")
    return known.index(name)


def colliding_geoms(model: Any, root: int) -> np.ndarray:
    """The robot's own geoms that can collide with anything, by their bits or in a pair."""
    collides = (model.geom_contype | model.geom_conaffinity) != 0
    collides[model.pair_geom1] = collides[model.pair_geom2] = True
    return np.flatnonzero(collides & _is_own_geom(model, root))


def _is_own_geom(model: Any, root: int) -> np.ndarray:
    return model.body_rootid[model.geom_bodyid] == model.body_rootid[root]


def floor_geoms(model: Any, root: int) -> list[int]:
    """The geoms that are fixed to the world, and that the robot collides with."""
    own = _is_own_geom(model, root)
    types = np.bitwise_or.reduce(model.geom_contype[own], initial=0)
    affinities = np.bitwise_or.reduce(model.geom_conaffinity[own], initial=0)
    collides = ((model.geom_contype & affinities) | (model.geom_conaffinity & types)) != 0
    for one, other in ((model.pair_geom1, model.pair_geom2), (model.pair_geom2, model.pair_geom1)):
        collides[one[own[other]]] = True
    is_fixed = model.body_dofnum[model.body_weldid[model.geom_bodyid]] == 0
    return np.flatnonzero(collides & is_fixed & ~own).tolist()
