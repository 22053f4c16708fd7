"""Kill a campaign again and again, resume it, and check that no row is lost, doubled or changed.

    python scripts/kill_test.py [--kills 50] [--seed 0]

It signals only processes that descend from the launches it starts.
"""

import argparse
import random
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import duckdb
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

TOYS = Path(__file__).parents[1] / "tests" / "toys.py"
CAMPAIGN = [f"{TOYS}:Triangle", "--agent", f"{TOYS}:agent", "--set", "block=700"]
SLOWLY = ["--set", "subject_args.sleep=0.002"]
LOG = tempfile.TemporaryFile("a+")  # noqa: SIM115
VICTIMS = ["driver", "central", "workers", "everything", "driver in a write"]

# prt-ray, killed by itself with half of a part on disk, or between a part and its twin.
DYING_WRITER = """
import os, signal, sys
from prt_ray.cli import main
from prt_ray.store.folder import SCRATCH, Folder
write, doomed, count = Folder.write, int(sys.argv.pop(1)), 0
def dying(self, name, data, **options):
    global count
    count += "/part-" in name
    if count == doomed:
        (self.path / f"{SCRATCH}-{os.getpid()}").write_bytes(bytes(data)[: len(data) // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    write(self, name, data, **options)
Folder.write = dying
main()
"""


def start(*words: object, program: tuple[str, ...] = ("-m", "prt_ray")) -> psutil.Popen:
    command = [sys.executable, *program, *map(str, words)]
    return psutil.Popen(command, stdout=LOG, stderr=LOG)


def count(run: Path) -> int:
    return sum(pq.read_metadata(part).num_rows for part in run.glob("results/*.parquet"))


def read(run: Path) -> pa.Table:
    """Without prt-ray, and without the columns that timing decides."""
    table = pq.read_table(run / "results").drop_columns(["duration_s", "finished_at", "node"])
    assert table["case_id"].to_pylist() == list(range(len(table))), "a hole or a double"
    return table


def wait_until(condition: Callable[[], object], what: str) -> None:
    give_up = time.monotonic() + 180
    while not condition():
        if time.monotonic() > give_up:
            LOG.seek(0)
            sys.exit(f"Gave up waiting until {what}. prt-ray said:\n{LOG.read()[-3000:]}")
        time.sleep(0.2)


def titled(processes: list[psutil.Process], title: str) -> list[psutil.Process]:
    found = []
    for process in processes:
        with suppress(psutil.Error):
            found += [process] * " ".join(process.cmdline()).startswith(title)
    return found


def is_gone(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


class Ordeal:
    def __init__(self, run: Path, seed: int) -> None:
        self.run, self.random = run, random.Random(seed)
        self.driver = start("launch", *CAMPAIGN, *SLOWLY, "--time-limit", "1d", "--out", run)
        wait_until((run / "manifest.json").exists, "the run exists")
        self.seen = read(run)

    def kill(self, victim: str) -> None:
        if victim == "driver in a write":
            self.end()
            program = ("-c", DYING_WRITER, str(self.random.randint(1, 4)))
            self.driver = start("resume", self.run, program=program)
            wait_until(lambda: titled(self.family(), "ray::Worker"), "workers run")
            family, targets = self.family(), []
            assert self.driver.wait(180) == -9
        else:
            if self.driver.poll() is not None:
                self.driver = start("resume", self.run, "--workers", self.random.randint(1, 3))
            wait_until(lambda: count(self.run) > len(self.seen), "the run goes on")
            time.sleep(self.random.uniform(0, 2))
            family = self.family()
            targets = {
                "driver": [self.driver],
                "central": titled(family, "ray::Central"),
                "workers": titled(family, "ray::Worker"),
                "everything": [self.driver, *family],
            }[victim]
            assert targets, f"found no {victim}"
        for process in targets:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        if victim in ("central", "workers"):
            time.sleep(0.5)  # for what was already on its way
            self.check()
            wait_until(lambda: count(self.run) > len(self.seen) + 1500, "the run recovers")
            assert self.driver.poll() is None, "the driver did not survive"
        else:
            self.driver.wait(60)
            wait_until(lambda: all(map(is_gone, family)), "no process is left")
            counted = duckdb.sql(f"select count(*) from '{self.run}/results/*.parquet'").fetchall()
            assert counted == [(len(read(self.run)),)]
        self.check()

    def check(self) -> None:
        now = read(self.run)
        assert now.slice(0, len(self.seen)).equals(self.seen), "a row was lost or changed"
        self.seen = now

    def family(self) -> list[psutil.Process]:
        return self.driver.children(recursive=True)

    def end(self) -> None:
        if self.driver.poll() is None:
            self.driver.terminate()
            self.driver.wait(60)


def main(kills: int, seed: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        ordeal = Ordeal(Path(folder) / "killed", seed)
        try:
            for number in range(kills):
                if number % len(VICTIMS) == 0:
                    victims = ordeal.random.sample(VICTIMS, len(VICTIMS))
                ordeal.kill(victim := victims.pop())
                print(f"kill {number + 1}: {victim}; {len(ordeal.seen):,} rows", flush=True)
        finally:
            ordeal.end()
        cases, calm = len(read(ordeal.run)) + 100, Path(folder) / "calm"
        assert start("resume", ordeal.run, "--cases", cases).wait() == 0
        assert (
            start("launch", *CAMPAIGN, "--cases", cases, "--workers", 1, "--out", calm).wait() == 0
        )
        assert read(ordeal.run).equals(read(calm)), "the results differ from an undisturbed run's"
        print(f"After {kills} kills, all {cases:,} rows equal an undisturbed run's on one worker.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
