"""Stated limits on input, well above real use, and the one way to read a user's file."""

from pathlib import Path

from prt_ray.errors import BadInput

MIB = 2**20

SETTINGS_BYTES = 1 * MIB
CODE_BYTES = 256 * MIB
CODE_FILES = 10_000
CHECKPOINT_BYTES = 512 * MIB
UNPACKED_CHECKPOINT_BYTES = 1024 * MIB
CASE_FILE_BYTES = 1024 * MIB
CASE_FILE_VALUES = 100_000_000
DIMENSIONS = 1_000
CASES = 100_000_000
LAG = 100_000
STEPS = 1_000_000
TRIAGE_BUDGET = 20_000
"""The episodes that a triage may play, unless it is given another budget."""
WIDEN = 1_000
WORKERS = 10_000


def read_file(path: Path, limit: int, what: str) -> bytes:
    """The bytes of `path`, which messages call `what`."""
    try:
        if path.is_dir():
            raise BadInput(f"The {what} {path} is a folder. Give the path of a file.")
        with path.open("rb") as file:
            # A pipe or a device has no size, so the read is bounded too.
            if path.stat().st_size <= limit and len(data := file.read(limit + 1)) <= limit:
                return data
    except FileNotFoundError:
        raise BadInput(f"The {what} {path} does not exist. Check the path.") from None
    except OSError as error:
        raise BadInput(
            f"The {what} {path} cannot be read: {error.strerror}. Check its path and permissions."
        ) from None
    raise BadInput(f"The {what} {path} is over the limit of {limit // MIB} MiB. Use a smaller one.")
