"""Checking an installation or a cluster, and saying how to mend each problem."""

import logging
import platform
from collections.abc import Iterator
from importlib import metadata
from typing import TYPE_CHECKING, NamedTuple

from packaging.requirements import Requirement

from prt_ray.errors import BadInput, RunAborted, describe
from prt_ray.runtime.connection import Connection, Placement
from prt_ray.text import count

if TYPE_CHECKING:
    from prt_ray.runtime.inspection import Inspection

OK, WARNING, PROBLEM = "ok", "warning", "PROBLEM"
CANARY_SUBJECT = "humanoid"
"""It runs both MuJoCo and torch, whose last bits are what differs between machines."""
HEADLINE_LIBRARIES = ("prt-ray", "ray", "gymnasium", "mujoco", "torch", "stable-baselines3")
FILES_PER_WORKER_ON_NODE = 4.0
FILES_PER_WORKER_ON_HEAD = 2.5
"""Measured: what a worker adds in its node's raylet (3.75), and in the head's control service."""
FILES_OF_IDLE_RAY = 128
FILES_FOR_GROWTH = 8_192
"""The least that Ray recommends for a cluster."""

logger = logging.getLogger(__name__)


class Check(NamedTuple):
    """One line of the report. Unless its grade is OK, its text gives the cause and the fix."""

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
            yield from _check_ray(connection.is_private)
    except RunAborted as error:
        yield Check(PROBLEM, "ray", str(error))
    yield from check_box2d()
    yield check_rendering()


def check_requirements(requirements: list[str]) -> Iterator[Check]:
    """A problem for each requirement that is not met. Box2D has a check of its own."""
    for wanted in map(Requirement, requirements):
        if wanted.name == "box2d":
            continue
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


def check_box2d() -> Iterator[Check]:
    from prt_ray.subjects import box2d

    if not box2d.is_installed():
        yield Check(WARNING, "box2d", f"The lander cannot run. {box2d.HOW_TO_INSTALL}")


def check_authentication(inspections: list["Inspection"]) -> Iterator[Check]:
    """Nothing, if no node has answered."""
    required = [settings.requires_token for _, _, settings in inspections if settings]
    if not all(required):
        yield Check(
            PROBLEM,
            "authentication",
            "Ray runs code for anyone who can reach it. Set RAY_AUTH_MODE=token on every node, "
            "give each the token, and start the cluster again.",
        )
    elif required:
        yield Check(OK, "authentication", "Ray requires a token")


def check_cores(inspections: list["Inspection"]) -> Check:
    if cores := sum(node.cores for node, _, _ in inspections):
        return Check(OK, "cores", f"{cores:,} on {count(len(inspections), 'node')}")
    return Check(
        PROBLEM,
        "cores",
        "The cluster has none, so a campaign would wait. Join a node with "
        "'ray start --address HOST:6379', or have the autoscaler keep one.",
    )


def check_open_files(inspections: list["Inspection"], is_private: bool) -> Iterator[Check]:
    """Whether Ray may open enough files for a worker on every core."""
    all_cores = sum(node.cores for node, _, _ in inspections)
    fix = (
        "Start Ray there after 'ulimit -n 65536'. If that is refused, ask for a higher hard limit."
    )
    if is_private:
        fix = "Ask for a higher hard limit (see 'ulimit -Hn'), or give fewer --workers."
    limits, faults = [], []
    for node, _, settings in inspections:
        if not settings:
            continue
        limits.append(limit := settings.open_files)
        needed = FILES_OF_IDLE_RAY + max(
            FILES_PER_WORKER_ON_NODE * node.cores,
            FILES_PER_WORKER_ON_HEAD * all_cores if settings.is_head else 0,
        )
        has = f"{node.name}: Ray may open {limit:,} files"
        if limit < needed:
            faults.append(Check(PROBLEM, "files", f"{has}, and needs about {needed:,.0f}. {fix}"))
        elif settings.is_head and not is_private and limit < FILES_FOR_GROWTH:
            most = (limit - FILES_OF_IDLE_RAY) / FILES_PER_WORKER_ON_HEAD
            text = f"{has}, which holds the cluster to about {most:,.0f} workers. {fix}"
            faults.append(Check(WARNING, "files", text))
    yield from faults
    if limits and not faults:
        yield Check(OK, "files", f"Ray may open at least {min(limits):,} on each node")


def check_canaries(inspections: list["Inspection"]) -> Iterator[Check]:
    """Each node against the first, which is the driver's and so defines a run."""
    home = inspections[0].found
    for node, found, _ in inspections:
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
            for notice in found.notices:
                yield Check(WARNING, "canary", f"{node.name}: {notice}")


def check_rendering() -> Check:
    from prt_ray.rollout.rendering import mujoco_backend

    try:
        return Check(OK, "rendering", f"MUJOCO_GL={mujoco_backend()}")
    except BadInput as error:
        return Check(WARNING, "rendering", f"Campaigns run, but videos need more. {error}")


def _check_ray(is_private: bool) -> Iterator[Check]:
    from prt_ray.runtime.inspection import inspect_nodes

    try:
        from prt_ray.campaign.settings import Campaign
        from prt_ray.setup import gather

        setup = gather(Campaign(subject=CANARY_SUBJECT))
    except Exception as error:
        logger.debug("The canary subject does not load.", exc_info=True)
        fault = f"The bundled {CANARY_SUBJECT} does not load: {describe(error)}"
        yield Check(PROBLEM, "canary", f"{fault}. Reinstall prt-ray and its libraries.")
        return
    inspections = inspect_nodes(setup)
    yield from check_authentication(inspections)
    yield check_cores(inspections)
    yield from check_open_files(inspections, is_private)
    yield from check_canaries(inspections)
