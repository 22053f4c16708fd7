"""Every command that a message proposes, ready to copy. A test runs each function's command."""

import os
import shlex
from collections.abc import Iterable

NEAREST_CASES = 2000


def program() -> str:
    """The way that prt-ray was started."""
    return os.environ.get("PRT_RAY_COMMAND", "prt-ray")


def doctor() -> str:
    return _line("doctor")


def init() -> str:
    return _line("init")


def init_robot(model: object, policy: object) -> str:
    return _line("init", "--robot", model, "--agent", policy)


def launch(campaign: object) -> str:
    return _line("launch", _path(campaign))


def launch_agent(agent: object, env: object) -> str:
    return _line("launch", "--env", env, "--agent", _path(agent))


def status(run: object, watch: bool = False) -> str:
    return _line("status", _path(run), *_flag("--watch", watch))


def stop(run: object) -> str:
    return _line("stop", _path(run))


def resume(
    run: object, address: str | None = None, cases: int | None = None, check: bool = False
) -> str:
    flags = [*_option("--cases", cases), *_flag("--check", check), *_option("--address", address)]
    return _line("resume", _path(run), *flags)


def replay(run: object, case_id: int, video: str, shrunk: bool = False) -> str:
    return _line("replay", _path(run), case_id, *_flag("--shrunk", shrunk), "--video", video)


def triage(run: object, address: str | None = None) -> str:
    return _line("triage", _path(run), *_option("--address", address))


def report(run: object) -> str:
    return _line("report", _path(run))


def diff(run_a: object, run_b: object) -> str:
    return _line("diff", _path(run_a), _path(run_b))


def relaunch(
    run: object, settings: Iterable[str] = (), seed: int | None = None, address: str | None = None
) -> str:
    """The run's campaign with other `settings`. With a `seed`, it draws new cases."""
    flags = [*_settings(settings), *_option("--seed", seed), *_option("--address", address)]
    return _line("launch", _path(run), *flags)


def try_corners(
    run: object, seed: int, settings: Iterable[str] = (), address: str | None = None
) -> str:
    search = ["--generator", "corners", *_settings(settings), "--seed", seed]
    return _line("launch", _path(run), *search, *_option("--address", address))


def seek_nearest(run: object, widen: float, address: str | None = None) -> str:
    search = ["--generator", "nearest", "--set", f"widen={widen:g}", "--cases", NEAREST_CASES]
    return _line("launch", _path(run), *search, *_option("--address", address))


def with_other_agent(run: object, agent: object, out: object) -> str:
    return _line("launch", _path(run), "--agent", _path(agent), "--out", _path(out))


def with_cases_of(run: object, other: object, cases: int, out: object) -> str:
    """The run's campaign, on the cases that `other` has played."""
    given = ["--from-file", _path(other), "--cases", cases]
    return _line("launch", _path(run), *given, "--out", _path(out))


def repeat(words: Iterable[str]) -> str:
    """A command that was given before, from its words after the program's name."""
    return _line(*words)


def _line(*words: object) -> str:
    return shlex.join([program(), *map(str, words)])


def _path(path: object) -> str:
    """A path that starts with a dash would be read as a flag."""
    return f"./{path}" if str(path).startswith("-") else str(path)


def _settings(settings: Iterable[str]) -> list[str]:
    return [word for setting in settings for word in ("--set", setting)]


def _option(name: str, value: object) -> list[str]:
    return [] if value is None else [name, str(value)]


def _flag(name: str, is_on: bool) -> list[str]:
    return [name] if is_on else []
