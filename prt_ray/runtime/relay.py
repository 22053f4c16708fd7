"""The driver's stand-in on the cluster: `python -m prt_ray.runtime.relay DESCRIPTOR`.

When the head is lost, Ray's calls block, and then its compiled code ends the calling process with
exit code 1. So every call is made here, and the driver lives to save the run. client.py is the
other end of the pipe.
"""

import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection as Pipe
from typing import Any

import ray

from prt_ray import commands
from prt_ray.errors import BadInput, RunAborted, describe
from prt_ray.runtime import losses, nodes, processes
from prt_ray.runtime.central import Central
from prt_ray.runtime.environment import MARK, marked_pid
from prt_ray.runtime.relay_messages import CentralLost, Signal

HEARTBEAT_S = 2.0


class _Pickled:
    """Arrives through Ray as the object that `data` is a pickle of. The relay never loads it."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._data,)


class Relay:
    """Serves one driver, until that closes the pipe. The first message is a Connection to join."""

    def __init__(self, pipe: Pipe) -> None:
        self._pipe, self._sending = pipe, threading.Lock()
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._is_closed = threading.Event()
        self._central: Any = None
        self._threads: list[threading.Thread] = []
        # Always reading, so that the driver never blocks on a relay that Ray has blocked.
        self._start_thread(self._read)

    def serve(self) -> None:
        try:
            # Kept, because a connection that is collected takes its settings back.
            self._connection = self._requests.get()
            if self._connection:
                self._connection.join()
            self._answer_requests()
        except (BadInput, RunAborted) as error:
            self._send(error)
        except Exception as error:
            self._send(RunAborted(f"Ray has failed: {describe(error)}. Try: {commands.doctor()}"))
        self._is_closed.wait()
        self._kill_central()
        for thread in self._threads:
            thread.join()
        self._pipe.close()

    def _answer_requests(self) -> None:
        home, actor, setups = nodes.own_node_id(), ray.remote(Central), None
        self._start_thread(lambda: self._watch_head(home))
        self._send(Signal.JOINED)
        while (request := self._requests.get()) and not self._is_closed.is_set():
            if request.setups:
                setups = ray.put(_Pickled(request.setups))
            if request.plan:
                # Beside the driver, so that no other node's loss takes it.
                beside = actor.options(**nodes.on_node(home))
                self._central = beside.remote(setups, [setups], _Pickled(request.plan))
            call = self._central.exchange.remote(_Pickled(request.changes))
            del request  # it may hold a large agent
            try:
                self._send(ray.get(call))
            except ray.exceptions.RayError as error:
                self._send(CentralLost(str(error), losses.is_memory_kill(error)))
                self._kill_central()

    def _start_thread(self, target: Callable[[], None]) -> None:
        self._threads.append(thread := threading.Thread(target=target, daemon=True))
        thread.start()

    def _read(self) -> None:
        with suppress(EOFError, OSError):
            while True:
                self._requests.put(self._pipe.recv())
        self._is_closed.set()
        self._requests.put(None)
        self._kill_central()

    def _send(self, message: object) -> None:
        with self._sending, suppress(OSError):  # the reading thread deals with a closed pipe
            self._pipe.send(message)

    def _watch_head(self, home: str) -> None:
        while not self._is_closed.wait(HEARTBEAT_S):
            with suppress(Exception):  # the driver takes the silence as the sign of trouble
                is_alive = any(node.id == home for node in nodes.live_nodes())
                self._send(Signal.HEAD_ANSWERS if is_alive else Signal.NODE_LOST)

    def _kill_central(self) -> None:
        """Its workers go with it."""
        central, self._central = self._central, None
        # If the caller has shut their own session down, any call would start a new Ray.
        if central and ray.is_initialized():
            ray.kill(central)


def _end_with_driver(mark: str) -> None:
    """A driver that ends in good order kills this process first."""
    processes.wait_for_end(marked_pid(mark))
    processes.clean_up_after(mark)
    os._exit(0)  # Ray ends a job's actors when its process ends, so there is nothing to shut down.


def main(descriptor: int) -> None:
    threading.Thread(target=_end_with_driver, args=[os.environ[MARK]]).start()
    relay = Relay(Pipe(descriptor))
    # A scheduler signals every process of a job, and the driver needs this one while it saves.
    # Not SIG_IGN, which any process that Ray starts from here would inherit.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    relay.serve()


if __name__ == "__main__":
    main(int(sys.argv[1]))
