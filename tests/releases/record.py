"""Records a release for test_releases.py: its interface, small runs, and how it continues them.

Run it once with that release installed: python tests/releases/record.py tests/releases/X.Y.Z.tar.gz
"""

import contextlib
import inspect
import io
import json
import os
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

import typer

import prt_ray
from prt_ray.cli import app
from prt_ray.runtime.connection import Connection, Placement

SOURCE = """
from pathlib import Path

import numpy as np

from prt_ray import Categorical, Integer, Real, Subject


class WeakCar(Subject):
    env_id = "MountainCar-v0"
    domain = {
        "position": Real(-0.9, -0.1, prior="middle"),
        "engine": Categorical(["high", "medium", "low"], prior="low"),
        "load": Integer(0, 3),
    }

    def reset(self, env, case, seed):
        env.reset(seed=seed)
        forces = Path(__file__).with_name("forces.txt").read_text().split()
        force = float(forces[self.domain["engine"].choices.index(case["engine"])])
        env.unwrapped.force = force / (1 + case["load"] / 10)
        env.unwrapped.state = (case["position"], 0.0)
        return np.array(env.unwrapped.state, dtype=np.float32)

    def is_valid(self, case):
        return case["load"] < 3 or case["engine"] != "low"

    def failure(self, episode):
        return None if episode.terminated else "too slow"


def rock(observation):
    return 2 if observation[1] > 0 else 0


def coast(observation):
    return 2 if observation[1] > 0.002 else 1


def balance(observation):
    return int(3 * observation[2] + observation[3] > 0)


def limp(observation):
    return np.zeros(3 if len(observation) == 11 else 17)
"""
RUNS = {
    "prt": ("cartpole", 100),
    "guided": ("cartpole --agent own.py:balance --generator guided", 40),
    "map-elites": ("cartpole --agent own.py:balance --generator map-elites", 120),
    "custom": ("own.py:WeakCar --agent own.py:rock --set include=['forces.txt']", 30),
    "mountain-car-v0": ("--env MountainCar-v0 --agent own.py:coast --generator random", 30),
    "hopper": ("--env Hopper-v5 --agent own.py:limp", 6),
    "humanoid": ("humanoid --agent own.py:limp --set width=0.7 --set max_steps=30", 8),
}
STUDY = "study --env MountainCar-v0 --agent own.py:coast --budget 40 --out study --repeats"


def command(line):
    """Run a command in this process, so that all share one Ray. Returns its code and output."""
    with contextlib.redirect_stdout(io.StringIO()) as said:
        code = app([str(word) for word in line.split()], standalone_mode=False)
    return code or 0, said.getvalue()


def interface():
    """What a program may rely on, as a set of lines. It needs the run `prt`."""
    lines = [f"name {name}" for name in prt_ray.__all__]
    for name in prt_ray.__all__:
        public = getattr(prt_ray, name)
        members = {
            f"{name}.{key}": member
            for key, member in inspect.getmembers(public)
            if inspect.isclass(public) and not key.startswith("_")
        }
        lines += [f"member {key}" for key in members]
        for key, member in ({name: public} | members).items():
            with contextlib.suppress(TypeError, ValueError):
                for place, taken in enumerate(inspect.signature(member).parameters.values()):
                    by_place = taken.kind is taken.POSITIONAL_OR_KEYWORD
                    lines.append(f"argument {key} {taken.name} {place if by_place else taken.kind}")
    for name, verb in typer.main.get_command(app).commands.items():
        lines += [f"flag {name} {flag}" for taken in verb.params for flag in taken.opts]
    for line in ("status prt", "replay prt 0", "diff prt prt"):
        keys = json.loads(command(f"{line} --json")[1])
        lines += [f"key {line.split()[0]} {key}" for key in keys]
    lines += [f"setting {key}" for key in prt_ray.campaign.settings.Campaign.known()]
    return set(lines)


def record():
    Path("own.py").write_text(SOURCE)
    Path("forces.txt").write_text("0.0012 0.001 0.0007\n")
    for name, (words, cases) in RUNS.items():
        assert command(f"launch {words} --cases {cases} --out {name} --workers 1")[0] == 0
    command("triage prt --budget 300 --workers 1")
    command(f"{STUDY} 2 --workers 1")
    Path("interface.txt").write_text("\n".join(sorted(interface())) + "\n")
    shutil.copytree(".", "../stored", ignore=shutil.ignore_patterns("report.html", "__pycache__"))

    Path("../continued").mkdir()
    for name, (_, cases) in RUNS.items():
        assert command(f"resume {name} --cases {2 * cases} --workers 1")[0] == 0
        shutil.copytree(f"{name}/results", f"../continued/{name}")
    command(f"{STUDY} 3 --workers 1")
    shutil.copy("study/first_failure.parquet", "../continued")


if __name__ == "__main__":
    archive = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as folder, Connection(Placement(1)) as connection:
        connection.join()
        os.mkdir(f"{folder}/work")
        os.chdir(f"{folder}/work")
        record()
        with tarfile.open(archive, "x:gz") as packed:
            for part in ("stored", "continued"):
                packed.add(f"{folder}/{part}", part)
