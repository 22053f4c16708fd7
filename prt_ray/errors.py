"""The two ways in which a command ends badly. Each message gives the cause and the fix."""

import difflib
from collections.abc import Iterable


class BadInput(ValueError):
    """Something that the user gave cannot be used. Exit code 2."""


class RunAborted(RuntimeError):
    """The run could not finish. What it stored is kept. Exit code 3."""

    can_resume = True


class RunHopeless(RunAborted):
    """Going on would not help: the run's own inputs are at fault."""

    can_resume = False


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    known = list(known)
    lowered = {it.lower(): it for it in known}
    if nearest := difflib.get_close_matches(word.lower(), lowered, n=1):
        return f"Did you mean '{lowered[nearest[0]]}'?"
    shown = ", ".join(known[:40]) + (", …" if len(known) > 40 else "")
    return f"Choose from: {shown}."


def describe(error: BaseException) -> str:
    """An exception in one short line."""
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0][:300]}" if lines else type(error).__name__
