"""Loading a robot's model, and finding its parts by name."""

from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from prt_ray.errors import BadInput, did_you_mean

_KINDS = {
    "actuator": (mujoco.mjtObj.mjOBJ_ACTUATOR, "nu"),
    "body": (mujoco.mjtObj.mjOBJ_BODY, "nbody"),
    "joint": (mujoco.mjtObj.mjOBJ_JOINT, "njnt"),
    "keyframe": (mujoco.mjtObj.mjOBJ_KEY, "nkey"),
    "sensor": (mujoco.mjtObj.mjOBJ_SENSOR, "nsensor"),
    "site": (mujoco.mjtObj.mjOBJ_SITE, "nsite"),
}


def load(path: Path) -> Any:
    """The compiled MjModel."""
    try:
        model = mujoco.MjModel.from_xml_path(str(path))
        model.names.decode()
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
    if not model.nu:
        raise BadInput(
            f"The model {path.name} has no actuators, so a policy cannot drive it. Give the MJCF "
            'file that has them, or add <actuator><motor joint="NAME"/></actuator> with a motor '
            "for each joint, and set kp and kd."
        )
    if not model.nu == len(model.actuator_trntype) == len(model.actuator_gear):
        raise BadInput(
            f"The model {path.name} has an actuator with several controls or outputs, which "
            "[robot] cannot drive. Use <motor> or <position> actuators."
        )
    return model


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


def floor_geoms(model: Any, root: int) -> list[int]:
    """The geoms that are fixed to the world, and that the robot collides with."""
    own = model.body_rootid[model.geom_bodyid] == model.body_rootid[root]
    types = np.bitwise_or.reduce(model.geom_contype[own], initial=0)
    affinities = np.bitwise_or.reduce(model.geom_conaffinity[own], initial=0)
    collides = ((model.geom_contype & affinities) | (model.geom_conaffinity & types)) != 0
    for one, other in ((model.pair_geom1, model.pair_geom2), (model.pair_geom2, model.pair_geom1)):
        collides[one[own[other]]] = True
    is_fixed = model.body_dofnum[model.body_weldid[model.geom_bodyid]] == 0
    return np.flatnonzero(collides & is_fixed & ~own).tolist()
