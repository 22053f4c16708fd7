"""What the runtime itself costs: idle actors, memory, and opening a long run."""

import json
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from support import TOYS, cli, start

from benchmarks import Ratio, Repeat
from benchmarks.launching import timed_launch

ACTORS = 64
SHORTEST_S, LONGEST_S = 0.05, 0.4


def sleeping_actors() -> Repeat:
    def repeat() -> list[Ratio]:
        settings = {"agent": f"{TOYS}:agent", "generator": "random", "cases": 12_000}
        run = timed_launch(f"{TOYS}:Sleepy", ACTORS, **settings)
        ends = run.results["finished_at"].to_numpy().astype(np.int64) / 1e6
        slept = SHORTEST_S + (LONGEST_S - SHORTEST_S) * run.results["x_a"].to_numpy()
        useful = np.clip(ends - run.all_ready_at, 0, slept).sum()
        return [
            Ratio(
                f"{ACTORS} actors, asleep / perfect use",
                useful,
                ACTORS * run.playing_s,
                "actor-seconds",
            )
        ]

    return repeat


def long_run() -> Repeat:
    def repeat() -> list[Ratio]:
        short, long = _cheap_run(100_000), _cheap_run(1_000_000)
        return [
            Ratio(f"{name}, 1,000,000 / 100,000 cases", long[name, unit], short[name, unit], unit)
            for name, unit in long
        ]

    return repeat


def resume() -> Repeat:
    def repeat() -> list[Ratio]:
        with tempfile.TemporaryDirectory() as folder:
            seconds = []
            for cases in (100_000, 10):
                run = Path(folder) / str(cases)
                cli(
                    "launch", "mountain-car", "--set", "max_steps=1", "--cases", cases, "--out", run
                )
                seconds.append(_seconds("resume", run, "--cases", cases + 10))
        return [Ratio("resume for 10 more PRT cases, after 100,000 / after 10", *seconds, "s")]

    return repeat


def _cheap_run(cases: int) -> dict[tuple[str, str], float]:
    figures: dict[tuple[str, str], float] = {}
    with tempfile.TemporaryDirectory() as run:
        words = [
            "cartpole",
            "--set",
            "max_steps=1",
            "--generator",
            "random",
            "--cases",
            cases,
            "--json",
            "--out",
            run,
        ]
        with start("launch", *words) as launch:
            watched = {"driver": psutil.Process(launch.pid)}
            while launch.poll() is None:
                with suppress(psutil.Error, OSError, IndexError):
                    for child in watched["driver"].children(True) if len(watched) == 1 else ():
                        if " ".join(child.cmdline()).startswith("ray::Central"):
                            watched["central actor"] = child
                    for name, process in watched.items():
                        figures[f"peak memory of the {name}", "MiB"] = _peak_mib(process)
                        figures[f"CPU time of the {name}", "s"] = sum(process.cpu_times()[:2])
                time.sleep(0.2)
            assert json.loads(launch.communicate()[0])["cases"] == cases
        figures["status", "s"] = _seconds("status", run)
        figures["report", "s"] = _seconds("report", run)
    return figures


def _peak_mib(process: psutil.Process) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def _seconds(*words: Any) -> float:
    started = time.perf_counter()
    cli(*words)
    return time.perf_counter() - started
