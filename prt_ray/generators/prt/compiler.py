"""Getting the kernel without waiting for it.

Numba compiles it once for each installation, which takes a quarter of a minute. That happens in
another process, and until then the same cases come from plain NumPy.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
from numba.core import event

from prt_ray.generators.prt import kernel

MOST_PLAIN_S = 10.0
"""NumPy slows down as the history grows. After this much of it, waiting is the quicker way."""

_plain_s = 0.0


def load() -> None:
    """Load the kernel into this process, and compile it first if need be."""
    none = np.empty((0, 1))
    kernel.extend(kernel.build_state(np.zeros((1, 1)), 2), 1, np.zeros(1, np.int64), none, none)


def is_done() -> bool:
    """Whether the kernel is there to be called. The first call loads it, or starts compiling."""
    process = _compiling()
    if process and _plain_s > MOST_PLAIN_S:
        process.wait()
    return not process or process.poll() is not None


@contextmanager
def doing_without() -> Iterator[None]:
    global _plain_s
    started = time.perf_counter()
    yield
    _plain_s += time.perf_counter() - started


class _NotCached(Exception):
    pass


class _Refusing(event.Listener):
    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] is kernel.extend:
            raise _NotCached

    def on_end(self, _: Any) -> None:
        pass


@cache
def _compiling() -> subprocess.Popen[bytes] | None:
    """The process that fills Numba's cache; None if the kernel has been loaded."""
    if kernel.extend.stats.cache_path:  # Without a cache, another process could not help.
        with suppress(_NotCached), event.install_listener("numba:compile", _Refusing()):
            load()
            return None
        with suppress(OSError):
            nowhere: dict[str, Any] = dict.fromkeys(
                ("stdin", "stdout", "stderr"), subprocess.DEVNULL
            )
            code = f"import {__name__} as compiler; compiler.load()"
            process = subprocess.Popen([sys.executable, "-P", "-c", code], **nowhere)
            # It gets the time that workers leave, which is all of it once they wait for cases.
            with suppress(AttributeError, OSError):
                os.sched_setscheduler(process.pid, os.SCHED_IDLE, os.sched_param(0))
            return process
    load()
    return None
