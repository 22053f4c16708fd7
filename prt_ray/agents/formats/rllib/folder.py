"""Finds what acting needs in an RLlib checkpoint's folder, and packs it into one file."""

import json
import logging
import math
from dataclasses import asdict
from pathlib import Path

import numpy as np
import yaml

from prt_ray import limits
from prt_ray.agents import archives, pickles
from prt_ray.agents.errors import reading
from prt_ray.agents.formats.rllib.checkpoint import (
    EXPORT,
    FROM_MODULE,
    MODULE,
    RECORD,
    TO_MODULE,
    WEIGHTS,
    Checkpoint,
)
from prt_ray.agents.record import Summary
from prt_ray.agents.zoo import ARGS
from prt_ray.errors import BadInput
from prt_ray.text import listed

log = logging.getLogger(__name__)

_MARKER, _ARGUMENTS = "rllib_checkpoint.json", "class_and_ctor_args.pkl"
OWN_FILES = (_MARKER, _ARGUMENTS, "algorithm_state.pkl", "policy_state.pkl", "module_state.pkl")
_MODULES = Path("learner_group/learner/rl_module")
_OF_SEVERAL_AGENTS = b"AgentToModuleMapping"


def enclosing(folder: Path) -> Path:
    """The whole checkpoint for the module of its only agent, and otherwise `folder` itself."""
    modules = folder.absolute().parent
    if not modules.match(str(_MODULES)):
        return folder
    whole = modules.parents[len(_MODULES.parts) - 1]
    return whole if (whole / _MARKER).is_file() and not _has_several_agents(whole) else folder


def is_checkpoint(folder: Path) -> bool:
    return (folder / _MARKER).is_file() or _is_module(folder)


def read(folder: Path) -> tuple[bytes, dict[str, bytes], str | None]:
    """The packed checkpoint, the files that go with it, and its normaliser's path or "none"."""
    if _is_module(folder):
        return _checked(_module_files(folder), folder), {}, None
    files = _module_files(_only_module(folder)) | _record(folder)
    normaliser = None
    if connectors := _connectors(folder):
        files[TO_MODULE] = _read(connectors / "env_to_module_connector" / _ARGUMENTS)
        files[FROM_MODULE] = _read(connectors / "module_to_env_connector" / _ARGUMENTS)
    packed = _checked(files, folder)
    if connectors:
        statistics = connectors / "env_to_module_connector/MeanStdFilter/state.pkl"
        normaliser = str(statistics) if Checkpoint(packed).normalises else "none"
    return packed, _environment(folder), normaliser


def _checked(files: dict[str, bytes], folder: Path) -> bytes:
    packed = archives.pack(files)
    Checkpoint(packed, f"The RLlib checkpoint {folder}")
    return packed


def _is_module(folder: Path) -> bool:
    """The folder that holds all modules has the same files as each of them."""
    has_files = all((folder / name).is_file() for name in (_ARGUMENTS, "module_state.pkl"))
    return has_files and not any(folder.glob("*/module_state.pkl"))


def _modules(folder: Path) -> list[Path]:
    return [path.parent for path in sorted(folder.glob(f"{_MODULES}/*/module_state.*"))]


def _connectors(folder: Path) -> Path | None:
    """The folder of both pipelines, which is the top one if there was no local env runner."""
    places = (folder / "env_runner", folder)
    return next((p for p in places if (p / "env_to_module_connector").is_dir()), None)


def _has_several_agents(folder: Path) -> bool:
    if len(_modules(folder)) > 1:
        return True
    connectors = _connectors(folder)
    pipeline = connectors and _read(connectors / "env_to_module_connector" / _ARGUMENTS)
    return _OF_SEVERAL_AGENTS in (pipeline or b"")


def _only_module(folder: Path) -> Path:
    modules = _modules(folder)
    if (folder / "policies").is_dir() or (folder / "policy_state.pkl").is_file():
        raise BadInput(f"The agent {folder} is a checkpoint of RLlib's old API stack. {EXPORT}")
    if not modules:
        raise BadInput(
            f"The RLlib checkpoint {folder} has no weights under {_MODULES}. Copy the whole folder "
            "that `algorithm.save` wrote."
        )
    if _has_several_agents(folder):
        raise BadInput(
            f"The RLlib checkpoint {folder} is of several agents, and prt-ray tests one. Give an "
            "environment in which the others are built in, and one module's folder as the agent: "
            f"{listed([str(module) for module in modules])}."
        )
    if not (modules[0] / "module_state.pkl").is_file():
        raise BadInput(
            f"The RLlib checkpoint {folder} has no module_state.pkl, so it is in msgpack or from "
            f"an early release of the current API stack. {EXPORT}"
        )
    return modules[0]


def _module_files(module: Path) -> dict[str, bytes]:
    return {MODULE: _read(module / _ARGUMENTS), WEIGHTS: _read(module / "module_state.pkl")}


def _read(path: Path) -> bytes:
    data = limits.read_file(path, limits.CHECKPOINT_BYTES, "checkpoint's file")
    if data.startswith(b"version https://git-lfs"):
        raise BadInput(f"{path} is a Git LFS pointer. Fetch the file itself with `git lfs pull`.")
    return data


def _environment(folder: Path) -> dict[str, bytes]:
    """The training's environment as an args.yml, if it was named by a Gymnasium id."""
    try:
        with reading("The algorithm's configuration"):
            (config,), _ = pickles.read(_read(folder / _ARGUMENTS))["ctor_args_and_kwargs"]
            settings = config if isinstance(config, dict) else config.state
            env_id, env_args = settings["env"], pickles.as_plain(settings["env_config"] or {})
            # Any other name was given to Tune, whose function may do anything with the arguments.
            if not (isinstance(env_id, str) and env_id.rpartition("-v")[2].isdigit()):
                return {}
            return {ARGS: yaml.safe_dump({"env": env_id, "env_kwargs": env_args}).encode()}
    except BadInput as error:
        log.info("The checkpoint's environment is not used: %s", error)
        return {}


def _record(folder: Path) -> dict[str, bytes]:
    """What the last episodes of training scored, where the checkpoint's metrics say so."""
    try:
        with reading("The algorithm's metrics"):
            metrics = pickles.read(_read(folder / "algorithm_state.pkl"))["metrics_logger"]["stats"]

            def values(name: str) -> np.ndarray:
                """Recent releases keep the last iteration's value, and earlier ones a window."""
                saved = metrics[f"env_runners--{name}"]
                kept = saved.get("latest_merged") or saved["values"]
                items = kept if isinstance(kept, list) else [*kept.entries.values()] or kept.args[0]
                return np.array([pickles.as_array(item) for item in items], float)

            returns, stats = (
                values("episode_return_mean"),
                metrics["env_runners--episode_return_mean"],
            )
            episodes = values("num_episodes")[-1] if "latest_merged" in stats else len(returns)
            summary = Summary(
                episodes=int(min(episodes, stats["window"] or math.inf)),
                mean=float(returns.mean()),
                lowest=float(values("episode_return_min").min()),
                highest=float(values("episode_return_max").max()),
                steps=float(values("episode_len_mean").mean()),
                longest=int(values("episode_len_max").max()),
            )
            if summary.episodes < 2:
                return {}
            return {RECORD: json.dumps(asdict(summary), allow_nan=False).encode()}
    except BadInput as error:
        log.info("The control goes without the training's return: %s", error)
        return {}
