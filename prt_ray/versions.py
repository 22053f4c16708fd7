"""The versions that can change a result."""

import platform
from functools import cache
from importlib import metadata

LIBRARIES = (
    "prt-ray",
    "numpy",
    "scipy",
    "gymnasium",
    "mujoco",
    "box2d",
    "torch",
    "stable-baselines3",
    "sb3-contrib",
    "onnxruntime",
)


@cache
def library_versions() -> dict[str, str]:
    return {"python": ".".join(platform.python_version_tuple()[:2])} | {
        name: _version(name) for name in LIBRARIES
    }


def differences(found: dict[str, str], wanted: dict[str, str]) -> list[str]:
    """Each difference in words. The nodes of one cluster may have none.

    Box2D may be missing on either side, since a campaign that needs it cannot load without it.
    """
    return [
        f"{name} {found.get(name, 'missing')} instead of {version}"
        for name, version in wanted.items()
        if found.get(name) != version
        and not (name == "box2d" and "missing" in (found.get(name), version))
    ]


def library_differences(found: dict[str, str], wanted: dict[str, str]) -> list[str]:
    """The differences in the libraries that both record.

    prt-ray's own version is left out: a later release plays a stored run as the earlier one did.
    """
    return differences(found, {n: wanted[n] for n in wanted if n in found and n != "prt-ray"})


def _version(name: str) -> str:
    try:
        # Without a build tag such as +cpu: whether a build changes the bits is the canary's to say.
        return metadata.version(name).partition("+")[0]
    except metadata.PackageNotFoundError:
        return "missing"
