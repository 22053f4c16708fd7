"""Starting a trial worker on every node, as a campaign would, to see what each finds."""

import logging
import time
from typing import Any, NamedTuple

import ray
from packaging.version import Version
from ray.exceptions import GetTimeoutError, RayError

from prt_ray.errors import BadInput, describe
from prt_ray.rollout.self_check import SelfCheck
from prt_ray.runtime import nodes
from prt_ray.runtime.worker import Worker, try_import
from prt_ray.setup import Setup

PATIENCE_S = 180.0
TOKEN_BY_DEFAULT_SINCE = (2, 61)
HEAD_RESOURCE = "node:__internal_head__"
_RemoteWorker: Any = ray.remote(Worker)

logger = logging.getLogger(__name__)


class NodeSettings(NamedTuple):
    """How Ray was started on a node."""

    is_head: bool
    requires_token: bool
    open_files: int
    """The most that each of Ray's processes there may have open."""


class Inspection(NamedTuple):
    """What a trial on one node showed."""

    node: nodes.Node
    found: SelfCheck | str
    """What its worker found; or why no worker runs there, and what to do about it."""
    settings: NodeSettings | None = None
    """None if the node did not answer."""


def inspect_nodes(setup: Setup) -> list[Inspection]:
    """This machine comes first. The trials take no core, so a busy cluster can be inspected."""
    home, setups = nodes.own_node_id(), ray.put([setup])
    live = sorted(nodes.live_nodes(), key=lambda node: (node.id != home, node.name))
    heads = {node["NodeID"] for node in ray.nodes() if HEAD_RESOURCE in node["Resources"]}
    workers = [_RemoteWorker.options(**nodes.on_node(node.id)).remote() for node in live]
    trials = [worker.prepare.remote(setups, 0) for worker in workers]
    answers = [(_ask_settings(node.id), try_import(node.id)) for node in live]
    give_up = time.monotonic() + PATIENCE_S

    def get(reference: Any) -> Any:
        return ray.get(reference, timeout=max(give_up - time.monotonic(), 1))

    def inspect(node: nodes.Node, asked: Any, imported: Any, trial: Any) -> Inspection:
        settings = None
        try:
            auth_mode, open_files = get(asked)
            settings = NodeSettings(node.id in heads, _means_token(auth_mode), open_files)
            found = get(imported) or get(trial)
        except GetTimeoutError:
            found = "it does not answer. Let the nodes reach each other on all ports."
        except RayError as error:
            logger.info("The trial on %s failed: %s", node.name, error)
            found = f"its worker died ({describe(error)}). Check the node's memory and Ray's logs."
        is_fault = isinstance(found, str | BadInput)
        return Inspection(node, str(found) if is_fault else found[0], settings)

    try:
        return [
            inspect(node, *answer, trial)
            for node, answer, trial in zip(live, answers, trials, strict=True)
        ]
    finally:
        for worker in workers:
            ray.kill(worker)


def _ask_settings(node_id: str) -> Any:
    """A reference to what a process there inherits from Ray: RAY_AUTH_MODE and its file limit."""

    # Nested, so that it travels whole to a node that has no prt-ray to import it from.
    def inherited() -> tuple[str | None, int]:
        import os
        import resource
        import sys

        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        is_unlimited = limit == resource.RLIM_INFINITY
        return os.environ.get("RAY_AUTH_MODE"), sys.maxsize if is_unlimited else limit

    return ray.remote(inherited).options(**nodes.on_node(node_id), max_retries=0).remote()


def _means_token(auth_mode: str | None) -> bool:
    if auth_mode is None:
        return Version(ray.__version__).release >= TOKEN_BY_DEFAULT_SINCE
    return auth_mode.lower() == "token"
