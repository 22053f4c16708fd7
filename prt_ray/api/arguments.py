"""Checking what a caller gave, and making it what the command line would have given."""

import os
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from prt_ray.addresses import set_aside
from prt_ray.errors import BadInput
from prt_ray.runtime.connection import Placement

Location = str | os.PathLike[str]
RunGiven: TypeAlias = Location | pa.Table
"""A run's folder or s3:// address, or the results that were read from it."""


def location(given: Any, name: str) -> str:
    if not isinstance(given, str | os.PathLike):
        raise BadInput(f"`{name}` cannot be {given!r:.80}. Give a path.")
    return os.fsdecode(given)


def run_location(given: Any, name: str = "run") -> str:
    if isinstance(given, pa.Table) and (folder := (given.schema.metadata or {}).get(b"run")):
        return os.fsdecode(folder)
    if not isinstance(given, str | os.PathLike):
        raise BadInput(
            f"`{name}` cannot be a {type(given).__name__}. Give a run's folder, or the table that "
            "`launch` returned."
        )
    return set_aside(os.fsdecode(given))


def whole(given: Any, name: str) -> int:
    number = given.as_py() if isinstance(given, pa.Scalar) else given
    if isinstance(number, float) and number.is_integer():  # as in a row of a pandas table
        number = int(number)
    if isinstance(number, bool) or not isinstance(number, Integral):
        raise BadInput(f"`{name}` cannot be {given!r:.80}. Give a whole number.")
    return int(number)


def require_switches(**switches: Any) -> None:
    for name, given in switches.items():
        if not isinstance(given, bool | np.bool_ | None):
            raise BadInput(f"`{name}` cannot be {given!r:.80}. Give True or False.")


def placement(workers: Any, address: Any) -> Placement:
    if not isinstance(address, str | None):
        raise BadInput(f'`address` cannot be {address!r:.80}. Give "auto" or "HOST:PORT".')
    return Placement(None if workers is None else whole(workers, "workers"), address)


def settings_table(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Keyword arguments as a campaign's settings. Python reserves the word `lambda`."""
    if "resume" in settings:
        raise BadInput("There is no `resume` setting. To go on with a run, call `prt_ray.resume`.")
    if callable(settings.get("fail_when")):
        raise BadInput(
            '`fail_when` cannot be a function. Give "terminated", "truncated" or "info.KEY", or '
            "give a prt_ray.Subject whose `failure` calls it."
        )
    if isinstance(wrappers := settings.get("wrappers"), list | tuple) and any(
        map(callable, wrappers)
    ):
        raise BadInput(
            '`wrappers` takes names, such as ["ClipAction"]. For a class, give `env` a function '
            "that makes the environment and wraps it."
        )
    return plain({"lambda" if key == "lam" else key: value for key, value in settings.items()})


def plain(value: Any) -> Any:
    """`value` as a campaign file would give it."""
    if isinstance(value, Mapping):
        # Arguments are for the user's code, and reach it as they are.
        return {
            key: dict(item) if _holds_arguments(key, item) else plain(item)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return str(value) if isinstance(value, Path) else value


def _holds_arguments(key: Any, value: Any) -> bool:
    return str(key).endswith("args") and isinstance(value, Mapping)
