"""Kill a campaign again and again, resume it, and check that no row is lost, doubled or changed.

    python scripts/kill_test.py [--kills 55] [--storage disk s3] [--seed 0]

The S3 server is moto, on loopback. Signals go only to the launches that this script starts, and to
their descendants.
"""

import argparse
import itertools
import json
import random
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from signal import SIGINT, SIGKILL, SIGTERM, Signals

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

TESTS = Path(__file__).parents[1] / "tests"
TOYS = TESTS / "toys.py"
CAMPAIGN = [f"{TOYS}:Triangle", "--agent", f"{TOYS}:agent", "--set", "block=700"]
SLOWLY = ["--set", "subject_args.sleep=0.002"]
LOG = tempfile.TemporaryFile("a+")  # noqa: SIM115
PATIENCE_S = 400
MANIFEST, PART = "the driver in a write of the manifest", "the driver in a write of a part"
DRIVER, CENTRAL, WORKERS, ALL = "the driver", "the central actor", "the workers", "all processes"
KILLS = [
    (SIGTERM, MANIFEST),
    (SIGKILL, PART),
    (SIGKILL, CENTRAL),
    (SIGKILL, WORKERS),
    (SIGKILL, ALL),
    (SIGINT, MANIFEST),
    (SIGKILL, MANIFEST),
    (SIGTERM, PART),
    (SIGINT, ALL),
    (SIGTERM, ALL),
    (SIGKILL, DRIVER),
]

# prt-ray, which writes parts to S3 as often as to a disk. When half of the `left`-th file whose
# name holds `word` has been written or sent, it sends itself a signal.
PROGRAM = """
import http.client, os, signal, sys
from prt_ray.cli import main
from prt_ray.store import filesystem, folder, writer

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts deaf to it
writer.REMOTE_PART_EVERY_S = writer.PART_EVERY_S
number, word, left = int(sys.argv.pop(1)), sys.argv.pop(1), int(sys.argv.pop(1))
doomed = None
write, save = folder.Folder.write, filesystem.Disk._write_scratch
send = http.client.HTTPConnection.send

def counting(self, name, data, *more, **options):
    global left, doomed
    left -= word in name
    doomed = bytes(data) if word in name and left == 0 else None
    write(self, name, data, *more, **options)

def saving(self, name, data, durable):
    if data == doomed:
        save(self, name, data[: len(data) // 2], durable)
        os.kill(os.getpid(), number)
    save(self, name, data, durable)

def sending(self, data):
    data = data.read() if hasattr(data, "read") else data
    if doomed and data[:64] == doomed[:64]:
        send(self, data[: len(data) // 2])
        os.kill(os.getpid(), number)
        data = data[len(data) // 2 :]
    send(self, data)

folder.Folder.write, filesystem.Disk._write_scratch = counting, saving
http.client.HTTPConnection.send = sending
main()
"""


def start(*words: object, doom: tuple[int, str, int] = (0, "", 0)) -> psutil.Popen:
    command = [sys.executable, "-c", PROGRAM, *map(str, (*doom, *words))]
    return psutil.Popen(command, stdout=LOG, stderr=LOG)


def require(condition: object, what: str) -> None:
    if not condition:
        LOG.seek(0)
        sys.exit(f"Expected that {what}. prt-ray said:\n{LOG.read()[-3000:]}")


def wait_until(condition: Callable[[], object], what: str) -> None:
    give_up = time.monotonic() + PATIENCE_S
    while not condition():
        require(time.monotonic() < give_up, what)
        time.sleep(0.5)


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


class StoredRun:
    """Reads a run with pyarrow alone."""

    def __init__(self, location: str) -> None:
        self._files, self._root = fs.FileSystem.from_uri(location)

    def count_parts(self) -> int:
        listing = fs.FileSelector(f"{self._root}/results", allow_not_found=True)
        return sum("part-" in info.base_name for info in self._files.get_file_info(listing))

    def manifest(self) -> dict[str, object]:
        with self._files.open_input_file(f"{self._root}/manifest.json") as file:
            return json.loads(file.read())

    def results(self) -> pa.Table:
        """Without the columns that timing decides."""
        table = self._read("results").drop_columns(["duration_s", "finished_at", "node"])
        ids = list(range(len(table)))
        require(table["case_id"].to_pylist() == ids, "no case is missing or doubled")
        twins = self._read("generator")["case_id"].to_pylist()
        require(twins[: len(ids)] == ids, "each case has the generator's facts")
        return table

    def _read(self, subfolder: str) -> pa.Table:
        return pq.read_table(f"{self._root}/{subfolder}", filesystem=self._files)


class KilledRun:
    def __init__(self, location: str, seed: int) -> None:
        self.location, self.stored, self.random = location, StoredRun(location), random.Random(seed)
        self.driver = self.go_on("launch")
        self.wait_for_parts(1)
        self.seen = self.stored.results()

    def go_on(self, command: str, **doom: tuple[int, str, int]) -> psutil.Popen:
        # A new time limit makes each attempt begin by writing the manifest.
        limit = f"{self.random.randint(10**5, 10**7)}s"
        flags = ["--workers", self.random.randint(1, 2), "--time-limit", limit]
        if command == "resume":
            return start("resume", self.location, *flags, **doom)
        words = [*CAMPAIGN, *SLOWLY, *flags, "--out", self.location, "--resume"]
        return start("launch", *words, **doom)

    def kill(self, signal: Signals, victim: str) -> None:
        command, family = self.random.choice(["launch", "resume"]), set()
        if victim in (MANIFEST, PART):
            self.end()
            which = ("manifest", 1) if victim == MANIFEST else ("/part-", self.random.randint(1, 4))
            self.driver = self.go_on(command, doom=(int(signal), *which))
        else:
            if self.driver.poll() is not None:
                self.driver = self.go_on(command)
            self.wait_for_parts(1)
            time.sleep(self.random.uniform(0, 2))
            family = set(self.family())
            for process in self.targets(victim):
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(signal)
        if victim in (CENTRAL, WORKERS):
            self.wait_for_parts(3)  # the first two may hold rows that were on their way
        else:
            wait_until(
                lambda: family.update(self.family()) or self.driver.poll() is not None,
                "the driver ends",
            )
            self.require_ending(signal)
            wait_until(lambda: all(map(is_gone, family)), "no process is left")
        now = self.stored.results()
        require(now.slice(0, len(self.seen)).equals(self.seen), "no row is lost or changed")
        self.seen = now

    def require_ending(self, signal: Signals) -> None:
        ending = self.driver.returncode, self.stored.manifest()["state"]
        if signal == SIGKILL:
            require(ending[0] == -SIGKILL, f"the driver was killed, not {ending}")
        else:
            require(ending == (130, "stopped"), f"the driver saves and stops, not {ending}")

    def targets(self, victim: str) -> list[psutil.Process]:
        family = self.family()
        found = {
            DRIVER: [self.driver],
            CENTRAL: titled(family, "ray::Central"),
            WORKERS: titled(family, "ray::Worker"),
            ALL: [self.driver, *family],
        }[victim]
        require(found, f"{victim} can be found")
        return found

    def wait_for_parts(self, more: int) -> None:
        wanted = self.stored.count_parts() + more
        wait_until(
            lambda: self.stored.count_parts() >= wanted or self.driver.poll() is not None,
            "the run goes on",
        )
        require(self.driver.poll() is None, "the driver lives on")

    def family(self) -> list[psutil.Process]:
        with suppress(psutil.NoSuchProcess):
            return self.driver.children(recursive=True)
        return []

    def end(self) -> None:
        if self.driver.poll() is None:
            self.driver.terminate()
            self.driver.wait(PATIENCE_S)


def survive(location: str, kills: int, seed: int) -> pa.Table:
    """The results of a run that was killed `kills` times, and then finished."""
    run = KilledRun(location, seed)
    try:
        for number, (signal, victim) in zip(range(1, kills + 1), itertools.cycle(KILLS)):
            run.kill(signal, victim)
            print(f"{number}: {signal.name} to {victim}; {len(run.seen):,} rows", flush=True)
    finally:
        run.end()
    cases = len(run.stored.results()) + 100
    require(start("resume", location, "--cases", cases).wait() == 0, "the run finishes")
    require(len(results := run.stored.results()) == cases, "it has all its cases")
    return results


def main(kills: int, storage: list[str], seed: int) -> None:
    with ExitStack() as exits:
        folder = exits.enter_context(tempfile.TemporaryDirectory())
        locations = {"disk": f"{folder}/killed", "s3": "s3://tests/killed"}
        if "s3" in storage:
            sys.path.append(str(TESTS))
            from s3_server import s3_server

            exits.enter_context(s3_server())
        survivors = {kind: survive(locations[kind], kills, seed) for kind in storage}
        cases, calm = max(map(len, survivors.values())), f"{folder}/calm"
        launch = start("launch", *CAMPAIGN, "--cases", cases, "--workers", 1, "--out", calm)
        require(launch.wait() == 0, "the undisturbed run finishes")
        for kind, table in survivors.items():
            expected = StoredRun(calm).results().slice(0, len(table))
            require(table.equals(expected), "the results equal an undisturbed run's")
            print(f"After {kills} kills on {kind}, all {len(table):,} rows are as if undisturbed.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=5 * len(KILLS), help="for each storage")
    parser.add_argument("--storage", nargs="+", choices=["disk", "s3"], default=["disk", "s3"])
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
