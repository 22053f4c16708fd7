"""Ending an episode that hangs: with an exception where Python can, else with the process."""

import faulthandler
import mmap
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from prt_ray.alarms import WALL_CLOCK, alarm

STALL_SHARE, LONGEST_SHARE = 0.1, 0.5
"""Lockstep gives a case between these shares of `case_timeout`. Only plain play times it out."""
GRACE_S = 1.0
"""The watchdog ends the process between one and two of these after a deadline."""
CLEAN_UP_S = 5.0
"""A simulator that has hung often hangs again when it is closed, so that gets little time."""
SUSPENDED_S = 5.0
"""A watchdog that fires this late has been suspended with its process, so no case is at fault."""
LINE_BYTES = 80


class Overdue(BaseException):
    """Not an Exception, so that a subject's `except Exception` cannot swallow it."""


class Watchdog:
    """Ends this process when a `deadline` passes unheeded, as it does in compiled code.

    The process cannot report that itself, so it leaves a record at `path`, for `read_hang`: a line
    with the deadline's key, a line with the time to fire at, and then the stack of each thread.
    """

    def __init__(self, path: Path) -> None:
        self._file = path.open("w+b", buffering=0)
        self._file.write(2 * _line(""))
        # Mapped, because the key is written for every case and a system call would cost too much.
        self._lines = mmap.mmap(self._file.fileno(), 2 * LINE_BYTES)
        self._fires_at = 0.0
        self._usual_s = 0.0

    @contextmanager
    def watching(self, seconds: float) -> Iterator[None]:
        """Enforce the deadlines in the block, and allow `seconds` between any two of them."""
        global _watchdog
        _watchdog, self._usual_s = self, seconds
        self.allow(seconds)
        try:
            yield
        finally:
            _watchdog, self._fires_at = None, 0.0
            faulthandler.cancel_dump_traceback_later()

    def allow(self, seconds: float | None = None, key: object = None) -> None:
        """From now on, the work called `key` may take `seconds`; by default, the usual time."""
        seconds, now = seconds or self._usual_s, time.monotonic()
        if self._fires_at and now > self._fires_at + SUSPENDED_S:
            time.sleep(60)  # the timer is about to fire, which keeps a false time-out from counting
        # Setting the timer starts a thread, so a timer that is about right is kept.
        if not GRACE_S <= self._fires_at - now - seconds <= 2 * GRACE_S:
            delay_s = seconds + 2 * GRACE_S
            faulthandler.dump_traceback_later(delay_s, exit=True, file=self._file)
            self._fires_at, self._lines[LINE_BYTES:] = now + delay_s, _line(time.time() + delay_s)
        self._lines[:LINE_BYTES] = _line("" if key is None else key)


_watchdog: Watchdog | None = None


class Hang(NamedTuple):
    key: str
    """The `str` of the deadline's key. It is empty if no one case was being played."""
    stacks: str


def read_hang(path: Path) -> Hang | None:
    """The hang for which the watchdog with this record ended its process, if it did."""
    key, fires_at, stacks = path.read_text(errors="replace").split("\n", 2)
    if not stacks or path.stat().st_mtime > float(fires_at) + SUSPENDED_S:
        return None
    return Hang(key.strip(), stacks)


def _line(value: object) -> bytes:
    return str(value).encode().ljust(LINE_BYTES - 1)[: LINE_BYTES - 1] + b"\n"


@contextmanager
def deadline(seconds: float, key: object = None) -> Iterator[None]:
    """Raise Overdue if the block takes `seconds`. `key` names the one case that it plays, if any.

    Only the main thread can be interrupted. A block that ends late is overdue in any thread, even
    if it has swallowed the interruption or has turned it into another exception.
    """
    due = time.monotonic() + seconds
    if _watchdog:
        _watchdog.allow(seconds, key)
    try:
        with alarm(WALL_CLOCK, seconds, _interrupt):
            yield
    except Exception:
        if time.monotonic() < due:
            raise
    finally:
        is_late = time.monotonic() >= due
        if _watchdog and is_late and key is not None:
            _watchdog.allow(CLEAN_UP_S, key)
        elif _watchdog:
            _watchdog.allow()
    if is_late:
        raise Overdue


def _interrupt(*_: object) -> None:
    raise Overdue
