"""Finds the files that go with a model: its RL Zoo settings and its normaliser."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from prt_ray import limits
from prt_ray.agents.args import AgentArgs
from prt_ray.agents.formats import format_of
from prt_ray.agents.formats.sb3.checkpoint import Checkpoint
from prt_ray.agents.formats.signature import Signature
from prt_ray.agents.normaliser import NORMALISER, Normaliser, read_normaliser
from prt_ray.agents.zoo import ARGS, CONFIG, ENV_KWARGS, SETTINGS, ZooConfig
from prt_ray.errors import BadInput
from prt_ray.text import listed

log = logging.getLogger(__name__)

_FILLER = re.compile(r"vec|env|model|policy|stats|(vec)?norm(ali[sz](e|er|ation))?")
_STAGES = {"best", "final", "last", "latest"}
_CHOOSE = "Name its file with `--vecnormalize PATH`, or run without one: `--vecnormalize none`."
# The share of the gap between an agent's last raw and seen observations that its own normaliser
# may leave, having been saved some steps earlier or later.
_CLOSE_FIT = 0.25
# Ours has a few lines. A long one is another tool's, and would take seconds to parse.
_LARGEST_OWN_CONFIG = 2**16


def companions(
    model: Path,
    checkpoint: Checkpoint | None,
    vecnormalize: str | None,
    agent_args: Mapping[str, Any],
) -> dict[str, bytes]:
    """Those that the agent has, under their fixed names."""
    folders = [*_zoo_folders(model, checkpoint), model.parent]
    files, config = _settings(folders, agent_args)
    if vecnormalize is not None:
        path = None if vecnormalize.lower() == "none" else Path(vecnormalize).expanduser()
    elif (needed := _needs_normaliser(checkpoint, config)) is False:
        log.info("No normaliser is looked for, since %s was trained without one.", model)
        path = None
    elif checkpoint and (packed := checkpoint.packed_normaliser()):
        return files | {NORMALISER: packed}
    else:
        path = _find_normaliser(model, folders, checkpoint, needed)
    if path:
        files[NORMALISER], _ = _read_normaliser(path)
    return files


def _settings(
    folders: list[Path], agent_args: Mapping[str, Any]
) -> tuple[dict[str, bytes], ZooConfig]:
    files, config = {}, ZooConfig({})
    for name in (CONFIG, ARGS, ENV_KWARGS):
        path = next((folder / name for folder in folders if (folder / name).is_file()), None)
        if not (path := path or (_own_config(folders) if name == CONFIG else None)):
            continue
        files[name] = limits.read_file(path, limits.SETTINGS_BYTES, "Zoo config")
        if name == CONFIG:
            config = ZooConfig.read(files[CONFIG], f"The Zoo config {path}")
            # The Zoo names this folder after the environment. Its own args.yml replaces this one.
            if config.is_complete and re.fullmatch(r"\w+-v\d+", path.parent.name):
                files[ARGS] = f"env: {path.parent.name}\n".encode()
    own = config.agent_args.model_dump(exclude_none=True)
    if (merged := own | AgentArgs.read(dict(agent_args)).model_dump(exclude_none=True)) != own:
        config = ZooConfig(config.settings | {"agent_args": merged})
        files[CONFIG] = yaml.safe_dump(config.settings, sort_keys=False).encode()
    return files, config


def _own_config(folders: list[Path]) -> Path | None:
    """One such as `config.yaml`. Other tools use that name too, so all its keys must be ours."""
    for path in (path for folder in folders for path in sorted(folder.glob("[cC]onfig.*"))):
        if path.suffix.lower() not in (".yml", ".yaml"):
            continue
        try:
            config = ZooConfig.read(limits.read_file(path, _LARGEST_OWN_CONFIG, "config"))
        except BadInput as error:
            log.info("%s is passed over: %s", path, error)
            continue
        if config.settings.keys() <= set(SETTINGS):
            return path
        log.info("%s is passed over, since it has keys that config.yml does not.", path)
    return None


def _zoo_folders(model: Path, checkpoint: Checkpoint | None) -> list[Path]:
    """The folder where the Zoo keeps this model's config and normaliser, if there is one."""
    if own := [folder for folder in (model, model.with_suffix("")) if folder.is_dir()]:
        return own[:1]
    folders = [path.parent for path in sorted(model.parent.glob(f"*/{CONFIG}"))]
    if not re.fullmatch(r"best_model|rl_model_\d+_steps", model.stem):
        # A renamed checkpoint leaves its folder without a zip of the same name.
        orphans = [f for f in folders if (f / ARGS).is_file() or re.search(r"-v\d+$", f.name)]
        orphans = [f for f in orphans if not (Path(f"{f}.zip").exists() or any(f.glob("*.zip")))]
        is_alone = len(orphans) == 1 and not (model.parent / CONFIG).exists()
        return orphans if checkpoint and is_alone else []
    if len(folders) > 1:
        raise BadInput(
            f"Several Zoo configs lie beside {model}: in {_listed(folders)}. Move the agent and "
            "its own config to a folder of their own."
        )
    return folders


def _read_normaliser(path: Path) -> tuple[bytes, Normaliser | None]:
    data = limits.read_file(path, limits.CHECKPOINT_BYTES, "normaliser")
    return data, read_normaliser(data, what=f"The normaliser {path}")


def _needs_normaliser(checkpoint: Checkpoint | None, config: ZooConfig) -> bool | None:
    """None if neither file tells."""
    if config.normalises is not None:
        return config.normalises
    if checkpoint and checkpoint.was_normalised is not None:
        return checkpoint.was_normalised
    return False if config.is_complete else None


def _find_normaliser(
    model: Path, folders: list[Path], checkpoint: Checkpoint | None, needed: bool | None
) -> Path | None:
    nearby = [path for f in folders for path in sorted(f.iterdir()) if _may_be_normaliser(path)]
    # One under another suffix counts only if it is not a mere backup, such as `.pkl.bak`.
    nearby = [path for path in nearby if path.suffix.lower() in (".pkl", ".pickle", "")] or nearby
    namesakes = [path for path in nearby if _words(path) == _words(model)]
    in_zoo_folder = [path for path in nearby if path.parent != model.parent]
    candidates = namesakes or in_zoo_folder or _unclaimed(nearby, model)
    if len(candidates) > 1:
        raise BadInput(f"Several normalisers lie beside {model}: {_listed(candidates)}. {_CHOOSE}")
    if not candidates:
        _refuse_if_lost(model, checkpoint, needed, nearby)
        return None
    (path,) = candidates
    if needed or in_zoo_folder or (namesakes and _words(model)):
        return path
    if _fits_zip(path, checkpoint, at_most=1, unknown=True) if checkpoint else namesakes:
        return path
    raise BadInput(f"The normaliser {path} lies beside {model}, but may be another's. {_CHOOSE}")


def _refuse_if_lost(
    model: Path, checkpoint: Checkpoint | None, needed: bool | None, claimed: list[Path]
) -> None:
    """No normaliser lies beside the model, but its own may be one folder up or down."""
    folder = model.absolute().parent
    around = [*sorted(folder.parent.glob("*.pkl")), *sorted(folder.glob("*/*.pkl"))]
    around = [path for path in around if _may_be_normaliser(path)]
    if needed:
        others = f" These belong to other checkpoints: {_listed(claimed)}." if claimed else ""
        others += f" One of these may be its own: {_listed(around)}." if around else ""
        raise BadInput(
            f"The agent {model} was trained with a VecNormalize normaliser, and none for it lies "
            f"beside it.{others} Without it the agent would fail everywhere. {_CHOOSE}"
        )
    if checkpoint:
        likely = [path for path in around if _is_close_fit(path, checkpoint)]
    else:  # It may have been exported from a Zoo run, with or without the normaliser inside.
        likely = [p for p in around if p.parent.parent == folder and (p.parent / CONFIG).is_file()]
    if likely:
        raise BadInput(f"The agent {model} may need the normaliser {_listed(likely)}. {_CHOOSE}")


def _is_close_fit(path: Path, checkpoint: Checkpoint) -> bool:
    try:
        return _fits_zip(path, checkpoint, at_most=_CLOSE_FIT, unknown=False)
    except BadInput as error:
        log.info("A file in another folder is passed over: %s", error)
        return False


def _fits_zip(path: Path, checkpoint: Checkpoint, at_most: float, unknown: bool) -> bool:
    """Whether the normaliser leaves `at_most` of the gap between the last raw and seen observation.

    An off-policy zip keeps both. If it had no normaliser they are two successive states, and so
    nearer as they are than after normalising.
    """
    _, normaliser = _read_normaliser(path)
    raw, seen = checkpoint.last_raw_observation, checkpoint.last_observation
    if normaliser is None or not raw or not seen:
        return unknown
    as_is = normalised = 0.0
    for key, scale in normaliser.scales.items():
        if not all(key in x and x[key].shape[1:] == scale.mean.shape for x in (raw, seen)):
            return False
        as_is += abs(seen[key].astype(float) - raw[key]).sum()
        normalised += abs(seen[key].astype(float) - scale(raw[key])).sum()
    return normalised <= at_most * as_is


def _may_be_normaliser(path: Path) -> bool:
    if path.name.startswith(".") or not path.is_file():
        return False
    if path.suffix.lower() in (".pkl", ".pickle") and re.search(r"vec_?norm", path.name.lower()):
        return True
    head = Signature.of(path).head
    return head.startswith(b"\x80") and b"VecNormalize" in head[:256]


def _words(path: Path) -> set[str]:
    """What sets a file's name apart: `rl_model_vecnormalize_500_steps` gives rl, 500, steps."""
    words = re.findall(r"[^\W\d_]+|\d+", path.stem.lower())
    return {word for word in words if not _FILLER.fullmatch(word)}


def _unclaimed(normalisers: list[Path], model: Path) -> list[Path]:
    """Those not named after another agent, nor after another step of the training."""
    if not normalisers:
        return []
    suffixes = (model.suffix, ".zip", ".onnx")
    files = [path for path in model.parent.iterdir() if path.suffix in suffixes and path.is_file()]
    others = [_words(p) for p in files if _words(p) - _STAGES and format_of(Signature.of(p))]
    return [
        path
        for path in normalisers
        if _words(path) not in others and "steps" not in _words(path) & _words(model)
    ]


def _listed(paths: list[Path]) -> str:
    return listed([str(path) for path in paths])
