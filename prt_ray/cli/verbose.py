"""`--verbose`: the records of the logger `prt_ray`, shown on stderr."""

import functools
import inspect
import logging
import sys
from collections.abc import Callable
from typing import Annotated, Any

from typer import Option

from prt_ray.text import printable


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            # The live display replaces sys.stderr with a stream that prints above the display,
            # so the stream is looked up for each record.
            sys.stderr.write(printable(self.format(record)) + "\n")
        except Exception:
            self.handleError(record)


def _show_log(asked: bool) -> None:
    logger = logging.getLogger("prt_ray")
    if asked and not any(isinstance(handler, _StderrHandler) for handler in logger.handlers):
        handler = _StderrHandler()
        handler.setFormatter(logging.Formatter("%(asctime)s %(name)s: %(message)s", "%H:%M:%S"))
        logger.addHandler(handler)
        logger.setLevel(logging.DEBUG)
        logger.propagate = False  # a user's subject may give the root logger a handler too


Verbose = Annotated[
    bool,
    Option(
        "--verbose",
        "-v",
        callback=_show_log,
        is_eager=True,
        help="Show the log on stderr, with what your code prints on the workers.",
    ),
]


def with_verbose(command: Callable[..., None]) -> Callable[..., None]:
    """`command` with the option `--verbose` after its own."""

    @functools.wraps(command)
    def extended(verbose: bool = False, **arguments: Any) -> None:
        command(**arguments)

    signature = inspect.signature(command)
    option = inspect.Parameter(
        "verbose", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Verbose
    )
    parameters = [*signature.parameters.values(), option]
    extended.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    extended.__annotations__ = command.__annotations__ | {"verbose": Verbose}
    return extended
