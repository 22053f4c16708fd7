"""A cluster's nodes: which are alive, and what each has installed."""

from typing import Any, NamedTuple

import ray

from prt_ray.versions import LIBRARIES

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


def survey(node_id: str) -> Any:
    """A reference to the node's library versions."""

    # Nested, so that it travels whole to a node that has no prt-ray to import it from.
    def versions(names: tuple[str, ...]) -> dict[str, str]:
        from importlib import metadata

        found = {}
        for name in names:
            try:
                found[name] = metadata.version(name).partition("+")[0]
            except metadata.PackageNotFoundError:
                found[name] = "missing"
        return found

    return ray.remote(versions).options(**on_node(node_id), max_retries=0).remote(LIBRARIES)
