"""Count the S3 requests of a launch and of `status --watch`, and then ride out an outage.

    python scripts/s3_requests.py [--seconds 60] [--outage 600]

The S3 server is moto, on loopback. The run is measured when new, and again with 300 more parts.
"""

import argparse
import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from s3_server import s3_server
from support import PRT_RAY, TOYS, setup_of, wait_for

from prt_ray.records import PASS, Case, Outcome
from prt_ray.store.folder import Folder
from prt_ray.store.run import STOPPED, Run
from prt_ray.store.writer import Writer


def store_run(location: str, parts: int) -> None:
    settings = {"generator": "random", "time_limit": "1d", "subject_args": {"sleep": 0.05}}
    setup = setup_of(f"{TOYS}:Corner", agent=f"{TOYS}:agent", **settings)
    writer = Writer.create(Folder(location), setup)
    for case_id in range(parts):
        writer.append([(Case(case_id, [0.5, 0.5], [0.5, 0.5]), Outcome(PASS))])
        writer.flush()
    writer.close(STOPPED, None)


def start(exits: ExitStack, key: str, *words: str) -> subprocess.Popen[bytes]:
    """The access key tells the server whose request it has."""
    process = subprocess.Popen([*PRT_RAY, *words], env=os.environ | {"AWS_ACCESS_KEY_ID": key})
    exits.enter_context(process)
    exits.callback(process.terminate)
    return process


def measure(server, parts: int, seconds: float, outage: float) -> None:
    location, counts = f"s3://tests/{parts}", Counter[str]()

    def count(request: dict[str, str]) -> None:
        counts.update(key for key in ("driver", "watcher") if key in request["HTTP_AUTHORIZATION"])

    def stored() -> int:
        return Run(location).progress()["stored"]["tally"]["verdicts"].get(PASS, 0)

    store_run(location, parts)
    with ExitStack() as exits:
        server.intercept = count
        driver = start(exits, "driver", "resume", location, "--workers", "1")
        wait_for(lambda: time.sleep(2) or stored() > parts, 600)
        start(exits, "watcher", "status", location, "--watch")
        wait_for(lambda: counts["watcher"])
        counts.clear()
        time.sleep(seconds)
        rates = ", ".join(f"{key} {number / seconds:.2f}" for key, number in sorted(counts.items()))
        print(f"With {parts} earlier parts, requests a second: {rates}", flush=True)
        if outage:
            server.intercept = lambda request: 503
            time.sleep(outage)
            server.intercept = None
            before = stored()
            wait_for(lambda: time.sleep(2) or stored() > before or driver.poll() is not None)
            went_on = "went on" if driver.poll() is None else "had ended"
            print(f"After {outage:.0f} s of 503, the run {went_on}.", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--outage", type=float, default=600)
    given = parser.parse_args()
    with s3_server() as running:
        measure(running, 0, given.seconds, 0)
        measure(running, 300, given.seconds, given.outage)
