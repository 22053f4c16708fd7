"""Reading what a trainer exported beside its policy, as the settings of a [robot].

Each format is one file here, whose `read` gives an `Export`, and one row in `FORMATS`.
"""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Final, NamedTuple

from prt_ray import limits
from prt_ray.errors import BadInput
from prt_ray.subjects.robot.exports import (
    conflicts,
    document,
    env_yaml,
    leapp,
    metadata,
    rl_sar,
    unitree,
)
from prt_ray.subjects.robot.exports.document import Node
from prt_ray.subjects.robot.exports.export import Export
from prt_ray.subjects.robot.exports.policy import BadPolicy, Policy
from prt_ray.subjects.robot.exports.skeleton import Skeleton

NO_EXPORT = "none"
NONE_READ = (
    "No export of the training was read, so check each line marked CHECK. If you have one, such as "
    "its env.yaml, remove the draft and repeat this command with --export FILE."
)
_WITHOUT_IT = f"To draft without it, add --export {NO_EXPORT}."
_MOST_FILES = 100


class Format(NamedTuple):
    stem: str | None
    """Its file's name without the suffix. None stands for any."""
    marks: tuple[str, ...]
    """Words that tell it from another program's file of that name. Any one is enough."""
    read: Callable[[Node, Skeleton, Policy], Export]


IN_POLICY: Final = None
"""It stands for the metadata in the policy's own file."""
FORMATS = [
    Format(None, ("feedback_flow", "feedback_connections", "element_names"), leapp.read),
    Format("deploy", ("joint_ids_map", "step_dt"), unitree.read),
    Format("config", ("rl_kp",), rl_sar.read),
    IN_POLICY,
    Format("env", ("init_state",), env_yaml.read),
]
"""Those that say more about how the policy is joined to the robot come first."""


def read(policy: Policy, skeleton: Skeleton, chosen: str | None = None) -> Export:
    """All that the policy's exports say, or only the file `chosen`. It is empty without any."""
    if chosen == NO_EXPORT or (policy.is_function and not chosen):
        return Export()
    if chosen:
        return _read_chosen(Path(chosen).expanduser(), policy, skeleton)
    found: list[Export] = []
    is_metadata_unread = False
    for format in FORMATS:
        try:
            found += filter(None, [_read_beside(policy, skeleton, format)])
        except BadPolicy:
            raise
        except BadInput as error:
            if format is IN_POLICY:
                is_metadata_unread = True
            else:
                _pass_over(error, found)
    if is_metadata_unread:
        # Its user cannot correct it, but a later export may say what it lacks or stand in for it.
        try:
            found.append(metadata.read(policy, skeleton, found[0] if found else None))
        except BadInput as error:
            _pass_over(error, found)
    if not found:
        return Export(warnings=list(_unread_nearby(policy)))
    for further in found[1:]:
        found[0].warnings += conflicts.between(found[0], further)
        found[0].fill_from(further)
    return found[0]


def _pass_over(error: BadInput, found: list[Export]) -> None:
    """Warn of an export that cannot be read. Raises BadInput if there is no other."""
    if not found:
        raise BadInput(f"{error} {_WITHOUT_IT}") from None
    found[0].warnings.append(f"One export was passed over. {error}")


def _unread_nearby(policy: Policy) -> Iterator[str]:
    paths = [path for place in _places(policy) for path in _yaml_files(place)[:_MOST_FILES]]
    for path in filter(_is_small, paths):
        with suppress(BadInput):
            if any(_has_marks(path, format) for format in filter(None, FORMATS)):
                yield f"{path} looks like an export. If it is this policy's, name it with --export."


def _read_beside(policy: Policy, skeleton: Skeleton, format: Format | None) -> Export | None:
    if format is IN_POLICY:
        return metadata.read(policy, skeleton) if metadata.is_in(policy) else None
    paths = _bundles(policy) if format.stem is None else _named(policy, format.stem)
    path = next((path for path in paths if _is_of(path, format)), None)
    return format.read(document.load(path), skeleton, policy) if path else None


def _read_chosen(path: Path, policy: Policy, skeleton: Skeleton) -> Export:
    if path.resolve() == policy.path.resolve():
        if not metadata.is_in(policy):
            raise BadInput(f"{path} has no metadata with joint_names. Name a YAML file instead.")
        return metadata.read(policy, skeleton)
    file = document.load(path)
    for format in filter(None, FORMATS):
        if _has_marks(path, format):
            return format.read(file, skeleton, policy)
    raise BadInput(
        f"{path} is no export that prt-ray knows. Name Unitree's deploy.yaml, the env.yaml of "
        "Isaac Lab or mjlab, a LEAPP bundle's YAML file, or rl_sar's config.yaml."
    )


def _named(policy: Policy, stem: str) -> Iterator[Path]:
    """Files of this name near the policy. For h1_policy.pt, h1_env.yaml comes before env.yaml."""
    words = re.split("[-_.]", policy.path.stem.lower())
    names = [[*words[:length], stem] for length in range(len(words), -1, -1)]
    paths = [path for place in _places(policy) for path in _yaml_files(place)]
    for name in names:
        yield from (path for path in paths if re.split("[-_.]", path.stem.lower()) == name)


def _places(policy: Policy) -> list[Path]:
    """The policy's folder, and the params folders that go with it."""
    folder = policy.folder
    own_name = Path(os.path.abspath(folder)).name
    # A copy such as exported_b goes with params_b.
    params = "params" + (
        own_name.removeprefix("exported") if own_name.startswith("exported") else ""
    )
    above = folder.parent if folder.name not in ("", "..") else folder / ".."
    return [folder, folder / "params", above / params]


def _bundles(policy: Policy) -> Iterator[Path]:
    """The files beside the policy that bear its name or mention it."""
    for path in _yaml_files(policy.folder)[:_MOST_FILES]:
        is_namesake = path.stem == policy.path.stem or policy.path.is_dir()
        if is_namesake or (_is_small(path) and policy.path.name in document.read_text(path)):
            yield path


def _yaml_files(folder: Path) -> list[Path]:
    paths = sorted(folder.glob("[!.]*")) if os.path.isdir(folder) else []
    return [path for path in paths if path.suffix.lower() in (".yaml", ".yml") and path.is_file()]


def _is_of(path: Path, format: Format) -> bool:
    """Whether to read the file as this format. Its place can tell that even if it is broken."""
    if format.stem in ("deploy", "env") and path.parent.name.startswith("params"):
        return True
    if format.stem == "config" and rl_sar.find_base(path):
        return True
    return _has_marks(path, format)


def _is_small(path: Path) -> bool:
    return os.access(path, os.R_OK) and path.stat().st_size <= limits.SETTINGS_BYTES


def _has_marks(path: Path, format: Format) -> bool:
    text = document.read_text(path)
    return any(mark in text for mark in format.marks)
