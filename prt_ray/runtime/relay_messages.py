"""What passes through the pipe between the driver and its relay.

The driver sends a Request, and the relay answers it with a pickled Update or with CentralLost.
Between the answers come Signals, or the exception with which the relay has given up.
"""

import enum
from typing import NamedTuple


class Request(NamedTuple):
    """Each part is a pickle."""

    changes: bytes
    plan: bytes | None
    """Given to start a new central actor."""
    setups: bytes | None
    """Given with the first request."""


class CentralLost(NamedTuple):
    words: str
    for_memory: bool


class Signal(enum.Enum):
    JOINED = enum.auto()
    HEAD_ANSWERS = enum.auto()
    NODE_LOST = enum.auto()
