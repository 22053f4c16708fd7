"""The process that holds a private Ray: `python -m prt_ray.runtime.head CORES FOLDER`.

It prints Ray's address, and takes everything down when its standard input closes. The kernel
closes that however the driver ends, so nothing outlives even a SIGKILL.
"""

import os
import resource
import shutil
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Container
from contextlib import suppress
from typing import Any

import psutil

from prt_ray.runtime.cores import usable_cores

OBJECT_STORE_BYTES = 256 * 2**20
MOST_STARTS = 3
WANTED_LIMIT = 65_536
"""Of open files, and of threads. It is enough for the most workers that one may ask for."""


def main(cores: int, folder: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: _take_down(folder))
    threading.Thread(target=_end_with_input, args=[folder], daemon=True).start()
    try:
        _raise_limits()
        node = _start_with_retries(cores, folder)
        print(node.gcs_address, flush=True)
        while not node.dead_processes():
            time.sleep(0.5)
    except BaseException:
        traceback.print_exc()
    _take_down(folder)


def _end_with_input(folder: str) -> None:
    os.read(0, 1)
    _take_down(folder)


def _raise_limits() -> None:
    """Ray's processes inherit these. The usual 1,024 open files end at a few hundred workers."""
    for kind in (resource.RLIMIT_NOFILE, resource.RLIMIT_NPROC):
        soft, hard = resource.getrlimit(kind)
        wanted = WANTED_LIMIT if hard == resource.RLIM_INFINITY else min(hard, WANTED_LIMIT)
        if soft != resource.RLIM_INFINITY and soft < wanted:
            with suppress(ValueError, OSError):  # doctor reports a limit that stays too low
                resource.setrlimit(kind, (wanted, hard))


def _start_with_retries(cores: int, folder: str) -> Any:
    """Ray gives its processes fixed times to start, which a busy machine can exceed."""
    for _ in range(MOST_STARTS - 1):
        try:
            return _start(cores, folder)
        except Exception as error:
            if "timed out" not in str(error).lower():
                raise
            _kill_session()
    return _start(cores, folder)


def _start(cores: int, folder: str) -> Any:
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    class QuietNode(Node):
        def start_api_server(self, **_: Any) -> None:
            """Not started: even with the dashboard off, it asks cloud-metadata addresses."""
            self._webui_url = ""

        def _get_unused_port(self, allocated_ports: Container[int] = ()) -> int:
            """Ray before 2.54 would try ports on every interface."""
            while True:
                with socket.socket() as trial:
                    trial.bind(("127.0.0.1", 0))
                    if (port := trial.getsockname()[1]) not in allocated_ports:
                        return port

    assert "start_api_server" in vars(Node), "this Ray starts its dashboard in an unknown way"
    settings = {"enable_metrics_collection": False}
    if cores > 2 * usable_cores():
        # Ray would start a process for each at once, and allows each only a minute to start.
        settings |= {"enable_worker_prestart": False, "prestart_worker_first_driver": False}
    parameters = RayParams(
        num_cpus=cores,
        num_gpus=0,
        temp_dir=folder,
        object_store_memory=OBJECT_STORE_BYTES,
        include_dashboard=False,
        include_log_monitor=False,
        no_monitor=True,
        _system_config=settings,
    )
    return QuietNode(parameters, head=True, shutdown_at_exit=False, spawn_reaper=False)


def _take_down(folder: str) -> None:
    _kill_session()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _kill_session() -> None:
    # This process leads a session of its own, which all that Ray starts is part of, orphans too.
    for _ in range(200):
        if not (members := _session_members()):
            break
        for process in members:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.01)


def _session_members() -> list[psutil.Process]:
    me = psutil.Process()
    members = set(me.children(recursive=True))
    for process in psutil.process_iter():
        with suppress(OSError):
            if os.getsid(process.pid) == me.pid:
                members.add(process)
    return [process for process in members - {me} if _is_alive(process)]


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
