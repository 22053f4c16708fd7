"""Checking an installation or a cluster, and saying how to mend each problem."""

import platform
from collections.abc import Iterator
from importlib import metadata
from typing import TYPE_CHECKING, NamedTuple

from packaging.requirements import Requirement

from prt_ray.errors import BadInput, RunAborted, describe
from prt_ray.runtime.connection import Connection, Placement

if TYPE_CHECKING:
    from prt_ray.runtime.inspection import Inspection

OK, WARNING, PROBLEM = "ok", "warning", "PROBLEM"
CANARY_SUBJECT = "humanoid"
"""It runs both MuJoCo and torch, whose last bits are what differs between machines."""
HEADLINE_LIBRARIES = ("prt-ray", "ray", "gymnasium", "mujoco", "torch", "stable-baselines3")


class Check(NamedTuple):
    grade: str
    topic: str
    text: str


def examine(address: str | None) -> Iterator[Check]:
    """Raises BadInput if the cluster at `address` cannot be joined."""
    if unmet := list(check_requirements(metadata.requires("prt-ray") or [])):
        yield from unmet
        return  # every other check needs those libraries
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in HEADLINE_LIBRARIES)
    yield Check(OK, "versions", f"Python {platform.python_version()}, {versions}")
    try:
        with Connection(Placement(address=address)) as connection:
            connection.join()
            yield from _check_ray()
    except RunAborted as error:
        yield Check(PROBLEM, "ray", str(error))
    yield check_rendering()


def check_requirements(requirements: list[str]) -> Iterator[Check]:
    """Those that are not met."""
    for wanted in map(Requirement, requirements):
        if wanted.marker and not wanted.marker.evaluate({"extra": ""}):
            continue
        fix = f"Run: pip install '{wanted}'"
        try:
            version = metadata.version(wanted.name)
        except metadata.PackageNotFoundError:
            yield Check(PROBLEM, "versions", f"{wanted.name} is not installed. {fix}")
            continue
        if not wanted.specifier.contains(version, prereleases=True):
            yield Check(PROBLEM, "versions", f"{wanted.name} {version} is not supported. {fix}")


def check_authentication(requires_token: bool) -> Check:
    if requires_token:
        return Check(OK, "authentication", "Ray requires a token")
    return Check(
        PROBLEM,
        "authentication",
        "Ray runs code for anyone who can reach it. Unset RAY_AUTH_MODE on every node, "
        "give each the token, and start the cluster again.",
    )


def check_cores(inspections: list["Inspection"]) -> Check:
    if cores := sum(it.node.cores for it in inspections):
        nodes = "1 node" if len(inspections) == 1 else f"{len(inspections):,} nodes"
        return Check(OK, "cores", f"{cores:,} on {nodes}")
    return Check(
        PROBLEM,
        "cores",
        "The cluster has none, so a campaign would wait. Join a node with "
        "'ray start --address HOST:6379', or have the autoscaler keep one.",
    )


def check_canaries(inspections: list["Inspection"]) -> Iterator[Check]:
    """Each node against the first, which is the driver's and so defines a run."""
    home = inspections[0].found
    for node, found in inspections:
        if isinstance(found, str):
            yield Check(PROBLEM, "canary", f"{node.name}: {found}")
        elif not found.fingerprint.canary:
            fault = "one episode, played twice, gave two results. Reinstall MuJoCo and torch."
            yield Check(PROBLEM, "canary", f"{node.name}: {fault}")
        elif not isinstance(home, str) and (odd := found.fingerprint.differences(home.fingerprint)):
            yield Check(
                PROBLEM,
                "canary",
                f"{node.name}: it has {', '.join(odd)}, and would be left out. Match this "
                "machine's versions and kind of CPU, or launch with --set allow_mixed=true.",
            )
        else:
            yield Check(OK, "canary", f"{node.name}: {found.fingerprint.canary}")
            yield from (Check(WARNING, "canary", f"{node.name}: {it}") for it in found.notices)


def check_rendering() -> Check:
    from prt_ray.rollout.rendering import mujoco_backend

    try:
        return Check(OK, "rendering", f"MUJOCO_GL={mujoco_backend()}")
    except BadInput as error:
        return Check(WARNING, "rendering", f"Campaigns run, but videos need more. {error}")


def _check_ray() -> Iterator[Check]:
    from prt_ray.runtime.inspection import inspect_nodes, requires_token

    yield check_authentication(requires_token())
    try:
        from prt_ray.campaign.settings import Campaign
        from prt_ray.setup import gather

        setup = gather(Campaign(subject=CANARY_SUBJECT))
    except Exception as error:
        fault = f"The bundled {CANARY_SUBJECT} does not load: {describe(error)}"
        yield Check(PROBLEM, "canary", f"{fault}. Reinstall prt-ray and its libraries.")
        return
    inspections = inspect_nodes(setup)
    yield check_cores(inspections)
    yield from check_canaries(inspections)
