"""Breaking lines to fit a terminal, never inside a word, and so that commands can be copied."""

import os
import re
import textwrap
from typing import IO

from prt_ray import commands

_SHELL_WORD = re.compile(r"""(?:--[\w-]+ (?!-))?(?:'[^']*'|"[^"]*"|\S)+""")
"""A word of a command, or a flag with its value."""
_CONTINUED = " \\"
NARROWEST = 40


def fitted(text: str, stream: IO[str]) -> str:
    """`text` for the terminal at `stream`. Anywhere else, each line stays whole."""
    try:
        width = os.get_terminal_size(stream.fileno()).columns
    except (OSError, ValueError):
        return text
    return wrapped(text, width) if width >= NARROWEST else text


def wrapped(text: str, width: int) -> str:
    return "\n".join(part for line in text.split("\n") for part in _broken(line, width))


def _broken(line: str, width: int) -> list[str]:
    if len(line) <= width:
        return [line]
    indent = " " * (len(line) - len(line.lstrip(" ")))
    # A proposed command stands alone, or ends its line after a colon.
    if found := re.search(rf"(^ *|: )({re.escape(commands.program())} .*)", line):
        prose = line[: found.start(2)].rstrip()
        return [*(_broken(prose, width) if prose else []), *_command(found[2], width)]
    return textwrap.wrap(
        line, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _command(command: str, width: int) -> list[str]:
    first, *words = _SHELL_WORD.findall(command)
    lines = [f"  {first}"]
    for word in words:
        if len(f"{lines[-1]} {word}{_CONTINUED}") <= width:
            lines[-1] += f" {word}"
        else:
            lines[-1] += _CONTINUED
            lines.append(f"    {word}")
    return lines
