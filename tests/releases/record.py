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

import inputs
import typer

import prt_ray
from prt_ray.cli import app
from prt_ray.runtime.connection import Connection, Placement

FIRST_RUNS = {
    "prt": ("cartpole", 100),
    "guided": ("cartpole --agent own.py:balance --generator guided", 40),
    "map-elites": ("cartpole --agent own.py:balance --generator map-elites", 120),
    "custom": ("own.py:WeakCar --agent own.py:rock --set include=['forces.txt']", 30),
    "mountain-car-v0": ("--env MountainCar-v0 --agent own.py:coast --generator random", 30),
    "hopper": ("--env Hopper-v5 --agent own.py:limp", 6),
    "humanoid": ("humanoid --agent own.py:limp --set width=0.7 --set max_steps=30", 8),
}
"""Those that release 0.1.0 could play. Each has its words for `launch`, and its cases."""
BALANCE = "cartpole --agent own.py:balance --set max_steps=60"
WIND = "--set env_args.enable_wind=true --set vary.env_args.wind_power=[0,10] --set max_steps=20"
RUNS = FIRST_RUNS | {
    "vary": ("vary.toml", 10),
    "robot": ("stool.toml", 6),
    "nearest": (f"{BALANCE} --generator nearest --set widen=4 --set lag=16", 150),
    "importance": (f"{BALANCE} --generator importance --set widen=4 --set lag=16", 400),
    "rules": (f"{BALANCE} --generator random --set domain.angle.high=0.3", 150),
    "wind": (f"lunar-lander --generator nearest --set widen=3 --set lag=8 {WIND}", 20),
    "seeds": ("--env CartPole-v1 --set subject=gymnasium --agent scores.pt", 5),
    "own-env": ("--env worlds:Own-v0 --agent mlp.onnx", 5),
}
WRONG_RUNS = {
    "windy": "--env worlds:Windy-v0 --agent own.py:limp",
    "welded": "--env worlds:Welded-v0 --agent own.py:limp --set fail_when=terminated "
    "--set vary.mass=[0.9,1.1]",
    "padded": "padded.toml",
    "softmax": "cartpole --agent softmax.pt",
    "lstm": "--env Hopper-v5 --agent lstm.onnx",
    "timed": "--env Hopper-v5 --agent timed-agent",
    "ant": "--agent ant-agent --set max_steps=20 --set env_args.use_contact_forces=true",
}
"""Release 0.2.0 gave these wrong results."""
STUDY = "study --env MountainCar-v0 --agent own.py:coast --budget 40 --out study --repeats"
NOISY_STUDY = "study vary.toml --budget 6 --out noisy-study --repeats"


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
    if Path("importance").exists():
        for key, part in json.loads(command("status importance --json")[1]).items():
            if isinstance(part, dict):
                lines += [f"key status {key}.{inner}" for inner in part]
        lines += [f"key rules {key}" for key in json.loads(Path("rules/rules.json").read_text())[0]]
    lines += [f"setting {key}" for key in prt_ray.campaign.settings.Campaign.known()]
    return set(lines)


def record():
    inputs.write()
    for name, (words, cases) in RUNS.items():
        assert command(f"launch {words} --cases {cases} --out {name} --workers 1")[0] == 0
    for name, words in WRONG_RUNS.items():
        assert command(f"launch {words} --cases 3 --out {name} --workers 1")[0] == 0
    command("triage prt --budget 300 --workers 1")
    command("triage rules --budget 3000 --workers 1")
    command("generate vary.toml --cases 5 --out cases.csv")
    assert command("launch vary.toml --from-file cases.csv --out listed --workers 1")[0] == 0
    for study in (STUDY, NOISY_STUDY):
        command(f"{study} 2 --workers 1")
    Path("interface.txt").write_text("\n".join(sorted(interface())) + "\n")
    shutil.copytree(".", "../stored", ignore=shutil.ignore_patterns("report.html", "__pycache__"))

    Path("../continued").mkdir()
    for name, (_, cases) in RUNS.items():
        assert command(f"resume {name} --cases {2 * cases} --workers 1")[0] == 0
        shutil.copytree(f"{name}/results", f"../continued/{name}")
    for study in (STUDY, NOISY_STUDY):
        command(f"{study} 3 --workers 1")
    shutil.copy("study/first_failure.parquet", "../continued")
    shutil.copytree("noisy-study/runs", "../continued/noisy-study")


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
