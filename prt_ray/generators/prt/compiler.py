"""Getting the kernel without waiting for it, and doing without it if it cannot be had.

Numba compiles it once for each installation, which takes a quarter of a minute. That happens in
another process, and until then the same cases come from plain NumPy. If any step of it fails, they
go on coming from there.
"""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np

from prt_ray.errors import describe

MOST_PLAIN_S = 10.0
"""NumPy slows down as the history grows. After this much of it, waiting is the quicker way."""

logger = logging.getLogger(__name__)

notices: list[str] = []
"""Why this process has given the kernel up, if it has."""
_plain_s = 0.0
_is_loaded = False


def load() -> None:
    """Load the kernel into this process, and compile it first if need be. A failure is logged."""
    if not (_is_loaded or notices):
        with _falling_back():
            _load()


def is_done() -> bool:
    """Whether the kernel is there to be called. The first call loads it, or starts compiling."""
    if not (_is_loaded or notices):
        with _falling_back():
            process = _compiling()
            if not process or _has_ended(process):
                _load()
    return _is_loaded


@contextmanager
def doing_without() -> Iterator[None]:
    """Count the time that NumPy takes in the kernel's place."""
    global _plain_s
    started = time.perf_counter()
    yield
    _plain_s += time.perf_counter() - started


def _load() -> None:
    global _is_loaded
    # Imported here, since a broken installation of Numba fails already at that.
    from numba import config

    from prt_ray.generators.prt import kernel

    if config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    none = np.empty((0, 1))
    kernel.extend(kernel.build_state(np.zeros((1, 1)), 2), 1, np.zeros(1, np.int64), none, none)
    _is_loaded = True


@contextmanager
def _falling_back() -> Iterator[None]:
    """Turn any error into a notice, and give the kernel up for this process."""
    try:
        yield
    except Exception as error:
        cache_path = _cache_path()
        or_delete = f", or delete its cache in {cache_path}" if cache_path else ""
        notice = (
            f"PRT's kernel could not be compiled or loaded ({describe(error)}). The same cases "
            "come from NumPy, which is much slower in a long run. Check the installation of "
            f"numba{or_delete}."
        )
        notices.append(notice)
        logger.warning("%s", notice)


def _cache_path() -> str | None:
    """Where Numba keeps the kernel. None if it has no cache, or cannot be imported."""
    with suppress(Exception):
        from prt_ray.generators.prt import kernel

        return kernel.extend.stats.cache_path
    return None


def _has_ended(process: subprocess.Popen[bytes]) -> bool:
    """Whether `process` is over. If it left no kernel, loading tries again here and finds why."""
    status = process.wait() if _plain_s > MOST_PLAIN_S else process.poll()
    if status and status < 0:
        # A crash or a lack of memory would end this process too.
        raise ChildProcessError(f"the compiler was killed by signal {-status}")
    return status is not None


class _NotCached(Exception):
    pass


def _load_from_cache() -> None:
    """Raises _NotCached where Numba would begin to compile."""
    from numba.core import event

    from prt_ray.generators.prt import kernel

    class Refusing(event.Listener):
        def on_start(self, compiling: Any) -> None:
            if compiling.data["dispatcher"] is kernel.extend:
                raise _NotCached

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Refusing()):
        _load()


@cache
def _compiling() -> subprocess.Popen[bytes] | None:
    """The process that fills Numba's cache. None if none is needed, or none can help."""
    if not _cache_path():
        return None
    with suppress(_NotCached):
        _load_from_cache()
        return None
    with suppress(OSError):
        nowhere: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        code = f"import {__name__} as compiler; compiler.load()"
        process = subprocess.Popen([sys.executable, "-P", "-c", code], **nowhere)
        # It gets the time that workers leave, which is all of it once they wait for cases.
        with suppress(AttributeError, OSError):
            os.sched_setscheduler(process.pid, os.SCHED_IDLE, os.sched_param(0))
        return process
    return None
