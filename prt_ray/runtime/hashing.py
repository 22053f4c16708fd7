"""One order for sets of strings in every process that plays an episode.

Python draws that order anew for each process, and a subject that loops over a set would follow it.
"""

import os
import sys

HASH_SEED = "PYTHONHASHSEED"


def hash_seed() -> str:
    """The user's own, if they have fixed one."""
    given = os.environ.get(HASH_SEED, "")
    return given if given.isdecimal() else "0"


def restart_with_hash_seed() -> None:
    """Start this program again with the workers' seed, unless it has that already."""
    if os.environ.get(HASH_SEED) != hash_seed():
        os.environ[HASH_SEED] = hash_seed()
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
