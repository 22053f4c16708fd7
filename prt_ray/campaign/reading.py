"""From a TOML file, flags and `--set` pairs to one table of settings."""

import ast
import os
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from prt_ray import commands, limits
from prt_ray.campaign.collector import anchor_reference
from prt_ray.campaign.roles import Role
from prt_ray.campaign.settings import Campaign
from prt_ray.errors import BadInput
from prt_ray.text import decode

RawSettings = dict[str, Any]

_AGENT_SUFFIXES = (".zip", ".onnx", ".pt", ".pth", ".jit", ".pkl", ".ckpt", ".safetensors")
_OUTDATES = {"agent": ["vecnormalize"], "from_file": ["cases"]}
"""Another agent has another normaliser, and another file another number of cases."""


def read_campaign(source: str | Path | None, overrides: Mapping[str, Any]) -> Campaign:
    """`source` is a TOML file or a subject. Paths in `overrides` start from the current folder."""
    return Campaign.parse(override(read_source(source), overrides))


def read_source(source: str | Path | None) -> RawSettings:
    if source is None:
        return {}
    refuse_agent(source, [Path(source)])
    if is_file(source):
        return anchored(read_toml(Path(source)), Path(source).absolute().parent)
    return anchored({"subject": str(source)}, Path.cwd())


def refuse_agent(source: str | Path, files: Iterable[Path]) -> None:
    """Raise if what was given as a campaign is a saved network. `files` are those it stands for."""
    if any(file.suffix.lower() in _AGENT_SUFFIXES for file in files):
        raise BadInput(
            f"{source} is an agent, and this place takes a campaign or a subject. Name it with "
            f"--agent, and its environment with --env: {commands.launch_agent(source, 'ID')}"
        )


def is_file(source: str | Path) -> bool:
    path = Path(source)
    return path.suffix.lower() == ".toml" or (os.path.isfile(path) and path.suffix != ".py")


def read_toml(path: Path) -> RawSettings:
    text = decode(limits.read_file(path, limits.SETTINGS_BYTES, "campaign file"), path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        fix = "Write each setting as key = value, with text in straight quotes."
        if "\\" in text:
            fix += " Write paths with / and not \\."
        raise BadInput(f"{path} is not valid TOML: {error}. {fix}") from None
    if not table:
        raise BadInput(f"{path} holds no settings. This writes a campaign: {commands.init()}")
    return table


def override(table: RawSettings, overrides: Mapping[str, Any]) -> RawSettings:
    given = {key: value for key, value in overrides.items() if value is not None}
    outdated = {old for key in given for old in _OUTDATES.get(key, [])}
    if "agent" in given and table.get("agent"):
        outdated |= Campaign.with_role(Role.AGENT)  # they were about the agent that is replaced
    if ":" in str(table.get("generator")) and ":" not in str(given.get("generator", ":")):
        outdated.add("generator_args")  # A built-in generator replaces the user's own.
    table = {key: value for key, value in table.items() if key not in outdated}
    return merged(table, anchored(given, Path.cwd()))


def merged(base: RawSettings, changes: Mapping[str, Any]) -> RawSettings:
    result = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if both_tables else value
    return result


def parse_assignments(pairs: Iterable[str]) -> RawSettings:
    """`a.b=1` as {"a": {"b": 1}}. A value is TOML if it can be, and else text."""
    table: RawSettings = {}
    for pair in pairs:
        with suppress(ValueError, RecursionError):
            if "=" in pair:  # a line of a campaign file, quoted keys and all
                table = merged(table, tomllib.loads(pair))
                continue
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not (key and equals and text):
            raise BadInput(f"--set needs key=value, such as --set max_steps=500, not '{pair}'.")
        value = _argument(text) if "." in key else _value(text)
        for part in reversed(key.split(".")):
            value = {part: value}
        table = merged(table, value)
    return table


def _argument(text: str) -> Any:
    """An argument of the user's code may be written as in Python, since TOML has no None."""
    with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return ast.literal_eval(text)
    return _value(text)


def _value(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return float(text)  # such as .5, which TOML refuses
    except ValueError:
        return text


def anchored(table: RawSettings, folder: Path) -> RawSettings:
    """`table` with its paths made absolute, starting from `folder`."""

    def path(value: Any) -> Any:
        return str(folder / os.path.expanduser(value)) if isinstance(value, str) else value

    def code(value: Any) -> Any:
        if isinstance(value, dict) and "name" in value:
            return value | {"name": code(value["name"])}
        return anchor_reference(value, folder) if isinstance(value, str) else value

    def agent(value: Any) -> Any:
        is_code = isinstance(value, str) and ":" in value and not os.path.exists(path(value))
        return code(value) if is_code else path(value)

    def env_args(value: Any) -> Any:
        model = path(value.get("xml_file")) if isinstance(value, dict) else None
        is_own = isinstance(model, str) and os.path.isfile(model)
        return value | {"xml_file": model} if is_own else value

    def each(rule: Any) -> Any:
        return lambda value: [rule(item) for item in value] if isinstance(value, list) else value

    def entry(value: Any) -> Any:
        is_own = isinstance(value, dict) and value.get("function")
        return value | {"function": code(value["function"])} if is_own else value

    def robot(value: Any) -> Any:
        own = {"model": path, "observation": each(entry)}
        return apply(own, value) if isinstance(value, dict) else value

    def apply(rules: dict[str, Any], table: RawSettings) -> RawSettings:
        return {k: rules[k](value) if k in rules and value else value for k, value in table.items()}

    rules = {
        "robot": robot,
        "subject": code,
        "generator": code,
        "env": code,
        "env_args": env_args,
        "wrappers": each(code),
        "include": each(path),
        "agent": agent,
        "vecnormalize": lambda value: "none" if str(value).lower() == "none" else path(value),
        "from_file": path,
    }
    return apply(rules, table)
