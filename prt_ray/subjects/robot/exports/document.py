"""A trainer's YAML file as plain data, with messages that name the place of each mistake.

It is built from the parser's events, so no tag can construct or run anything. Every scalar stays
text until a reader says what it expects.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from prt_ray import limits
from prt_ray.errors import BadInput
from prt_ray.text import count, decode

MOST_VALUES, MOST_DEPTH = 200_000, 50
"""Aliases count as what they stand for. A large env.yaml has 6,000 values, 12 deep."""
_FIX = "Correct it, or restore the file that the trainer wrote."
_NULLS = ("", "~", "null", "Null", "NULL")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_PYTHON_NAME = "tag:yaml.org,2002:python/name:"
_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_LARGEST = 1e30
_PASTED = {"\t": "a tab", "\u00a0": "a no-break space", "```": "a Markdown fence"}
"""What an editor or a web page leaves in a file, and the parser's messages do not name."""


@dataclass(frozen=True)
class Node:
    """A place in a file. It is false if the file has null there, or nothing."""

    value: Any
    file: Path
    place: str = ""

    def __bool__(self) -> bool:
        return self.value is not None

    @property
    def source(self) -> str:
        return f"{self.file.name}: {self.place}"

    def error(self, what: str) -> BadInput:
        place = f"In {self.file}, '{self.place[:200]}'" if self.place else str(self.file)
        return BadInput(f"{place} {what}. {_FIX}")

    def get(self, *keys: str) -> "Node":
        """The first of `keys` that has a value here."""
        table = self.value if isinstance(self.value, dict) else {}
        key = next((key for key in keys if table.get(key) is not None), keys[0])
        return self._child(key, table.get(key))

    def __getitem__(self, key: str) -> "Node":
        if not (child := self.get(key)):
            raise child.error("is missing")
        return child

    def items(self) -> list[tuple[str, "Node"]]:
        """A table's entries, without those that are null."""
        if not isinstance(self.value, dict | None):
            raise self.error("must be a table")
        return [(key, child) for key in self.value or () if (child := self.get(key))]

    def __iter__(self) -> Iterator["Node"]:
        """A list's items. A single value counts as a list of one."""
        if isinstance(self.value, list):
            return (self._child(str(index), item) for index, item in enumerate(self.value))
        return iter([self] if self else [])

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.error("must be a name")
        return self.value

    def texts(self) -> list[str]:
        return [item.text() for item in self]

    def flag(self, default: bool = False) -> bool:
        if self and str(self.value).lower() not in _FLAGS:
            raise self.error("must be true or false")
        return _FLAGS[self.value.lower()] if self else default

    def number(self, may_be_infinite: bool = False) -> float:
        try:
            number = float(self.value.lower().replace(".inf", "inf"))
        except (AttributeError, ValueError):
            number = math.nan
        if not (abs(number) < _LARGEST or (may_be_infinite and not math.isnan(number))):
            raise self.error(f"must be a number, such as 0.25, and not {str(self.value)[:40]!r}")
        return number if abs(number) < _LARGEST else math.copysign(math.inf, number)

    def positive(self) -> float:
        if (number := self.number()) < 1 / _LARGEST:
            raise self.error("must be above 0")
        return number

    def whole(self, below: float = math.inf) -> int:
        if (number := self.number()) % 1 or not 0 <= number < below:
            limit = f" to {below - 1}" if below < math.inf else ""
            raise self.error(f"must be a whole number from 0{limit}")
        return int(number)

    def numbers(self, length: int | None = None, may_be_infinite: bool = False) -> list[float]:
        """A list of `length` numbers. A single number stands for all of them."""
        numbers = [item.number(may_be_infinite) for item in self]
        if length is None or len(numbers) == length:
            return numbers
        if not isinstance(self.value, str):
            raise self.error(f"has {count(len(numbers), 'value')}, and needs {length}")
        return numbers * length

    def _child(self, key: str, value: Any) -> "Node":
        return Node(value, self.file, f"{self.place}.{key}" if self.place else key)


def read_text(path: Path) -> str:
    # Only comments and paths hold other letters than ASCII, so a wrong encoding does no harm.
    return decode(limits.read_file(path, limits.SETTINGS_BYTES, "export"), path, "replace")


def load(path: Path) -> Node:
    text = read_text(path)
    try:
        events = yaml.parse(text, _PARSER)
        builder = _Builder(events)
        documents = [builder.build(next(events)) for e in events if _starts_document(e)]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise BadInput(
            f"{path} cannot be read as YAML at line {line}: {error.problem}. "
            f"{_pasted_near(text, line)}{_FIX}"
        ) from None
    except yaml.YAMLError:
        raise BadInput(f"{path} holds characters that are not text. {_FIX}") from None
    documents = [document for document in documents if document is not None]
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise Node(None, path).error("must hold one table of settings")
    return Node(documents[0], path)


def _pasted_near(text: str, line: int) -> str:
    """Name such a thing in `line`, or in the one before, since the parser may stumble late."""
    for number, content in list(enumerate(text.split("\n"), 1))[:line][-2:]:
        for mark, name in _PASTED.items():
            if mark in content.partition("#")[0]:
                return f"Line {number} has {name}. "
    return ""


def _starts_document(event: yaml.Event) -> bool:
    return isinstance(event, yaml.DocumentStartEvent)


class _Builder:
    def __init__(self, events: Iterator[Any]) -> None:
        self._events, self._values = events, 0
        self._anchors: dict[str, tuple[Any, int]] = {}
        """Each anchor's value, and how many values that holds."""

    def build(self, event: Any, depth: int = 0) -> Any:
        """The value that begins with `event`."""
        before = self._values
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise _refusal(event, "an alias comes before its value is complete")
            value, size = self._anchors[event.anchor]
            self._count(event, size)
            return value
        self._count(event, 1)
        if depth > MOST_DEPTH:
            raise _refusal(event, f"it is nested over {MOST_DEPTH} deep")
        if isinstance(event, yaml.ScalarEvent):
            value = _scalar(event)
        else:
            items = []
            while not isinstance(inner := next(self._events), yaml.CollectionEndEvent):
                items.append(self.build(inner, depth + 1))
            value = _table(event, items) if isinstance(event, yaml.MappingStartEvent) else items
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _count(self, event: Any, values: int) -> None:
        self._values += values
        if self._values > MOST_VALUES:
            raise _refusal(event, f"it has over {MOST_VALUES:,} values, with its aliases expanded")


def _scalar(event: Any) -> str | None:
    if (event.tag or "").startswith(_PYTHON_NAME):
        return event.tag.removeprefix(_PYTHON_NAME)
    return None if event.value in _NULLS and not event.style else event.value


def _table(start: Any, items: list[Any]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in zip(items[::2], items[1::2], strict=True):
        if not isinstance(key, str):
            continue  # No reader asks for a key such as a tuple.
        if key in table:
            raise _refusal(start, f"the table that starts here has '{key[:40]}' twice")
        table[key] = value
    merged = table.pop("<<", [])
    inherited: dict[str, Any] = {}
    for base in merged[::-1] if isinstance(merged, list) else [merged]:
        if not isinstance(base, dict):
            raise _refusal(start, "<< merges something that is no table")
        inherited |= base
    return inherited | table


def _refusal(event: Any, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)
