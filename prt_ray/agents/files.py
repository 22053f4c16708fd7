"""Finds the model that a path names, however it was packed. It asks rather than guesses."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from prt_ray import limits, scratch
from prt_ray.agents import archives
from prt_ray.agents.companions import companions
from prt_ray.agents.errors import reading
from prt_ray.agents.formats import RLLIB, SB3, foreign, format_of
from prt_ray.agents.formats.rllib import checkpoint as rllib_checkpoint
from prt_ray.agents.formats.rllib import folder as rllib
from prt_ray.agents.formats.sb3.checkpoint import Checkpoint
from prt_ray.agents.formats.signature import Signature
from prt_ray.agents.normaliser import NORMALISER
from prt_ray.agents.record import Record, Summary, best_record
from prt_ray.agents.zoo import CONFIG
from prt_ray.errors import BadInput, did_you_mean
from prt_ray.text import listed

__all__ = ["NORMALISER", "SB3_MODEL", "bundled", "gather", "recorded"]

SB3_MODEL = SB3.file

_BUNDLED = Path(__file__).with_name("bundled")
_MOST_NESTED_ARCHIVES = 3


def bundled(name: str) -> Path:
    """The folder of an agent that comes with prt-ray."""
    names = sorted(folder.name for folder in _BUNDLED.iterdir())
    if name not in names:
        raise BadInput(f"No agent is bundled for '{name}'. {did_you_mean(name, names)}")
    return _BUNDLED / name


def gather(
    path: Path, vecnormalize: str | None, agent_args: Mapping[str, Any] | None = None
) -> dict[str, bytes]:
    """The agent at `path` as files with fixed names, ready for `load`.

    `vecnormalize` is the path of its normaliser, "none" to go without, or None to search.
    `agent_args` are written into its config.yml, so that they stay with the agent.
    """
    with (
        reading(f"The agent {path}", "Copy or download it again."),
        scratch.folder() as unpacked,
    ):
        model = place = outermost = _find_model(path.expanduser())
        folder = Path(unpacked)
        try:
            for depth in range(_MOST_NESTED_ARCHIVES):
                if not _is_packed(model):
                    break
                (folder := Path(unpacked, str(depth))).mkdir()
                archives.unpack(_read(model), model.name, folder)
                model = _find_model(folder, "Unpack it, and name one.")
                # If only the model was packed, its config and normaliser lie beside the archive.
                if len(_files_in(folder, "**/")) > 1:
                    place = model
            if rllib.is_checkpoint(model):
                data, own, normaliser = rllib.read(model)
                beside = companions(place, None, vecnormalize or normaliser, agent_args or {})
                return {RLLIB.file: data} | own | beside
            name, data = _read_model(model)
            checkpoint = Checkpoint(data, f"The agent {model}") if name == SB3_MODEL else None
            return {name: data} | companions(place, checkpoint, vecnormalize, agent_args or {})
        except BadInput as error:
            raise BadInput(str(error).replace(str(folder), str(outermost))) from None


def recorded(path: Path, files: Mapping[str, bytes]) -> Record | Summary | None:
    """What the agent at `path` scored in training, if it says. `files` are from `gather`."""
    if RLLIB.file in files:
        return rllib_checkpoint.Checkpoint(files[RLLIB.file]).record
    if SB3_MODEL not in files:
        return None
    return best_record(Checkpoint(files[SB3_MODEL]), _find_model(path.expanduser()).parent)


def _read(path: Path) -> bytes:
    return limits.read_file(path, limits.CHECKPOINT_BYTES, "agent")


def _read_model(path: Path) -> tuple[str, bytes]:
    """The name under which the model is stored, and its bytes."""
    if _is_unzipped(path):
        return SB3_MODEL, archives.pack({name: _read(path / name) for name in Checkpoint.MEMBERS})
    data, file = _read(path), Signature.of(path)
    if words := foreign.explain(file):
        raise BadInput(f"The agent {path} is {words}")
    if format := format_of(file):
        return format.file, format.complete(path, data)
    if not data or file.suffix == ".zip":
        raise ValueError("it is not a whole zip" if data else "it is empty")
    raise BadInput(f"The agent {path} is {foreign.explain_unknown(file)}")


def _is_packed(path: Path) -> bool:
    file = Signature.of(path)
    return archives.is_archive(file.head) and not (format_of(file) or foreign.explain(file))


def _is_unzipped(folder: Path) -> bool:
    """Browsers and data-set hosts unpack SB3's zips unasked."""
    return all((folder / name).is_file() for name in Checkpoint.MEMBERS)


def _find_model(path: Path, choose: str = "Name one.") -> Path:
    if path.is_file():
        if _marks_rllib(path):
            return rllib.enclosing(path.parent)
        return path.parent if path.name == "policy.pth" and _is_unzipped(path.parent) else path
    # In the Zoo's layout, `Name` is both the zip's stem and the folder of its normaliser.
    with_suffix = Path(f"{path}.zip")
    if not path.is_dir():
        return with_suffix if with_suffix.is_file() else path
    levels = [_files_in(path, depth) for depth in ("", "*/", "*/*/")]
    if with_suffix.is_file() and not any(map(_is_sb3_or_onnx, levels[0])):
        return with_suffix
    # An SB3 zip or ONNX file wins over the exports, weights and archives that lie around it.
    searches = (_is_sb3_or_onnx, _is_part_of_unzipped, _has_format, _marks_rllib, _is_packed)
    found = (list(filter(is_model, files)) for is_model in searches for files in levels)
    models = list(dict.fromkeys(map(_find_model, next(filter(None, found), []))))
    # The Zoo's final model has a folder of the same name; the others are snapshots on the way.
    models = [model for model in models if (model.with_suffix("") / CONFIG).is_file()] or models
    if len(models) > 1:
        names = listed([str(model) for model in models])
        raise BadInput(f"The folder {path} holds several agents: {names}. {choose}")
    if models:
        return models[0]
    for file in (file for files in levels for file in files):
        if words := foreign.explain(Signature.of(file)):
            raise BadInput(f"The agent {file} is {words}")
    raise BadInput(
        f"The folder {path} holds no SB3 zip, RLlib checkpoint, ONNX file, TorchScript or "
        "state_dict. Give the agent's path."
    )


def _files_in(folder: Path, depth: str) -> list[Path]:
    """Hidden files are left out, such as the `._model.zip` that macOS adds to archives."""
    return [path for path in sorted(folder.glob(f"{depth}[!.]*")) if path.is_file()]


def _is_sb3_or_onnx(path: Path) -> bool:
    if path.suffix.lower() != ".zip":
        return path.suffix.lower() == ".onnx"
    file = Signature.of(path)
    # A damaged zip counts, so that it is reported and not passed over.
    return SB3.matches(file) or not file.members


def _is_part_of_unzipped(path: Path) -> bool:
    return path.name == "policy.pth" and _is_unzipped(path.parent)


def _marks_rllib(path: Path) -> bool:
    return path.name in rllib.OWN_FILES and rllib.is_checkpoint(path.parent)


def _has_format(path: Path) -> bool:
    return format_of(Signature.of(path)) is not None
