"""Starting a trial worker on every node, as a campaign would, to see what each finds."""

import time
from typing import Any, NamedTuple

import ray
from ray._private.authentication.authentication_utils import is_token_auth_enabled
from ray.exceptions import GetTimeoutError, RayError

from prt_ray.errors import BadInput, describe
from prt_ray.rollout.self_check import SelfCheck
from prt_ray.runtime import nodes
from prt_ray.runtime.worker import Worker
from prt_ray.setup import Setup

PATIENCE_S = 180.0
_RemoteWorker: Any = ray.remote(Worker)


class Inspection(NamedTuple):
    node: nodes.Node
    found: SelfCheck | str
    """Or why there are none, and what to do about it."""


def requires_token() -> bool:
    """A cluster admits only clients in its own mode, so this process's mode is the cluster's."""
    return is_token_auth_enabled()


def inspect_nodes(setup: Setup) -> list[Inspection]:
    """This machine comes first. The trials take no core, so a busy cluster can be inspected."""
    home, setups = nodes.own_node_id(), ray.put([setup])
    live = sorted(nodes.live_nodes(), key=lambda node: (node.id != home, node.name))
    workers = [_RemoteWorker.options(**nodes.on_node(node.id)).remote() for node in live]
    imports = [nodes.try_import(node.id) for node in live]
    trials = [worker.prepare.remote(setups, 0) for worker in workers]
    give_up = time.monotonic() + PATIENCE_S
    try:
        return [
            Inspection(node, _await_findings(imported, trial, give_up))
            for node, imported, trial in zip(live, imports, trials, strict=True)
        ]
    finally:
        for worker in workers:
            ray.kill(worker)


def _await_findings(imported: Any, trial: Any, give_up: float) -> SelfCheck | str:
    def get(reference: Any) -> Any:
        return ray.get(reference, timeout=max(give_up - time.monotonic(), 1))

    try:
        found = get(imported) or get(trial)
    except GetTimeoutError:
        return "it does not answer. Let the nodes reach each other on all ports."
    except RayError as error:
        return f"its worker died ({describe(error)}). Check the node's memory and Ray's logs."
    return str(found) if isinstance(found, str | BadInput) else found[0]
