"""Writing a draft's settings as TOML, each with a comment on where it came from.

Names from a model or an export stay inside their string or comment, whatever they hold.
"""

import json
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from prt_ray.subjects.robot.exports.export import Value

_WIDTH = 100
_LONGEST_COMMENT = 600
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")


def toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {toml(item)}" for k, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def one_line(text: str) -> str:
    """Text that is safe in a comment."""
    return "".join(c if c.isprintable() else " " for c in text[:_LONGEST_COMMENT])


def comment(given: Value) -> str:
    return f"# {'CHECK: ' if given.is_guess else ''}{one_line(given.source)}"


def wrapped(items: list[Any], indent: str) -> str:
    """Lines of a list's items, which are never split."""
    found = [indent]
    for item in (f" {toml(item)}," for item in items):
        if len(found[-1] + item) > _WIDTH and found[-1] != indent:
            found.append(indent)
        found[-1] += item
    return "\n".join(found)


def lines(settings: Mapping[str, Value]) -> list[str]:
    found = []
    for key, given in settings.items():
        line = f"{key} = {toml(given.value)}"
        if len(line) <= _WIDTH // 2:
            found.append(f"{line}  {comment(given)}")
        elif isinstance(given.value, list):
            found += [comment(given), f"{key} = [", wrapped(given.value, " "), "]"]
        elif isinstance(given.value, dict):
            found.append(comment(given))
            found += [f"{key}.{_key(name)} = {toml(item)}" for name, item in given.value.items()]
        else:
            found += [comment(given), line]
    return found


def by_joint(
    key: str, values: Mapping[str, Value], driven: list[str], every: list[str]
) -> list[str]:
    """One number if all the policy's joints, `driven`, share it. Else a table by name.

    A table stays right if the order of the joints is corrected. If it has a value for `every`
    joint, the commonest goes under ".*".
    """
    commonest, times = Counter(values.values()).most_common(1)[0]
    if times == len(values) and values.keys() == set(driven):
        return lines({key: commonest})
    if times > 1 and values.keys() >= set(every):
        values = {".*": commonest} | {n: given for n, given in values.items() if given != commonest}
    groups: dict[str, list[str]] = {}
    for name, given in values.items():
        groups.setdefault(comment(given), []).append(f"{key}.{_key(name)} = {toml(given.value)}")
    return [line for heading, group in groups.items() for line in (heading, *group)]


def _key(name: str) -> str:
    return name if _BARE_KEY.fullmatch(name) else toml(name)


FILTERS = {"toml": toml, "wrapped": wrapped, "comment": comment, "one_line": one_line}
