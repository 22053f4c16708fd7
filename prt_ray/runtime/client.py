"""The driver's end of its pipe to the relay, and how it learns that the head is lost."""

import logging
import math
import multiprocessing
import os
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any

from prt_ray import commands
from prt_ray.errors import RunAborted
from prt_ray.runtime.connection import Connection
from prt_ray.runtime.environment import MARK, own_mark
from prt_ray.runtime.processes import START_UP_PATIENCE_S, wait_until
from prt_ray.runtime.relay_messages import CentralLost, Request, Signal

SILENT_S = 10.0
HEAD_PATIENCE_S = 45.0
"""Less than the minute after which Ray ends a process, which in a caller's session is theirs."""
CLOSING_S = 10.0

logger = logging.getLogger(__name__)


class Client:
    """Starts a relay and waits until it has joined Ray. `close` ends it, and with it all actors."""

    def __init__(self, connection: Connection, modules: list[str]) -> None:
        """`modules` are those that the workers will need."""
        self._connection = connection
        self._silent_s, self._checked_at = 0.0, time.monotonic()
        self._output: Any = None
        self._pipe, relays_end = multiprocessing.Pipe()
        with ExitStack() as exits:
            exits.enter_context(self._pipe)
            line = exits.enter_context(socket.socket(fileno=os.dup(self._pipe.fileno())))
            _limit_stalls(line)
            if connection.is_borrowed:
                self._start_thread(relays_end, exits)
            else:
                with relays_end:
                    self._start_process(relays_end, exits)
            exits.callback(_hang_up, line)
            connection.preload(modules)
            self._send(None if connection.is_borrowed else connection)
            if not wait_until(self._has_joined, START_UP_PATIENCE_S):
                raise RunAborted(
                    f"Ray could not be joined in {START_UP_PATIENCE_S:g} s. "
                    f"Try: {commands.doctor()}"
                )
            self.close = exits.pop_all().close

    @property
    def is_head_silent(self) -> bool:
        return self._silent_s > SILENT_S

    def send(self, request: Request) -> None:
        self._send(request)

    def receive(self, seconds: float) -> bytes | CentralLost | None:
        """The answer to the last request, if it comes in time. RunAborted if Ray is lost."""
        self._connection.require_alive()
        now = time.monotonic()
        # A long gap means that this process was busy or suspended, which says nothing of the head.
        self._silent_s += min(now - self._checked_at, 1.0)
        self._checked_at = now
        while self._pipe.poll(max(now + seconds - time.monotonic(), 0)):
            message = self._read()
            if message is Signal.NODE_LOST:
                if self._connection.is_private:
                    raise self._lost("was lost")
                raise RunAborted(
                    "The cluster has given this machine up: its Ray has died or was cut off. "
                    "Start Ray on it again."
                )
            if message is not Signal.HEAD_ANSWERS:
                return message
            self._silent_s = 0.0
        if self._silent_s > HEAD_PATIENCE_S:
            raise self._lost(f"has not answered for {HEAD_PATIENCE_S:g} s")
        return None

    def _has_joined(self) -> bool:
        self._connection.require_alive()
        return self._pipe.poll() and self._read() is Signal.JOINED

    def _start_thread(self, pipe: Any, exits: ExitStack) -> None:
        """The caller's own session, with its runtime environment, exists only in this process."""
        from prt_ray.runtime.relay import Relay

        thread = threading.Thread(target=Relay(pipe).serve, daemon=True)
        thread.start()
        exits.callback(thread.join, CLOSING_S)

    def _start_process(self, pipe: Any, exits: ExitStack) -> None:
        try:
            self._output = exits.enter_context(tempfile.TemporaryFile("w+", errors="replace"))  # noqa: SIM115
            process = subprocess.Popen(
                # -P: a file in the user's folder must not hide a library.
                [sys.executable, "-P", "-m", "prt_ray.runtime.relay", str(pipe.fileno())],
                env=self._connection.client_environment | {MARK: own_mark()},
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=self._output,
                pass_fds=[pipe.fileno()],
                start_new_session=True,  # Ctrl-C must reach only the driver
            )
        except OSError as error:
            raise RunAborted(f"Cannot start Ray's client: {error}. Check TMPDIR.") from None
        exits.callback(wait_until, lambda: process.poll() is not None, CLOSING_S)
        exits.callback(process.kill)

    def _send(self, message: object) -> None:
        try:
            self._pipe.send(message)
        except OSError:
            raise self._lost("was lost") from None

    def _read(self) -> Any:
        try:
            message = self._pipe.recv()
        except (EOFError, OSError):
            raise self._lost("was lost") from None
        if isinstance(message, Exception):
            raise message
        return message

    def _lost(self, how: str) -> RunAborted:
        if self._output:
            self._output.seek(0)
            logger.info("Ray's client said: %s", self._output.read(4000).strip() or "nothing")
        if self._connection.is_private:
            return RunAborted(f"The private Ray {how}. Check the machine's memory and disk.")
        return RunAborted(
            f"The head of the Ray cluster {how}. Start the head again, or use another cluster."
        )


def _limit_stalls(line: socket.socket) -> None:
    """Make a read or a write fail that a frozen relay leaves half done."""
    line.setblocking(True)  # whatever default the user's code has set
    seconds_and_microseconds = struct.pack("ll", math.ceil(HEAD_PATIENCE_S), 0)
    for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
        line.setsockopt(socket.SOL_SOCKET, option, seconds_and_microseconds)


def _hang_up(line: socket.socket) -> None:
    """Tell the relay to end. Closing would not, while a fork of this process holds the pipe."""
    with suppress(OSError):
        line.shutdown(socket.SHUT_RDWR)
