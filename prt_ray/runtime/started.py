"""What both ways to start a private Ray share, and what they tell the driver."""

import json
import socket
from pathlib import Path
from typing import NamedTuple, Self

FILE = "started.json"
OBJECT_STORE_BYTES = 256 * 2**20


class Started(NamedTuple):
    """A private Ray that can be joined."""

    address: str
    way: str
    """How it was started, for the log."""
    variables: dict[str, str]
    """The environment variables that a job must set for its actors."""
    open_ports: list[str]
    """The addresses beyond loopback on which it listens."""

    def write(self, folder: str) -> None:
        draft = Path(folder, f"{FILE}.draft")
        draft.write_text(json.dumps(self))
        draft.rename(Path(folder, FILE))

    @classmethod
    def read(cls, folder: str) -> Self | None:
        """None until Ray has started, and once it has been taken down."""
        try:
            return cls(*json.loads(Path(folder, FILE).read_text()))
        except FileNotFoundError:
            return None


def closed_port() -> int:
    """A port of loopback on which no other program can come to listen: this process holds it."""
    held = socket.socket()
    held.bind(("127.0.0.1", 0))
    port = held.getsockname()[1]
    held.detach()
    return port
