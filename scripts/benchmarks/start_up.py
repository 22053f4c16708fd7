"""How soon a whole command answers, and what a worker weighs, against release 0.1.0."""

import os
import pty
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from support import ROOT, start

from benchmarks import Ratio, Repeat
from benchmarks.agents import exported
from benchmarks.launching import running_workers
from prt_ray import agents

RELEASE, WITHOUT_GUARDS = "f4ff834", "a1f09ef"
ONE_CASE = ("cartpole", "--cases", 1)
TO_FIRST_FALL = ("humanoid-wide", "--max-failures", 1)
WEIGHED_AFTER_S = 15
"""By then the worker's lanes have played whole episodes."""


@cache
def _release(commit: str = RELEASE) -> tempfile.TemporaryDirectory:
    """Its code, from the repository's history. It runs on today's libraries."""
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", commit, "prt_ray"], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", folder.name], input=archive, check=True)
    for path in (folder.name, ROOT):  # Compiles each one's bytecode and kernel.
        _seconds(ONE_CASE, PYTHONPATH=str(path))
    return folder


def one_case() -> Repeat:
    old = _release().name
    name = "a launch of one CartPole case / the same in 0.1.0"
    return lambda: [Ratio(name, _seconds(ONE_CASE), _seconds(ONE_CASE, PYTHONPATH=old), "s")]


def first_fall() -> Repeat:
    old, name = _release().name, "the first fall on screen / the same in 0.1.0"
    return lambda: [Ratio(name, _seconds_to_fall(), _seconds_to_fall(PYTHONPATH=old), "s")]


def guards() -> Repeat:
    old, name = _release(WITHOUT_GUARDS).name, "{} / the same in 0.2.0, which has no guards"
    # A short launch ends before its kernel is compiled, and compiling would slow the baseline.
    load_kernel = "from prt_ray.generators.prt import compiler; compiler.load()"
    subprocess.run([sys.executable, "-c", load_kernel], cwd=old, check=True)
    waits = {
        "a launch of one CartPole case": partial(_seconds, ONE_CASE),
        "the first fall on screen": _seconds_to_fall,
        "a launch that ends at the first fall": partial(_seconds, TO_FIRST_FALL),
    }
    return lambda: [
        Ratio(name.format(what), wait(), wait(PYTHONPATH=old), "s") for what, wait in waits.items()
    ]


def _seconds_to_fall(**variables: str) -> float:
    # In a terminal, since 0.1.0 writes no failure to a pipe until it ends.
    screen, terminal = pty.openpty()
    started, variables = time.perf_counter(), variables | {"TERM": "xterm", "COLUMNS": "120"}
    with (
        open(screen, errors="replace") as shown,
        open(terminal, "w") as output,
        _launched(["humanoid-wide"], variables, output),
    ):
        output.close()
        assert any("fell after" in line for line in shown), "it showed no fall"
        elapsed = time.perf_counter() - started
        threading.Thread(target=_drain, args=[os.dup(screen)], daemon=True).start()
    return elapsed


def first_launch() -> Repeat:
    def ratio(name: str, words: Any) -> Ratio:
        with tempfile.TemporaryDirectory() as empty:
            first = _seconds(words, NUMBA_CACHE_DIR=empty)
        return Ratio(f"{name}, with no kernel compiled / with it", first, _seconds(words), "s")

    longer = ["humanoid-wide", "--set", "max_steps=200"]
    return lambda: [ratio("one CartPole case", ONE_CASE), ratio("700 short Humanoid cases", longer)]


def worker_memory() -> Repeat:
    scratch, old = tempfile.TemporaryDirectory(), _release().name
    onnx = exported(agents.bundled("humanoid"), Path(scratch.name, "agent"), "ONNX")

    def mebibytes(*words: Any, **variables: str) -> float:
        with _launched(["humanoid", "--workers", 1, *words], variables) as launch:
            assert any("1 worker" in line for line in launch.stdout), "no worker started"
            time.sleep(WEIGHED_AFTER_S)
            (worker,) = running_workers()
            return worker.memory_info().rss / 2**20

    def repeat(_keep: object = scratch) -> list[Ratio]:
        name, before = "a Humanoid worker's memory, {} / SB3 in 0.1.0", mebibytes(PYTHONPATH=old)
        return [
            Ratio(name.format("ONNX"), mebibytes("--agent", onnx), before, "MiB"),
            Ratio(name.format("SB3"), mebibytes(), before, "MiB"),
        ]

    return repeat


@contextmanager
def _launched(
    words: Any, variables: dict[str, str], output: Any = subprocess.PIPE
) -> Iterator[subprocess.Popen]:
    options = {"env": os.environ | variables, "stdout": output, "stderr": subprocess.STDOUT}
    with (
        tempfile.TemporaryDirectory() as folder,
        start("launch", *words, "--out", folder, **options) as launch,
    ):
        try:
            yield launch
        finally:
            launch.send_signal(signal.SIGINT)
            launch.communicate()


def _drain(descriptor: int) -> None:
    """A full terminal would block the launch as it ends."""
    with suppress(OSError), open(descriptor, "rb") as screen:
        screen.read()


def _seconds(words: Any, **variables: str) -> float:
    started = time.perf_counter()
    with _launched(words, variables) as launch:
        said = launch.stdout.read()
        assert launch.wait() == 0, said
        return time.perf_counter() - started
