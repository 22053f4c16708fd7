"""The ways in which a command ends badly. Each message gives the cause and the fix."""

import difflib
import os
import re
from collections.abc import Iterable

from prt_ray.addresses import without_secrets

CODE_FOLDER_PREFIX = "prt-ray-code-"
"""Of the temporary folders that a run's code and included files are unpacked in."""
INCLUDE_ADVICE = "a data file travels with the run only if the campaign lists it under 'include'"


class BadInput(ValueError):
    """Something that the user gave cannot be used. The command line exits with 2.

    The message gives the cause and the fix, and nothing stored is lost.

    Example:
        try:
            prt_ray.launch("cartpole", agent="model.zip")
        except prt_ray.BadInput as error:
            print(error)
    """

    def __init__(self, *args: object) -> None:
        # Many messages quote what the user gave.
        super().__init__(*(without_secrets(arg) if isinstance(arg, str) else arg for arg in args))


class RunAborted(RuntimeError):
    """A run could not finish, as when its disk is full. The command line exits with 3.

    What the run stored is kept. `can_resume` says whether `prt-ray resume` can go on with it.

    Example:
        try:
            results = prt_ray.launch("cartpole", out="runs/first")
        except prt_ray.RunAborted:
            results = prt_ray.open_run("runs/first")
    """

    can_resume = True


class CheckFailed(AssertionError):
    """The agent did not pass `check=True`. The command line exits with 1.

    The message says what was found, and gives the command that replays a failure.

    Example:
        with pytest.raises(prt_ray.CheckFailed):
            prt_ray.launch(env="CartPole-v1", agent=lambda observation: 0, check=True)
    """


class RunHopeless(RunAborted):
    """Going on would not help: the run's own inputs are at fault."""

    can_resume = False


class LockstepDiffers(RunHopeless):
    """A case had two results, so those already stored may be wrong too."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    known = list(known)
    lowered = {name.lower(): name for name in known}
    if nearest := difflib.get_close_matches(word.lower(), lowered, n=1):
        return f"Did you mean '{lowered[nearest[0]]}'?"
    shown = ", ".join(known[:40]) + (", …" if len(known) > 40 else "")
    return f"Choose from: {shown}."


def describe(error: BaseException) -> str:
    """An exception in one short line."""
    lines = without_secrets(str(error)).strip().splitlines()
    if not lines:
        return type(error).__name__
    # The user knows their files by their own names, and not by the temporary folder's.
    unpacked = re.compile(rf"/[^\s'\"]*{CODE_FOLDER_PREFIX}\w+/([^\s'\"),:]*)")
    line = unpacked.sub(r"\1", lines[0][:1000])[:300]
    if any(not os.path.exists(path[0]) for path in unpacked.finditer(lines[0][:1000])):
        line += f"; {INCLUDE_ADVICE}"
    return f"{type(error).__name__}: {line}"
