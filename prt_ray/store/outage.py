"""Waiting for storage that is unavailable, and saying so meanwhile."""

import logging
import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from prt_ray.errors import RunAborted
from prt_ray.store.storage import Expired, Unavailable
from prt_ray.text import duration

PATIENCE_S = 900.0
LONGEST_PAUSE_S = 4.0
QUIET_S = 1.0
"""S3 refuses a request now and then in normal use, and that is not worth a message."""
REMIND_S = 60.0

Observer = Callable[[str], bool]
"""Is told what is being waited for, and returns whether to wait on."""
Result = TypeVar("Result")

logger = logging.getLogger(__name__)
_observer: ContextVar[Observer | None] = ContextVar("observer", default=None)
_impatient_until = 0.0


@contextmanager
def observed_by(observer: Observer) -> Iterator[None]:
    """Report this thread's waits to `observer`, in place of the log."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def waiting_for(error: Unavailable) -> str:
    return f"storage is unavailable: {error}; trying again for up to {duration(_patience_s(error))}"


@contextmanager
def aborting(folder: object) -> Iterator[None]:
    """Raise RunAborted once `folder` has been waited for in vain, since no input is at fault."""
    try:
        yield
    except Unavailable as error:
        raise RunAborted(f"{folder} is unavailable: {error}. {error.fix}.") from None


def _patience_s(error: Unavailable) -> float:
    return error.patience_s if isinstance(error, Expired) else PATIENCE_S


def patiently(attempt: Callable[[], Result]) -> Result:
    """Repeat `attempt` while the storage is unavailable, for up to PATIENCE_S."""
    global _impatient_until
    began, pause_s, remind_at_s = time.monotonic(), 0.1, QUIET_S
    while True:
        try:
            return attempt()
        except Unavailable as error:
            now, observer = time.monotonic(), _observer.get()
            waits_on = now - began < _patience_s(error) and now >= _impatient_until
            if waits_on and observer and now - began >= QUIET_S:
                waits_on = observer(waiting_for(error))
            elif waits_on and now - began >= remind_at_s:
                logger.warning("The %s.", waiting_for(error))
                remind_at_s += REMIND_S
            if not waits_on:
                # So that saving and unlocking on the way out do not each wait as long again.
                _impatient_until = now + REMIND_S
                raise
            logger.debug("Trying again in about %.1f s: %s", pause_s, error)
        time.sleep(pause_s * random.SystemRandom().uniform(0.5, 1))
        pause_s = min(2 * pause_s, LONGEST_PAUSE_S)
