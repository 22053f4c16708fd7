"""Carrying the actors' log records, and what users' code prints there, to the driver's loggers."""

import ctypes
import logging
import os
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

ROOT, PRINTED = "prt_ray", "prt_ray.printed"
BURST_LINES, LINES_A_SECOND = 500, 20
LONGEST_TEXT = 4000
MOST_READ_BYTES = 64_000
LAST_WORDS_LINES = 60
REPORT_EVERY_S = 5.0


class Line(NamedTuple):
    logger: str
    level: int
    origin: str
    text: str


def wanted_level() -> int | None:
    """The lowest level that any of our loggers shows here. None if none shows even INFO."""
    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith(f"{ROOT}.")]
    level = min(logging.getLogger(name).getEffectiveLevel() for name in [ROOT, *names])
    return max(level, 1) if level <= logging.INFO else None


def emit(lines: Iterable[Line]) -> None:
    """Log lines from elsewhere as if they were this process's."""
    for line in lines:
        logging.getLogger(line.logger).log(line.level, "[%s] %s", line.origin, line.text)


def printed(origin: str, output: str) -> list[Line]:
    # Ray marks each task in a worker's output, for its own dashboard.
    markers = (":task_name:", ":actor_name:", ":job_id:", ":task_attempt_")
    texts = [text for text in output.splitlines() if text.strip() and not text.startswith(markers)]
    return [Line(PRINTED, logging.INFO, origin, text) for text in texts]


def last_words(path: Path) -> str:
    """The end of what a dead actor printed to `path` and never sent."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - MOST_READ_BYTES))
        return "\n".join(file.read().decode(errors="replace").splitlines()[-LAST_WORDS_LINES:])


class _Allowance:
    """A token bucket that counts what it refuses."""

    def __init__(self) -> None:
        self._tokens, self._counted_at = float(BURST_LINES), time.monotonic()
        self.refused = 0

    def admits(self) -> bool:
        now = time.monotonic()
        self._tokens = min(self._tokens + (now - self._counted_at) * LINES_A_SECOND, BURST_LINES)
        self._counted_at = now
        if self._tokens < 1:
            self.refused += 1
            return False
        self._tokens -= 1
        return True


class Collector(logging.Handler):
    """Keeps a bounded share of an actor's log until `drain` is called.

    Until `capture` is called, it keeps only the lines that `add` is given.
    """

    def __init__(self, origin: str) -> None:
        super().__init__()
        self.origin = origin
        self._lines: list[Line] = []
        # One for each logger, so that a subject that prints at every step drowns nothing else.
        self._allowances: dict[str, _Allowance] = {}
        self._reported_at = -REPORT_EVERY_S
        self._output: int | None = None

    def capture(self, level: int, path: Path) -> None:
        """Take over our loggers, and this process's stdout and stderr, which then go to `path`."""
        logger = logging.getLogger(ROOT)
        logger.addHandler(self)
        logger.setLevel(level)
        logger.propagate = False
        # A file and not a pipe: it never blocks the writer, and it survives a crash.
        self._output = os.open(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_APPEND, 0o600)
        self._libc = ctypes.CDLL(None)
        for descriptor in (1, 2):
            os.dup2(self._output, descriptor)

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self.add([Line(record.name, record.levelno, self.origin, self.format(record))])
        except Exception:
            self.handleError(record)

    def add(self, lines: Iterable[Line]) -> None:
        for line in lines:
            if line.logger not in self._allowances:
                self._allowances[line.logger] = _Allowance()
            if self._allowances[line.logger].admits():
                self._lines.append(line._replace(text=line.text[:LONGEST_TEXT]))

    def drain(self) -> list[Line]:
        if self._output is not None:
            self._read_output(self._output)
        lines, self._lines = self._lines, []
        if time.monotonic() - self._reported_at >= REPORT_EVERY_S:
            for name, allowance in list(self._allowances.items()):
                if allowance.refused:
                    text = f"(at least {allowance.refused:,} more lines were left out)"
                    lines.append(Line(name, logging.INFO, self.origin, text))
                    allowance.refused, self._reported_at = 0, time.monotonic()
        return lines

    def _read_output(self, output: int) -> None:
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):  # a subject may have closed or replaced it
                stream.flush()
        self._libc.fflush(None)  # what compiled code has printed
        if data := os.pread(output, MOST_READ_BYTES, 0):
            os.ftruncate(output, 0)
            self.add(printed(self.origin, data.decode(errors="replace")))
            if len(data) == MOST_READ_BYTES and PRINTED in self._allowances:
                self._allowances[PRINTED].refused += 1
