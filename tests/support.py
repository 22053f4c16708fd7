"""What many tests share: the command line as a user runs it, and playing without Ray."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import prt_ray
from prt_ray.campaign.reading import read_campaign
from prt_ray.rollout.loaded import LoadedSetup
from prt_ray.setup import gather

ROOT = Path(__file__).parents[1]
REFERENCE = Path(
    os.environ.get("PRT_RAY_REFERENCE", ROOT.parent / "shared" / "reference")
).absolute()
TOYS = Path(__file__).with_name("toys.py")
ODD_ENVS = Path(__file__).with_name("odd_envs.py")
PRT_RAY = [sys.executable, "-P", "-m", "prt_ray"]
TIMING = ["duration_s", "finished_at", "node"]


def cli(*words, code=0, **options):
    """Run prt-ray to its end, and require the exit code `code`."""
    command = [*PRT_RAY, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == code, done.stdout + done.stderr
    assert code == 3 or "Traceback" not in done.stderr
    return done


def start(*words, **options):
    command = [*PRT_RAY, *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, **(pipes | options))


def status(run, **options):
    return json.loads(cli("status", run, "--json", **options).stdout)


def toy(name):
    """The words that launch a subject of toys.py."""
    return [f"{TOYS}:{name}", "--agent", f"{TOYS}:agent"]


def results(run):
    """A run's results, but for the columns that timing decides."""
    return prt_ray.open_run(run).drop_columns(TIMING).replace_schema_metadata()


def stored(run):
    try:
        return len(prt_ray.open_run(run))
    except prt_ray.BadInput:
        return 0


def wait_for(condition, seconds=120):
    give_up = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < give_up, "the condition never came true"
        time.sleep(0.05)
    return found


def setup_of(source=None, **settings):
    return gather(read_campaign(source, settings))


def loaded_setup(source=None, **settings):
    return LoadedSetup(setup_of(source, **settings))


def odd_env(name, agent="limp"):
    """The settings for an environment of odd_envs.py."""
    return {"env": f"{ODD_ENVS}:{name}-v0", "agent": f"{ODD_ENVS}:{agent}"}


def published_robot(name):
    """The model and the policy of a robot in configs/robots/, among the reference files."""
    flat_terrain = "scene_mjx_feetonly_flat_terrain.xml", "policy.onnx"
    files = {"g1": flat_terrain, "go1": flat_terrain, "h1": ("scene.xml", "motion.pt")}[name]
    return [REFERENCE / "robots" / name / file for file in files]
