"""Finds the files that make up an agent. Where that would take a guess, it asks instead."""

import os
import re
import tempfile
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from prt_ray import limits
from prt_ray.agents import pickles
from prt_ray.agents.checkpoint import Checkpoint, is_checkpoint, open_archive
from prt_ray.agents.errors import reading
from prt_ray.agents.normaliser import Normaliser, read_normaliser
from prt_ray.agents.zoo import ARGS, CONFIG, ENV_KWARGS, ZooConfig
from prt_ray.errors import BadInput, did_you_mean

SB3_MODEL = "model.zip"
ONNX_MODEL = "model.onnx"
NORMALISER = "vecnormalize.pkl"

_BUNDLED = Path(__file__).with_name("bundled")
_FILLER = re.compile(r"vec|env|model|policy|stats|(vec)?norm(ali[sz](e|er|ation))?")
_STAGES = {"best", "final", "last", "latest"}
_CHOOSE = "Name its file with `--vecnormalize PATH`, or run without one: `--vecnormalize none`."


def bundled(name: str) -> Path:
    """The folder of an agent that comes with prt-ray."""
    names = sorted(folder.name for folder in _BUNDLED.iterdir())
    if name not in names:
        raise BadInput(f"No agent is bundled for '{name}'. {did_you_mean(name, names)}")
    return _BUNDLED / name


def gather(path: Path, vecnormalize: str | None) -> dict[str, bytes]:
    """The agent at `path` as files with fixed names, ready for `load`.

    `vecnormalize` is the path of its normaliser, "none" to go without, or None to search.
    """
    with reading(f"The agent {path}", "Check that it is a whole SB3 zip or ONNX file."):
        model = _find_model(path.expanduser())
        data = limits.read_file(model, limits.CHECKPOINT_BYTES, "agent")
        if _is_onnx(model):
            return {ONNX_MODEL: data} | _companions(model, None, vecnormalize)
        archive = open_archive(data)
        if not is_checkpoint(archive) and any(n.endswith(".zip") for n in archive.namelist()):
            return _gather_packed_folder(model, archive, vecnormalize)
        checkpoint = Checkpoint(data, f"The agent {model}")
        return {SB3_MODEL: data} | _companions(model, checkpoint, vecnormalize)


def _gather_packed_folder(
    path: Path, archive: zipfile.ZipFile, vecnormalize: str | None
) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as folder:
        archive.extractall(folder)
        try:
            model = _find_model(Path(folder))
            data = limits.read_file(model, limits.CHECKPOINT_BYTES, "agent")
            return {SB3_MODEL: data} | _companions(model, Checkpoint(data), vecnormalize)
        except BadInput as error:
            raise BadInput(f"{str(error).replace(folder, str(path))} Unpack it first.") from None


def _find_model(path: Path) -> Path:
    if path.is_file():
        return path
    # In the Zoo's layout, `Name` is both the zip's stem and the folder of its normaliser.
    with_suffix = Path(f"{path}.zip")
    if not path.is_dir():
        return with_suffix if with_suffix.is_file() else path
    models = _models_in(path)
    if not models and with_suffix.is_file():
        return with_suffix
    for pattern in ("*/", "*/*/"):
        models = models or [m for folder in sorted(path.glob(pattern)) for m in _models_in(folder)]
    # The Zoo's final model has a folder of the same name; the others are snapshots on the way.
    models = [model for model in models if (model.with_suffix("") / CONFIG).is_file()] or models
    if not models:
        raise BadInput(f"The folder {path} holds no SB3 zip or ONNX file. Give the agent's path.")
    if len(models) > 1:
        raise BadInput(f"The folder {path} holds several agents: {_list(models)}. Name one.")
    return models[0]


def _models_in(folder: Path) -> list[Path]:
    files = [path for path in sorted(folder.glob("[!.]*")) if path.is_file()]
    return [path for path in files if _is_onnx(path) or _may_be_checkpoint(path)]


def _is_onnx(path: Path) -> bool:
    return path.suffix.lower() == ".onnx"


def _may_be_checkpoint(path: Path) -> bool:
    if path.suffix.lower() != ".zip":
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return is_checkpoint(archive)
    except (zipfile.BadZipFile, OSError):
        return True  # A damaged one is reported as such, and not passed over.


def _companions(
    model: Path, checkpoint: Checkpoint | None, vecnormalize: str | None
) -> dict[str, bytes]:
    """The config and the normaliser, as far as the agent has them."""
    files = {}
    folders = [*_zoo_folders(model), model.parent]
    config = ZooConfig({})
    if path := next((f / CONFIG for f in folders if (f / CONFIG).is_file()), None):
        files[CONFIG] = limits.read_file(path, limits.SETTINGS_BYTES, "Zoo config")
        config = ZooConfig.read(files[CONFIG], f"The Zoo config {path}")
    for name in (ARGS, ENV_KWARGS):
        if path := next((f / name for f in folders if (f / name).is_file()), None):
            files[name] = limits.read_file(path, limits.SETTINGS_BYTES, "Zoo file")
    if vecnormalize is None:
        path = _find_normaliser(model, folders, checkpoint, config)
    else:
        path = None if vecnormalize.lower() == "none" else Path(vecnormalize).expanduser()
    if path:
        files[NORMALISER], _ = _read_normaliser(path)
    return files


def _zoo_folders(model: Path) -> list[Path]:
    """The folder where the Zoo keeps this model's config and normaliser, if there is one."""
    if model.with_suffix("").is_dir():
        return [model.with_suffix("")]
    if not re.fullmatch(r"best_model|rl_model_\d+_steps", model.stem):
        return []
    folders = [path.parent for path in sorted(model.parent.glob(f"*/{CONFIG}"))]
    if len(folders) > 1:
        raise BadInput(
            f"Several Zoo configs lie beside {model}: in {_list(folders)}. Move the agent and "
            "its own config to a folder of their own."
        )
    return folders


def _read_normaliser(path: Path) -> tuple[bytes, Normaliser | None]:
    data = limits.read_file(path, limits.CHECKPOINT_BYTES, "normaliser")
    return data, read_normaliser(data, f"The normaliser {path}")


def _needs_normaliser(checkpoint: Checkpoint | None, config: ZooConfig) -> bool | None:
    """None if neither file tells."""
    if config.normalises is not None:
        return config.normalises
    if checkpoint and checkpoint.was_normalised is not None:
        return checkpoint.was_normalised
    return False if config.is_complete else None


def _find_normaliser(
    model: Path, folders: list[Path], checkpoint: Checkpoint | None, config: ZooConfig
) -> Path | None:
    needed = _needs_normaliser(checkpoint, config)
    if needed is False:
        return None
    nearby = [path for f in folders for path in sorted(f.iterdir()) if _may_be_normaliser(path)]
    namesakes = [path for path in nearby if _words(path) == _words(model)]
    in_zoo_folder = [path for path in nearby if path.parent != model.parent]
    candidates = namesakes or in_zoo_folder or _unclaimed(nearby, model)
    if len(candidates) > 1:
        raise BadInput(f"Several normalisers lie beside {model}: {_list(candidates)}. {_CHOOSE}")
    if not candidates:
        if not needed:
            return None
        others = f" These belong to other checkpoints: {_list(nearby)}." if nearby else ""
        raise BadInput(
            f"The agent {model} was trained with a VecNormalize normaliser, and none for it lies "
            f"beside it.{others} Without it the agent would fail everywhere. {_CHOOSE}"
        )
    (path,) = candidates
    if needed or in_zoo_folder or (namesakes and _words(model)):
        return path
    if _could_be_own(path, checkpoint) if checkpoint else namesakes:
        return path
    raise BadInput(f"The normaliser {path} lies beside {model}, but may be another's. {_CHOOSE}")


def _may_be_normaliser(path: Path) -> bool:
    if path.suffix.lower() not in (".pkl", ".pickle", "") or not path.is_file():
        return False
    if path.suffix and re.search(r"vec_?norm", path.name.lower()):
        return True
    if not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:  # Only its start, since it may be a huge replay buffer.
        start = file.read(256)
    return start.startswith(b"\x80") and b"VecNormalize" in start


def _words(path: Path) -> set[str]:
    """What sets a file's name apart: `rl_model_vecnormalize_500_steps` gives rl, 500, steps."""
    words = re.findall(r"[^\W\d_]+|\d+", path.stem.lower())
    return {word for word in words if not _FILLER.fullmatch(word)}


def _unclaimed(normalisers: list[Path], model: Path) -> list[Path]:
    """Those not named after another agent, nor after another step of the training."""
    others = [_words(other) for other in _models_in(model.parent) if _words(other) - _STAGES]
    return [
        path
        for path in normalisers
        if _words(path) not in others and "steps" not in _words(path) & _words(model)
    ]


def _could_be_own(path: Path, checkpoint: Checkpoint) -> bool:
    """An off-policy zip keeps its last observation both raw and as the agent saw it.

    With no normaliser they are two successive states, and nearer as they are than normalised.
    """
    _, normaliser = _read_normaliser(path)
    raw, seen = checkpoint.setting("_last_original_obs"), checkpoint.setting("_last_obs")
    if normaliser is None or raw is None or seen is None:
        return True
    as_is = normalised = 0.0
    for key, scale in normaliser.scales.items():
        before, after = _part(raw, key), _part(seen, key)
        if before is None or after is None or before.shape[1:] != scale.mean.shape:
            return False
        after = after[..., -before.shape[-1] :]  # The newest frame, if they are stacked.
        as_is += np.abs(after - before).sum()
        normalised += np.abs(after - scale(before)).sum()
    return normalised <= as_is


def _part(observations: Any, key: str | None) -> np.ndarray | None:
    is_dict = type(observations).__name__ in ("dict", "OrderedDict")
    part = (pickles.as_dict(observations) if is_dict else {None: observations}).get(key)
    return None if part is None else pickles.as_array(part).astype(float)


def _list(paths: Iterable[Path]) -> str:
    names = [str(path) for path in paths]
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
