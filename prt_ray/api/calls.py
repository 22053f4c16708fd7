"""What every public function does around its job."""

import inspect
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from prt_ray.api.terms import in_python
from prt_ray.errors import BadInput, CheckFailed, RunAborted, did_you_mean
from prt_ray.subjects.env_ids import keeping_registrations

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def public(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Gives errors in Python's terms and from the caller's line, and leaves its process be."""
    known = inspect.signature(function).parameters
    takes_settings = any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values())

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        __tracebackhide__ = True  # pytest then shows the caller's line, and not this function.
        try:
            for name in () if takes_settings else kwargs.keys() - known.keys():
                raise BadInput(f"{function.__name__} has no `{name}`. {did_you_mean(name, known)}")
            with _keeping_torch_threads(), keeping_registrations():
                return function(*args, **kwargs)
        except (BadInput, RunAborted) as error:
            error.args = (in_python(str(error)),)
            raise error.with_traceback(None) from None
        except CheckFailed as failure:
            raise failure.with_traceback(None) from None

    return call


def as_json(data: dict[str, Any]) -> dict[str, Any]:
    """`data` as a reader of the command's JSON gets it, with lists for tuples."""
    return json.loads(json.dumps(data))


@contextmanager
def _keeping_torch_threads() -> Iterator[None]:
    """An agent that is loaded sets them to one, which would slow the caller's next training."""
    torch = sys.modules.get("torch")
    threads = torch.get_num_threads() if torch else None
    try:
        yield
    finally:
        if torch and torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
