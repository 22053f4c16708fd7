"""The environment variables that prt-ray's own processes start with."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

HASH_SEED = "PYTHONHASHSEED"
MARK = "PRT_RAY_MARK"
"""Every process that a command starts inherits this, so it can be found after its parent died."""
_RANDOM_PART = os.urandom(8).hex()


def hash_seed() -> str:
    """The seed for every process that plays an episode: the user's own, if they have fixed one.

    Python would draw one for each process, and a subject that loops over a set would follow it.
    """
    given = os.environ.get(HASH_SEED, "")
    return given if given.isdecimal() else "0"


def own_mark() -> str:
    """This process's id and a random part. It stays the same when the process restarts."""
    given, start = os.environ.get(MARK, ""), f"{os.getpid()}-"
    return given if given.startswith(start) else start + _RANDOM_PART


def marked_pid(mark: str) -> int:
    """The id of the process whose mark this is."""
    return int(mark.partition("-")[0])


def restart_as_command() -> None:
    """Start this program again with the hash seed and a mark, unless it has both already."""
    wanted = {HASH_SEED: hash_seed(), MARK: own_mark()}
    if not wanted.items() <= os.environ.items():
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | wanted)


@contextmanager
def replaced_by(variables: Mapping[str, str]) -> Iterator[None]:
    """Make `variables` the whole environment. Leaving also undoes what was set meanwhile."""
    before = dict(os.environ)
    _become(variables)
    try:
        yield
    finally:
        _become(before)


def _become(variables: Mapping[str, str]) -> None:
    for name in os.environ.keys() - variables.keys():
        del os.environ[name]
    os.environ.update(variables)
