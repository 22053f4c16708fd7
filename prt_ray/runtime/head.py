"""The process that holds a private Ray: `python -m prt_ray.runtime.head MARK CORES FOLDER`.

It leads the session that all of Ray's processes are in, and forks a starter, which starts Ray and
writes its address into the folder. All is taken down on SIGTERM, and when the driver, Ray or either
of these two processes ends. The driver has the mark MARK.
"""

import os
import resource
import shutil
import signal
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from typing import NoReturn

import psutil

from prt_ray.runtime import processes, public_start, quick_start
from prt_ray.runtime.environment import marked_pid
from prt_ray.runtime.started import Started

WANTED_LIMIT = 65_536
"""Of open files, and of threads. It is enough for the most workers that one may ask for."""
VITAL_PROGRAMS = ("gcs_server", "raylet")

Start = Callable[[int, str], Started]


def main(mark: str, cores: int, folder: str) -> None:
    if os.getsid(0) != os.getpid():
        os.setsid()  # Taking down any other session would kill strangers.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that no child is left as a zombie
    processes.adopt_orphans()
    driver = None
    try:
        driver = psutil.Process(marked_pid(mark))
        _raise_limits()
        _hold(driver, cores, folder)
    except Exception:
        traceback.print_exc()
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        _take_down(folder)
        if not (driver and processes.is_alive(driver)):
            processes.clean_up_after(mark)
        os._exit(0)


def ways_to_start() -> list[Start]:
    """The two attempts. Ray gives its processes fixed times to start, so even a repeat can help."""
    with suppress(metadata.PackageNotFoundError):
        if quick_start.is_tested_on(metadata.version("ray")):
            return [quick_start.start, public_start.start]
    return [public_start.start, public_start.start]


def _hold(driver: psutil.Process, cores: int, folder: str) -> None:
    """Start Ray, and return once it or the driver has ended."""
    for start in ways_to_start():
        starter = _fork_starter(start, cores, folder)

        def is_over(starter: psutil.Process = starter) -> bool:
            return not (processes.is_alive(driver) and processes.is_alive(starter))

        patience_s = processes.START_UP_PATIENCE_S
        is_in_time = processes.wait_until(
            lambda: is_over() or Started.read(folder), patience_s, processes.WATCH_S
        )
        if not is_in_time:
            print(f"It was not ready after {patience_s:g} s.", file=sys.stderr, flush=True)
        if Started.read(folder) or not processes.is_alive(driver):
            while not is_over():
                time.sleep(processes.WATCH_S)
            return
        processes.kill_session(os.getpid())


def _fork_starter(start: Start, cores: int, folder: str) -> psutil.Process:
    head = os.getpid()
    if pid := os.fork():
        return psutil.Process(pid)
    try:
        for number in (signal.SIGTERM, signal.SIGCHLD):
            signal.signal(number, signal.SIG_DFL)
        processes.adopt_orphans()
        threading.Thread(target=_end_with_head, args=[head, folder], daemon=True).start()
        os.environ["TMPDIR"] = os.environ["RAY_TMPDIR"] = tempfile.tempdir = folder
        started = start(cores, folder)
        vital = _vital_children()
        started.write(folder)
        while os.wait()[0] not in vital:
            pass
    except Exception:
        traceback.print_exc()
    finally:
        if os.getppid() != head:
            _take_down(folder)  # The thread that began this would end with the process.
        os._exit(1)  # never back into the head's own code


def _vital_children() -> set[int]:
    """The ids of those without which Ray cannot work."""
    vital = set()
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            vital |= {child.pid} if child.name() in VITAL_PROGRAMS else set()
    return vital


def _end_with_head(head: int, folder: str) -> NoReturn:
    while os.getppid() == head:
        time.sleep(processes.WATCH_S)
    _take_down(folder)
    os._exit(0)


def _raise_limits() -> None:
    """Ray's processes inherit these. The usual 1,024 open files end at a few hundred workers."""
    for kind in (resource.RLIMIT_NOFILE, resource.RLIMIT_NPROC):
        soft, hard = resource.getrlimit(kind)
        wanted = WANTED_LIMIT if hard == resource.RLIM_INFINITY else min(hard, WANTED_LIMIT)
        if soft != resource.RLIM_INFINITY and soft < wanted:
            with suppress(ValueError, OSError):  # doctor reports a limit that stays too low
                resource.setrlimit(kind, (wanted, hard))


def _take_down(folder: str) -> None:
    processes.kill_session(os.getsid(0))
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3])
