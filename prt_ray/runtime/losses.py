"""Why an actor was lost. Ray tells most of it only in words."""

import re

from ray.exceptions import ActorUnavailableError, OutOfMemoryError

_NODE_WORDS = ("node has died", "node was terminated", "node died", "preempted", "node is dead")
_MEMORY_WORDS = ("running low on memory", "node_out_of_memory")


def is_node_loss(error: Exception) -> bool:
    return any(words in str(error).lower() for words in _NODE_WORDS)


def is_unreachable(error: Exception) -> bool:
    """Whether the network or the node failed, and not the actor's own process."""
    return isinstance(error, ActorUnavailableError) or is_node_loss(error)


def is_memory_kill(error: Exception) -> bool:
    """Whether Ray's memory monitor killed it, which it does whoever has taken the memory."""
    text = str(error).lower()
    return isinstance(error, OutOfMemoryError) or any(words in text for words in _MEMORY_WORDS)


def took_the_memory(error: Exception, pid: int, bytes_at_start: int) -> bool:
    """Whether the killed process had grown to twice its first size, and to twice any other's.

    Workers that all need much memory are too many for their node, which is no case's fault.
    """
    table = re.split(r"Top \d+ memory users:", str(error), maxsplit=1)[1:]
    rows = re.findall(r"^\s*(\d+)\s+(\d+\.\d+)\s", "".join(table), re.MULTILINE)
    sizes = {int(number): float(gibibytes) * 2**30 for number, gibibytes in rows}
    return sizes.pop(pid, 0) > 2 * max([bytes_at_start, *sizes.values()])
