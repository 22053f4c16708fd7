"""Ctrl-C and SIGTERM as a request to stop, so that they never land in the middle of a write."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextmanager
def deferred_interrupts() -> Iterator[threading.Event]:
    """An event that the first signal sets. A third Ctrl-C interrupts at once."""
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked
        return
    presses = 0

    def handle(number: int, _: object) -> None:
        nonlocal presses
        asked.set()
        presses += number == signal.SIGINT
        if presses > 2:
            raise KeyboardInterrupt

    # Under nohup, SIGHUP must stay ignored.
    wanted = [n for n in SIGNALS if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, handle) for number in wanted}
    try:
        yield asked
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
