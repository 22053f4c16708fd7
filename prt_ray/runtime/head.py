"""The process that holds a private Ray: `python -m prt_ray.runtime.head CORES FOLDER`.

It prints Ray's address, and takes everything down when its standard input closes. The kernel
closes that however the driver ends, so nothing outlives even a SIGKILL.
"""

import gc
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
from pathlib import Path
from typing import Any
from unittest import mock

import psutil

from prt_ray.runtime import fork_server

OBJECT_STORE_BYTES = 256 * 2**20
MOST_STARTS = 3
WANTED_LIMIT = 65_536
"""Of open files, and of threads. It is enough for the most workers that one may ask for."""
QUICK_RETRIES = {
    # The raylet often asks for its object store a moment too soon, and would then sleep a second.
    "RAY_raylet_client_connect_timeout_milliseconds": "20",
    "RAY_raylet_client_num_connect_attempts": "500",
}
HELPERS_PORTS = (
    "metrics_agent_port",
    "metrics_export_port",
    "dashboard_agent_listen_port",
    "runtime_env_agent_port",
)
RAYLET_FLAGS = {
    # Ray would wait a second for these two helpers, which nothing here uses. It insists on a
    # command that lasts as long as its input is open.
    "--dashboard_agent_command": "sh -c cat",
    "--runtime_env_agent_command": "sh -c cat",
    # This one becomes the central actor. The workers are forked once their agent's library is in.
    "--num_prestart_python_workers": "1",
}


def main(cores: int, folder: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: _take_down(folder))
    threading.Thread(target=_end_with_input, args=[folder], daemon=True).start()
    try:
        _raise_limits()
        os.environ.update(QUICK_RETRIES)
        _start_fork_server(folder)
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


def _start_fork_server(folder: str) -> None:
    gc.disable()  # It would take a fifth of the time that the imports do.
    # Ray before 2.61 reads these when it is imported. A worker may serve any job, and ends with
    # this process, which ends with the raylet.
    with mock.patch.dict(os.environ, RAY_JOB_ID="ffffffff", RAY_RAYLET_PID=str(os.getpid())):
        import ray
    script = Path(ray.__file__).parent / "_private" / "workers" / "default_worker.py"
    fork_server.start(folder, str(script))
    gc.enable()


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
    from ray import _raylet
    from ray._private import services
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    class QuietNode(Node):
        def start_api_server(self, **_: Any) -> None:
            """Not started: even with the dashboard off, it asks cloud-metadata addresses."""
            self._webui_url = ""

        def start_raylet(self, *given: Any, **options: Any) -> None:
            # From Ray 2.54, the raylet waits until each helper has written its port down.
            if write := getattr(_raylet, "persist_port", None):
                for name in HELPERS_PORTS:
                    write(self._session_dir, self._node_id, name, getattr(parameters, name))
            start = services.start_ray_process
            with mock.patch.object(
                services, "start_ray_process", lambda words, *a, **k: start(_lean(words), *a, **k)
            ):
                super().start_raylet(*given, **options)

        def _get_unused_port(self, allocated_ports: Container[int] = ()) -> int:
            """Ray before 2.54 would try ports on every interface."""
            while True:
                with socket.socket() as trial:
                    trial.bind(("127.0.0.1", 0))
                    if (port := trial.getsockname()[1]) not in allocated_ports:
                        return port

    assert "start_api_server" in vars(Node), "this Ray starts its dashboard in an unknown way"
    parameters = RayParams(
        num_cpus=cores,
        num_gpus=0,
        temp_dir=folder,
        object_store_memory=OBJECT_STORE_BYTES,
        include_dashboard=False,
        include_log_monitor=False,
        no_monitor=True,
        **{name: _closed_port() for name in HELPERS_PORTS},
        worker_path=fork_server.__file__,
        _system_config={"enable_metrics_collection": False, "enable_worker_prestart": True},
    )
    return QuietNode(parameters, head=True, shutdown_at_exit=False, spawn_reaper=False)


def _closed_port() -> int:
    """One on which no other program can come to listen, since this process holds it."""
    held = socket.socket()
    held.bind(("127.0.0.1", 0))
    port = held.getsockname()[1]
    held.detach()
    return port


def _lean(command: list[str]) -> list[str]:
    """The last of a flag's values counts."""
    return [*command, *(f"{flag}={value}" for flag, value in RAYLET_FLAGS.items())]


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
