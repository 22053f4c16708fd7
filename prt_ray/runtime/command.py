"""The end of a command, which nothing that the user's code has started may delay or outlive."""

import atexit
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

import psutil

from prt_ray import scratch
from prt_ray.runtime import processes
from prt_ray.runtime.environment import own_mark

EXIT_PATIENCE_S = 5.0
"""Python waits for every thread and every child of `multiprocessing` before it exits."""


def run(main: Callable[[], None]) -> None:
    """Call `main` as this process's whole work."""
    me = psutil.Process()
    inherited = set(me.children())  # a shell's >(tee log), for example

    def kill_the_rest() -> None:
        if os.getpid() == me.pid:  # A fork that exits comes here too.
            processes.kill_marked(own_mark(), also=set(me.children()) - inherited)

    def exit_now(code: int) -> None:
        kill_the_rest()
        scratch.remove_abandoned(also_own=True)
        os._exit(code)

    atexit.register(kill_the_rest)  # It runs last, so libraries can end their own helpers first.
    try:
        main()
    except SystemExit as ending:
        # A slow reader of the output must not count as a hang.
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, ValueError, AttributeError):
                stream.flush()
        code = ending.code if isinstance(ending.code, int) else int(ending.code is not None)
        timer = threading.Timer(EXIT_PATIENCE_S, exit_now, [code])
        timer.daemon = True
        timer.start()
        raise
