"""Speed and time left, from counts taken now and then."""

import time
from collections import deque

WINDOW_S = 60.0


class Pace:
    """Cases a second over about the last WINDOW_S."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, int]] = deque()

    def per_second(self, done: int, is_working: bool) -> float | None:
        """The recent rate. Time before any worker is ready does not count."""
        now, samples = time.monotonic(), self._samples
        if is_working and (not samples or done != samples[-1][1]):
            samples.append((now, done))
        while len(samples) > 2 and now - samples[1][0] > WINDOW_S:
            samples.popleft()
        if len(samples) < 2:
            return None
        # Results come in bursts, so the rate is taken at the latest one, unless that is long ago.
        span = max(samples[-1][0], now - WINDOW_S / 6) - samples[0][0]
        return (done - samples[0][1]) / span
