"""Arguments for the user's code, which must come back from a run's JSON exactly as they were given.

What JSON lacks is stored as a table with one key that starts with `$`, such as {"$float": "inf"}.
"""

import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, PlainSerializer


def to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufSU":
        form = "$array" if isinstance(value, np.ndarray) else "$scalar"
        return {form: [value.dtype.str, list(value.shape), to_json(value.ravel().tolist())]}
    match value:
        case float() if not math.isfinite(value):
            return {"$float": str(value)}
        case None | bool() | int() | float() | str():
            return value
        case PurePath():
            return str(value)
        case bytes():
            return {"$bytes": value.hex()}
        case list():
            return [to_json(item) for item in value]
        case tuple() if type(value) is tuple:
            return {"$tuple": to_json(list(value))}
        case Mapping() if all(isinstance(key, str) and key[:1] != "$" for key in value):
            return {key: to_json(item) for key, item in value.items()}
        case Mapping():
            return {"$dict": [to_json(list(pair)) for pair in value.items()]}
    raise ValueError(
        f"a {type(value).__name__} cannot be stored with a run. Give numbers, text, lists, tables "
        "or arrays, or pass it in a subject's own make_env"
    )


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    match value:
        case {"$float": str(text)}:
            return float(text)
        case {"$bytes": str(text)}:
            return bytes.fromhex(text)
        case {"$tuple": list(items)}:
            return tuple(from_json(items))
        case {"$dict": list(pairs)}:
            return dict(from_json(pairs))
        case {"$array": [str(dtype), list(shape), list(items)]}:
            return np.array(from_json(items), dtype).reshape(shape)
        case {"$scalar": [str(dtype), _, list(items)]}:
            return np.array(from_json(items), dtype)[0]
    return {key: from_json(item) for key, item in value.items()}


def _stored(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: to_json(value) for name, value in arguments.items()}


def _checked(arguments: dict[str, Any]) -> dict[str, Any]:
    """Given values and stored ones both pass here, so the first launch sees what a resume will."""
    try:
        return {name: from_json(to_json(from_json(value))) for name, value in arguments.items()}
    except (TypeError, RecursionError) as error:
        raise ValueError(f"it cannot be stored with a run ({error})") from None


Arguments = Annotated[
    dict[str, Any], AfterValidator(_checked), PlainSerializer(_stored, when_used="json")
]
