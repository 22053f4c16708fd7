"""Messages in Python's terms.

They are written once, for the command line. Here their flags become keyword arguments, and their
commands become calls.
"""

import json
import re
import shlex
import sys
import warnings
from pathlib import Path
from typing import Any

from prt_ray import commands
from prt_ray.campaign.reading import merged, parse_assignments
from prt_ray.errors import BadInput
from prt_ray.generators import METHODS

_FUNCTIONS = ("launch", "resume", "status", "replay", "triage", "report", "diff")
_SWITCHES = ("check", "shrunk", "trust-agent", "allow-mixed")
_OPTIONS = (
    *("env", "agent", "vecnormalize", "generator", "cases", "seed", "from-file", "max-failures"),
    *("time-limit", "workers", "address", "out", "video", "budget"),
)
_WITHOUT_KEYWORD = {
    "set": "keyword arguments",
    "verbose": '`logging.basicConfig(level="INFO")`',
}
_IN_CONFIG = "in a config.yml beside it."
_IN_CONFIG_OR_ENV = "in a config.yml beside its file, or load the model with its training's `env`."
_WORD = r"(?:'[^']*'|[^\s`])*[^\s`.,;:)]"
# A flag's value is a number, a placeholder, a path, an id or a name that prt-ray knows. Any other
# word after a flag belongs to the sentence.
_VALUE = rf"(?=\d|[A-Z]|[^\s`]*[:/.]\w|(?:none|auto|{'|'.join(METHODS)})\b){_WORD}"
_OTHER_PROGRAM = r"'(?:ray|pip|python) [^']*'"
_FLAG = re.compile(
    rf"""(?P<other>{_OTHER_PROGRAM})
    | (?<![^\s(])`?--(?:
        set\ (?P<setting>'[^']*'|(?=[^\s`]*=){_WORD})
        | (?P<option>{"|".join(_OPTIONS)})\ (?P<value>{_VALUE})
        | (?P<bare>{"|".join([*_OPTIONS, *_SWITCHES, *_WITHOUT_KEYWORD])})(?![\w-])
    )`?""",
    re.VERBOSE,
)


def in_python(text: str) -> str:
    """`text` with calls in place of commands, and keyword arguments in place of flags."""
    return "\n".join(map(_line, text.split("\n")))


def warn(text: str) -> None:
    """Gives a warning that points at the caller's own line."""
    package, level, frame = Path(__file__).parents[1], 1, sys._getframe()
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(in_python(text), stacklevel=level)


def _line(line: str) -> str:
    """A proposed command stands alone, or ends its line after a colon."""
    found = re.search(rf"(?:^ *|: )({re.escape(commands.program())} (\w+)(.*))", line)
    if not found:
        return _prose(line)
    command = _call(found[2], found[3]) if found[2] in _FUNCTIONS else None
    return _prose(line[: found.start(1)]) + (command or found[1])


def _prose(text: str) -> str:
    reworded = _FLAG.sub(_keyword, text).replace(_IN_CONFIG, _IN_CONFIG_OR_ENV)
    return re.sub(r"`(true|false)`", lambda found: found[0].title(), reworded)


def _keyword(found: re.Match[str]) -> str:
    if found["other"]:
        return found[0]
    if bare := found["bare"]:
        name = bare.replace("-", "_")
        return _WITHOUT_KEYWORD.get(bare) or (
            f"`{name}=True`" if bare in _SWITCHES else f"`{name}`"
        )
    if found["option"]:
        return f"`{_keywords(_option(found['option'], found['value']))}`"
    try:
        return f"`{_keywords(parse_assignments([found['setting'].strip(chr(39))]))}`"
    except BadInput:
        return found[0]


def _call(function: str, line: str) -> str | None:
    """None if the line is no whole command."""
    positional: list[str] = []
    named: dict[str, Any] = {}
    try:
        words = iter(shlex.split(line))
        for word in words:
            flag = word.removeprefix("--")
            if flag == word:
                is_case_id = function == "replay" and positional
                positional.append(word if is_case_id else _literal(word))
            elif flag == "set":
                named = merged(named, parse_assignments([next(words)]))
            else:
                named |= _option(flag, next(words) if flag in _OPTIONS else True)
    except (ValueError, StopIteration):
        return None
    return f"prt_ray.{function}({', '.join(filter(None, [*positional, _keywords(named)]))})"


def _option(flag: str, value: Any) -> dict[str, Any]:
    is_count = flag in ("cases", "seed", "max-failures", "workers", "budget")
    return {flag.replace("-", "_"): int(value) if is_count and value.isdecimal() else value}


def _keywords(settings: dict[str, Any]) -> str:
    named = {"lam" if key == "lambda" else key: value for key, value in settings.items()}
    return ", ".join(f"{key}={_literal(value)}" for key, value in named.items())


def _literal(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_literal(k)}: {_literal(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
