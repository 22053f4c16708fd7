"""A cluster's nodes: which are alive, and whether each has prt-ray."""

from typing import Any, NamedTuple

import ray

NODE_LABEL = "ray.io/node-id"


class Node(NamedTuple):
    id: str
    name: str
    cores: int


def live_nodes() -> list[Node]:
    return [
        Node(
            it["NodeID"],
            f"{it['NodeManagerHostname']} ({it['NodeManagerAddress']})",
            int(it["Resources"].get("CPU", 0)),
        )
        for it in ray.nodes()
        if it["Alive"]
    ]


def own_node_id() -> str:
    return ray.get_runtime_context().get_node_id()


def on_node(node_id: str) -> dict[str, Any]:
    """Options for an actor or task that runs on that node and takes none of its cores."""
    return {"num_cpus": 0, "label_selector": {NODE_LABEL: node_id}}


def try_import(node_id: str) -> Any:
    """A reference to what keeps a worker from starting on the node, or to None."""

    # Nested, so that it travels whole to a node that has no prt-ray to import it from.
    def fault() -> str | None:
        import importlib

        try:
            importlib.import_module("prt_ray.runtime.worker")
        except Exception as error:
            return f"it cannot import prt-ray ({error}). Install it in the Python that runs Ray."
        return None

    return ray.remote(fault).options(**on_node(node_id), max_retries=0).remote()
