"""Starting a private Ray through Ray's public interface, which any version offers."""

import ipaddress
import logging
import os
import site
from contextlib import suppress
from pathlib import Path

import psutil

from prt_ray.runtime.started import OBJECT_STORE_BYTES, Started, closed_port

CLUSTER_FILE = "ray_bootstrap_config.yaml"
"""Without this file in its HOME, Ray asks cloud-metadata addresses which cloud it is on."""


def start(cores: int, folder: str) -> Started:
    """Start Ray as children of this process, with a HOME of its own in `folder`."""
    users_home, rays_home = os.path.expanduser("~"), Path(folder, "home")
    rays_home.mkdir(exist_ok=True)
    (rays_home / CLUSTER_FILE).write_text("{}")
    os.environ |= {
        "HOME": str(rays_home),
        "PYTHONUSERBASE": site.getuserbase(),  # where `pip install --user` has put Ray
        "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{closed_port()}/",
    }
    import ray

    ray.init(
        "local",
        num_cpus=cores,
        num_gpus=0,
        object_store_memory=OBJECT_STORE_BYTES,
        include_dashboard=False,
        log_to_driver=False,
        logging_level=logging.ERROR,
    )
    address = ray.get_runtime_context().gcs_address
    return Started(address, "through its public interface", {"HOME": users_home}, open_ports())


def open_ports() -> list[str]:
    """The addresses beyond loopback on which this process and its descendants listen."""
    me, found = psutil.Process(), []
    for process in [me, *me.children(recursive=True)]:
        with suppress(psutil.Error):
            found += [
                f"{end.laddr.ip}:{end.laddr.port}"
                for end in process.net_connections("tcp")
                if end.status == psutil.CONN_LISTEN and not _is_loopback(end.laddr.ip)
            ]
    return found


def _is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address.removeprefix("::ffff:")).is_loopback
