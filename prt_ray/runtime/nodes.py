"""A cluster's nodes: which are alive, and the actors' files there."""

import asyncio
import logging
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import ray
from ray.exceptions import RayError

from prt_ray.errors import describe

NODE_LABEL = "ray.io/node-id"
READ_PATIENCE_S = 20.0
Read = TypeVar("Read")

logger = logging.getLogger(__name__)


class Node(NamedTuple):
    id: str
    name: str
    cores: int


def live_nodes() -> list[Node]:
    return [
        Node(
            node["NodeID"],
            f"{node['NodeManagerHostname']} ({node['NodeManagerAddress']})",
            int(node["Resources"].get("CPU", 0)),
        )
        for node in ray.nodes()
        if node["Alive"]
    ]


def own_node_id() -> str:
    return ray.get_runtime_context().get_node_id()


def own_file(kind: str) -> Path:
    """A new, empty file of this actor's, among Ray's logs, so that it is removed with them."""
    context = ray.get_runtime_context()
    folder = Path(tempfile.gettempdir())
    if hasattr(context, "get_temp_dir"):  # from Ray 2.55
        folder = Path(context.get_temp_dir(), context.get_session_name(), "logs")
    path = folder / f"prt-ray-{context.get_worker_id()}.{kind}"
    with suppress(OSError):  # whoever writes it deals with that
        path.touch(0o600)  # Every user of the node can enter that folder.
    return path


def on_node(node_id: str) -> dict[str, Any]:
    """Options for an actor or task that runs on that node and takes none of its cores."""
    return {"num_cpus": 0, "label_selector": {NODE_LABEL: node_id}}


async def read(node_id: str, reader: Callable[[Path], Read], path: Path) -> Read | None:
    """What `reader` makes of a file on a node. None if the file or the node cannot be reached."""
    task = None
    try:
        if node_id == own_node_id():
            return reader(path)
        task = _remote_read.options(**on_node(node_id), max_retries=0).remote(reader, path)
        return await asyncio.wait_for(task, READ_PATIENCE_S)
    except (OSError, ValueError, RayError) as error:  # a time-out is an OSError too
        logger.info("Cannot read %s on node %s: %s", path, node_id[:8], describe(error))
        if task:
            ray.cancel(task)
        return None


def _read(reader: Callable[[Path], Read], path: Path) -> Read:
    return reader(path)


_remote_read: Any = ray.remote(_read)
