"""Starting a private Ray quickly: without its helper processes, and with a fork server.

That takes Ray's private classes, so it is done only on the series that it has been tested on.
"""

import gc
import os
import socket
from collections.abc import Container
from pathlib import Path
from typing import Any

from prt_ray.runtime import environment, fork_server
from prt_ray.runtime.started import OBJECT_STORE_BYTES, Started, closed_port

TESTED_SERIES = ("2.52", "2.53", "2.54", "2.55", "2.56", "2.57", "2.58", "2.59", "2.60", "2.61")
"""Add one once tests/runtime/test_private.py and test_fork_server.py pass on it."""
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
    # Workers are forked on demand, once their agent's library is in.
    "--num_prestart_python_workers": "0",
}


def is_tested_on(version: str) -> bool:
    series, _, patch = version.rpartition(".")
    return series in TESTED_SERIES and patch.isdecimal()


def start(cores: int, folder: str) -> Started:
    """Start Ray and the fork server as children of this process."""
    os.environ.update(QUICK_RETRIES)
    _start_fork_server(folder)
    return Started(_start_node(cores, folder).gcs_address, "in the quick way", {}, [])


def _start_fork_server(folder: str) -> None:
    gc.disable()  # It would take a fifth of the time that the imports do.
    # Ray before 2.61 reads these when it is imported. A worker may serve any job, and ends with
    # this process, which ends with the raylet.
    as_worker = {"RAY_JOB_ID": "ffffffff", "RAY_RAYLET_PID": str(os.getpid())}
    with environment.replaced_by(os.environ | as_worker):
        import ray
    script = Path(ray.__file__).parent / "_private" / "workers" / "default_worker.py"
    fork_server.start(folder, str(script))
    gc.enable()


def _start_node(cores: int, folder: str) -> Any:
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
            usual = services.start_ray_process
            services.start_ray_process = lambda words, *a, **k: usual(_lean(words), *a, **k)
            super().start_raylet(*given, **options)
            services.start_ray_process = usual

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
        temp_dir=os.path.join(folder, "ray"),  # Ray opens this folder to all users.
        object_store_memory=OBJECT_STORE_BYTES,
        include_dashboard=False,
        include_log_monitor=False,
        no_monitor=True,
        **{name: closed_port() for name in HELPERS_PORTS},
        worker_path=fork_server.__file__,
    )
    # With `spawn_reaper`, Ray's processes end when this one does.
    return QuietNode(parameters, head=True, shutdown_at_exit=False, spawn_reaper=True)


def _lean(command: list[str]) -> list[str]:
    """The last of a flag's values counts."""
    return [*command, *(f"{flag}={value}" for flag, value in RAYLET_FLAGS.items())]
