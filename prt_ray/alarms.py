"""Interrupting a block of code that takes too long."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

WALL_CLOCK, CPU_TIME = signal.ITIMER_REAL, signal.ITIMER_VIRTUAL
_SIGNALS = {WALL_CLOCK: signal.SIGALRM, CPU_TIME: signal.SIGVTALRM}


@contextmanager
def alarm(timer: int, seconds: float, interrupt: Callable[..., None]) -> Iterator[None]:
    """Call `interrupt` inside the block once it has taken `seconds` by `timer`.

    Only the main thread can take a signal, so in any other this does nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(_SIGNALS[timer], interrupt)
    signal.setitimer(timer, seconds)
    try:
        yield
    finally:
        signal.setitimer(timer, 0)
        signal.signal(_SIGNALS[timer], before or signal.SIG_DFL)
