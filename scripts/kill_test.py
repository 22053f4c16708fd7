"""Kill a campaign again and again, resume it, and check that no row is lost, doubled or changed.

    python scripts/kill_test.py [--kills 50] [--storage disk s3] [--seed 0]

The S3 server is moto, on loopback. Signals go only to the launches that this script starts, and to
their descendants. After each kill that ends a launch, no process or temporary file may be left.
"""

import argparse
import itertools
import json
import math
import os
import random
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from signal import SIGINT, SIGKILL, SIGTERM, Signals
from typing import NamedTuple

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from prt_ray.runtime.processes import adopt_orphans

TESTS = Path(__file__).parents[1] / "tests"
TOYS = TESTS / "toys.py"
CAMPAIGN = [f"{TOYS}:Triangle", "--agent", f"{TOYS}:agent", "--set", "block=700"]
SLOWLY = ["--set", "subject_args.sleep=0.002"]
LOG = tempfile.TemporaryFile("a+")  # noqa: SIM115
TEMP = tempfile.TemporaryDirectory(prefix="k", dir="/tmp")
"""The launches' TMPDIR. They would not use a longer one for Ray."""
PATIENCE_S = 400
CLEAN_UP_S = 20
MANIFEST, PART = "the driver in a write of the manifest", "the driver in a write of a part"
DRIVER, CENTRAL, WORKERS, ALL = "the driver", "the central actor", "the workers", "all processes"
HEAD, STARTER, RELAY = "the head", "the head's starter", "the relay"
RAYLET, GCS, FORK_SERVER = "the raylet", "Ray's control server", "the fork server"
RAYS_OWN = (HEAD, RAYLET, RELAY, FORK_SERVER, GCS, STARTER)
HEAD_MODULE = "prt_ray.runtime.head"
EARLY_S = 0.8
"""An early kill comes at most this long after its victim has appeared."""


class Kill(NamedTuple):
    signal: Signals
    victim: str
    is_early: bool = False


KILLS = [
    Kill(SIGTERM, MANIFEST),
    Kill(SIGKILL, PART),
    Kill(SIGKILL, CENTRAL),
    Kill(SIGKILL, WORKERS),
    Kill(SIGKILL, ALL),
    *(Kill(SIGKILL, victim, is_early=True) for victim in (DRIVER, *RAYS_OWN, ALL)),
    *(Kill(SIGKILL, victim) for victim in (DRIVER, *RAYS_OWN)),
    Kill(SIGINT, MANIFEST),
    Kill(SIGKILL, MANIFEST),
    Kill(SIGTERM, PART),
    Kill(SIGINT, ALL),
    Kill(SIGTERM, ALL),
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
    return psutil.Popen(command, stdout=LOG, stderr=LOG, env=os.environ | {"TMPDIR": TEMP.name})


def require(condition: object, what: str) -> None:
    if not condition:
        LOG.seek(0)
        sys.exit(f"Expected that {what}. prt-ray said:\n{LOG.read()[-3000:]}")


def wait_until(condition: Callable[[], object], what: str, seconds: float = PATIENCE_S) -> None:
    give_up = time.monotonic() + seconds
    while not condition():
        require(time.monotonic() < give_up, what)
        time.sleep(0.2)


def titled(processes: list[psutil.Process], words: str) -> list[psutil.Process]:
    """Those whose command line holds `words`, the oldest first."""
    found = []
    for process in processes:
        with suppress(psutil.Error):
            found += [process] * (words in " ".join(process.cmdline()))
    return sorted(found, key=lambda process: (process.create_time(), process.pid))


def children(processes: list[psutil.Process], recursive: bool = False) -> list[psutil.Process]:
    with suppress(psutil.NoSuchProcess):
        return [child for process in processes for child in process.children(recursive)]
    return []


def require_nothing_left(has_survivor: bool = True) -> None:
    """Only a process that survives can remove the folders. Otherwise the next launch does."""
    me = [psutil.Process()]
    wait_until(lambda: all(map(is_gone, children(me, True))), "no process is left", CLEAN_UP_S)
    left = os.listdir(TEMP.name)
    require(not (has_survivor and left), f"no temporary file is left, but there are {left}")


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
        first = self.go_on("launch", doom=(int(SIGKILL), "manifest", 1))
        require(first.wait() == -SIGKILL, "the first launch is killed before it has a manifest")
        require_nothing_left()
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

    def kill(self, kill: Kill) -> str:
        """Returns what came of it."""
        command = self.random.choice(["launch", "resume"])
        if kill.victim in (MANIFEST, PART):
            self.end()
            parts = self.random.randint(1, 4)
            which = ("manifest", 1) if kill.victim == MANIFEST else ("/part-", parts)
            self.driver = self.go_on(command, doom=(int(kill.signal), *which))
        else:
            self.send(kill, command)
        # The first two parts may hold rows that were on their way.
        enough = self.stored.count_parts() + (3 if self.may_go_on(kill) else math.inf)
        wait_until(
            lambda: self.driver.poll() is not None or self.stored.count_parts() >= enough,
            "the run goes on or ends",
        )
        if has_ended := self.driver.poll() is not None:
            self.require_ending(kill)
            require_nothing_left(has_survivor=kill[:2] != (SIGKILL, ALL))
        now = self.stored.results()
        require(now.slice(0, len(self.seen)).equals(self.seen), "no row is lost or changed")
        self.seen = now
        return f"exit code {self.driver.returncode}" if has_ended else "it went on"

    def send(self, kill: Kill, command: str) -> None:
        if kill.is_early or kill.victim in RAYS_OWN:
            self.end()  # An earlier kill may have left this launch without a fork server.
        if self.driver.poll() is not None:
            self.driver = self.go_on(command)
        if not kill.is_early:
            self.wait_for_parts(1)
        wait_until(lambda: self.targets(kill.victim), f"{kill.victim} can be found")
        time.sleep(self.random.uniform(0, EARLY_S if kill.is_early else 2))
        require(targets := self.targets(kill.victim), f"{kill.victim} is still there")
        for process in targets:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(kill.signal)

    def may_go_on(self, kill: Kill) -> bool:
        """While Ray starts, a loss makes the head try again."""
        is_retried = kill.is_early and kill.victim in (RAYLET, GCS, STARTER)
        return is_retried or kill.victim in (CENTRAL, WORKERS, FORK_SERVER)

    def require_ending(self, kill: Kill) -> None:
        ending = self.driver.returncode, self.stored.manifest()["state"]
        require(kill.victim not in (CENTRAL, WORKERS, FORK_SERVER), "the driver lives on")
        if kill.victim in RAYS_OWN:
            require(ending == (3, "aborted"), f"the driver saves and aborts, not {ending}")
        elif kill.signal == SIGKILL:
            require(ending[0] == -SIGKILL, f"the driver was killed, not {ending}")
        else:
            require(ending == (130, "stopped"), f"the driver saves and stops, not {ending}")

    def targets(self, victim: str) -> list[psutil.Process]:
        family, own = children([self.driver], recursive=True), children([self.driver])
        # The starter is a fork of the head, and the fork server is the starter's first fork.
        head = titled(own, HEAD_MODULE)
        starter = titled(children(head), HEAD_MODULE)[:1]
        return {
            DRIVER: [self.driver] if head else [],
            CENTRAL: titled(family, "ray::Central"),
            WORKERS: titled(family, "ray::Worker"),
            ALL: [self.driver, *family] if head else [],
            HEAD: head,
            STARTER: starter,
            FORK_SERVER: titled(children(starter), HEAD_MODULE)[:1],
            RAYLET: titled(children(starter), "raylet/raylet "),
            GCS: titled(children(starter), "gcs/gcs_server "),
            RELAY: titled(own, "prt_ray.runtime.relay"),
        }[victim]

    def wait_for_parts(self, more: int) -> None:
        wanted = self.stored.count_parts() + more
        wait_until(
            lambda: self.stored.count_parts() >= wanted or self.driver.poll() is not None,
            "the run goes on",
        )
        require(self.driver.poll() is None, "the driver lives on")

    def end(self) -> None:
        if self.driver.poll() is None:
            self.driver.terminate()
            self.driver.wait(PATIENCE_S)


def survive(location: str, kills: int, seed: int) -> pa.Table:
    """The results of a run that was killed `kills` times, and then finished."""
    run = KilledRun(location, seed)
    try:
        for number, kill in zip(range(1, kills + 1), itertools.cycle(KILLS)):
            outcome, when = run.kill(kill), " as it starts" if kill.is_early else ""
            what = f"{kill.signal.name} to {kill.victim}{when}"
            print(f"{number}: {what}; {outcome}; {len(run.seen):,} rows", flush=True)
    finally:
        run.end()
    cases = len(run.stored.results()) + 100
    require(start("resume", location, "--cases", cases).wait() == 0, "the run finishes")
    require_nothing_left()
    require(len(results := run.stored.results()) == cases, "it has all its cases")
    return results


def main(kills: int, storage: list[str], seed: int) -> None:
    adopt_orphans()  # Whatever a launch leaves running stays a descendant of this script.
    with ExitStack() as exits:
        exits.enter_context(TEMP)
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
    parser.add_argument("--kills", type=int, default=2 * len(KILLS), help="for each storage")
    parser.add_argument("--storage", nargs="+", choices=["disk", "s3"], default=["disk", "s3"])
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
