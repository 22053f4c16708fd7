"""Watching our own processes, and ending them with all that they have started.

A process is ours by its ancestry, its session or its mark, and never by its name. Nothing here
waits for a pipe to close, since any fork of the user's code would hold it open.
"""

import ctypes
import os
import signal
import stat
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from contextlib import suppress

import psutil

from prt_ray import scratch
from prt_ray.runtime.environment import MARK

GLANCE_S = 0.01
WATCH_S = 0.1
"""The pause between looks where a moment more holds nobody up."""
KILLING_S = 2.0
START_UP_PATIENCE_S = 120.0
"""For each step of a start. Ray takes a minute to replace a process that died as it started."""
PR_SET_PDEATHSIG, PR_SET_CHILD_SUBREAPER = 1, 36


def wait_until(condition: Callable[[], object], seconds: float, pause_s: float = GLANCE_S) -> bool:
    """Whether `condition` came true in time. Time in which this process is suspended is free."""
    for _ in range(round(seconds / pause_s)):
        if condition():
            return True
        time.sleep(pause_s)
    return False


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def wait_for_end(pid: int) -> None:
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        while is_alive(process):
            time.sleep(WATCH_S)


def adopt_orphans() -> None:
    """On Linux, keep even a daemon that a descendant starts among this process's descendants."""
    _prctl(PR_SET_CHILD_SUBREAPER, 1)


def die_with_parent() -> None:
    """On Linux, have the kernel kill this process when its parent ends."""
    _prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def withhold_sockets_from_forks() -> None:
    """Close the sockets that are open now in every later fork of this process.

    Ray learns of an actor's death when its socket closes, which a surviving fork would prevent.
    """
    sockets = {number: inode for number in _descriptors() if (inode := _socket_inode(number))}

    def close() -> None:
        nowhere = os.open(os.devnull, os.O_RDWR)
        for number, inode in sockets.items():
            if _socket_inode(number) == inode:
                os.dup2(nowhere, number, inheritable=False)  # so that nothing reuses the number
        os.close(nowhere)

    for number in sockets:
        with suppress(OSError):
            os.set_inheritable(number, False)
    os.register_at_fork(after_in_child=close)


def _descriptors() -> list[int]:
    """Those that are open, but for the standard streams."""
    with suppress(OSError):
        return [number for number in map(int, os.listdir("/dev/fd")) if number > 2]
    return []


def _socket_inode(descriptor: int) -> int | None:
    with suppress(OSError):
        found = os.fstat(descriptor)
        return found.st_ino if stat.S_ISSOCK(found.st_mode) else None
    return None


def kill_session(leader: int) -> None:
    """Kill the members of a session, the orphans that they adopted, and the descendants of all."""
    me = os.getpid()
    is_member = os.getsid(me) == leader

    def is_ours(process: psutil.Process) -> bool:
        return os.getsid(process.pid) == leader or (is_member and process.ppid() == me)

    _kill_all(is_ours)


def kill_marked(mark: str, also: Container[psutil.Process] = ()) -> None:
    """Kill the processes that carry `mark`, those in `also`, and the descendants of all."""
    user = os.getuid()

    def is_marked(process: psutil.Process) -> bool:
        return process.uids().real == user and process.environ().get(MARK) == mark

    _kill_all(lambda process: process in also or is_marked(process))


def clean_up_after(mark: str) -> None:
    """Remove the processes and folders that the dead driver with this mark has left."""
    kill_marked(mark)
    scratch.remove_abandoned()


def _kill_all(is_chosen: Callable[[psutil.Process], bool]) -> None:
    """Kill other processes, and look again until none is left, since they may fork meanwhile."""

    def kill_once() -> bool:
        victims = [process for process in _with_descendants(is_chosen) if is_alive(process)]
        # Children first, so that one which is forked meanwhile is still adopted by one of ours.
        for process in reversed(victims):
            with suppress(psutil.Error):
                process.kill()
        return not victims

    wait_until(kill_once, KILLING_S)


def _with_descendants(is_chosen: Callable[[psutil.Process], bool]) -> Iterable[psutil.Process]:
    """The other processes that are chosen, and then their descendants."""
    found, children = [], defaultdict(list)
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if pid != os.getpid():
                children[process.ppid()].append(process)
                found += [process] if is_chosen(process) else []
    for process in found:
        found += children.pop(process.pid, [])
    return dict.fromkeys(found)
