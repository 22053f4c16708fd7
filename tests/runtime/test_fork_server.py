"""Workers of a private Ray are forks of one process, and must not show it."""

import subprocess
import sys

from prt_ray.runtime.fork_server import EVERY_ACTORS_MODULES

SCRIPT = """
import os, sys
import psutil, ray
from prt_ray.runtime.connection import Connection, Placement

@ray.remote(num_cpus=0)
class Probe:
    def look(self):
        import numpy
        torch = sys.modules.get("torch")
        return os.getppid(), bool(torch), (numpy.random.rand(), torch and torch.rand(1).item())

def look(actors=[]):
    actors.append(Probe.remote())
    return ray.get(actors[-1].look.remote(), timeout=60)

with Connection(Placement(1)) as connection:
    connection.join()
    look()  # It may have been forked already.
    connection.preload(["no_such_module", "torch"])
    look()
    (server, is_loaded, first), (same, _, second) = look(), look()
    assert server == same and is_loaded
    assert first[0] != second[0] and first[1] != second[1]

    assert psutil.Process(server) in psutil.Process().children(recursive=True)
    psutil.Process(server).kill()
    while psutil.pid_exists(server):
        pass
    parent, is_loaded, _ = look()
    assert psutil.Process(parent).name() == "raylet" and not is_loaded
"""


def test_the_server_draws_none_of_rays_random_ids():
    code = f"""
import ray
ray.actor._make_actor = None
for name in {EVERY_ACTORS_MODULES}:
    __import__(name)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_workers_share_imports_but_no_random_stream_and_start_without_the_server_too():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True, timeout=180)
