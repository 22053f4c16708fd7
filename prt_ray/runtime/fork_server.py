"""A private Ray's actors are forked from one process, which has imported their libraries once.

So an actor starts in a moment, and all share the libraries' memory. Ray runs this file in place of
its own worker script. It passes the request on, so it imports only what is quick to load.
"""

import gc
import json
import os
import runpy
import signal
import socket
import sys
from contextlib import suppress

SOCKET, WORKER_SCRIPT = "PRT_RAY_FORK_SOCKET", "PRT_RAY_WORKER_SCRIPT"
"""The environment variables that tell that stand-in where the server and Ray's script are."""
EVERY_ACTORS_MODULES = ["prt_ray.runtime.worker", "prt_ray.runtime.backlog"]
"""None may declare an actor. Before Ray 2.61, all forks would then draw the same random ids."""
MOST_WAITING = 1024
FORKED = b"+"


def socket_in(folder: str) -> str:
    return os.path.join(folder, "fork")


def start(folder: str, worker_script: str) -> None:
    """Fork the server. Call it before Ray runs any thread in this process."""
    os.environ |= {SOCKET: socket_in(folder), WORKER_SCRIPT: worker_script}
    from prt_ray.runtime import processes

    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(socket_in(folder))  # Only its owner can enter the folder.
        listener.listen(MOST_WAITING)
        if not os.fork():
            try:
                processes.die_with_parent()
                _become_worker(**_serve(listener))
            except Exception:
                sys.excepthook(*sys.exc_info())
            finally:
                os._exit(1)  # never back into the starter's own code


def preload(folder: str, modules: list[str]) -> None:
    """Have `modules` imported for the actors to come. It does not wait for that."""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as server:
        _send(server, socket_in(folder), {"modules": modules})


def _have_forked(request: dict) -> bool:
    """Ask for a worker. False if the server has died, even if it did so after it was asked."""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as server:
        _send(server, os.environ[SOCKET], request)
        return server.recv(len(FORKED)) == FORKED
    return False


def _send(server: socket.socket, path: str, request: dict) -> None:
    server.connect(path)
    server.sendall(json.dumps(request).encode())
    server.shutdown(socket.SHUT_WR)


def _serve(listener: socket.socket) -> dict:
    """Returns only in a new worker, with its request."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that an ended worker leaves no zombie
    _import(EVERY_ACTORS_MODULES)
    has_forked = is_spare = False
    while True:
        with listener.accept()[0] as client, client.makefile("rb") as stream:
            request = json.load(stream)
            if "modules" not in request and (is_spare or not os.fork()):
                listener.close()
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                client.sendall(FORKED)
                return request
        # The first actor is the central one, which should not wait for the agent's library. So a
        # spare copy of this process takes the next request, while this one imports.
        if not has_forked and "modules" in request:
            is_spare = not os.fork()
        has_forked = True
        if "modules" in request and not is_spare:
            _import(request["modules"])


def _import(modules: list[str]) -> None:
    for module in modules:
        with suppress(Exception):  # The worker meets the same fault, and reports it.
            __import__(module)
    # The collector would write to every page that it looks at, and so copy it.
    gc.freeze()


def _become_worker(arguments: list[str], environment: dict[str, str]) -> None:
    gc.enable()
    os.setpgid(0, 0)  # Ray may end a worker's whole group.
    # Equal streams would hide from the canary a subject that draws from these as it loads.
    if random := sys.modules.get("numpy.random"):
        random.seed()
    if torch := sys.modules.get("torch"):
        torch.default_generator.seed()
    with suppress(OSError), open("/proc/self/oom_score_adj", "w") as score:
        score.write("1000")  # as Ray does, so that the kernel kills a worker before the driver
    os.environ.clear()
    os.environ |= environment
    sys.argv = [environment[WORKER_SCRIPT], *arguments]
    runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    if not _have_forked({"arguments": sys.argv[1:], "environment": dict(os.environ)}):
        os.execv(sys.executable, [sys.executable, os.environ[WORKER_SCRIPT], *sys.argv[1:]])
