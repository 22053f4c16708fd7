"""The part of an RL Zoo `config.yml` that decides what the agent observes."""

import difflib
import importlib.util
import pkgutil
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import yaml

from prt_ray.agents.args import AgentArgs
from prt_ray.agents.base import GIVE_STATISTICS
from prt_ray.agents.errors import NeedsTrust, reading
from prt_ray.agents.wrappers import ClipAction, FrameStack, TimeFeature
from prt_ray.errors import BadInput, describe

Wrapper = Callable[[gym.Env], gym.Env]

CONFIG, ARGS, ENV_KWARGS = "config.yml", "args.yml", "env_kwargs.yml"

_MOST_FRAMES = 1_000
_LIBRARIES = {"gym", "gymnasium", "stable_baselines3", "sb3_contrib", "rl_zoo3", "utils"}
_KNOWN_WRAPPERS: dict[str, Callable[..., gym.Env]] = {
    "TimeFeatureWrapper": TimeFeature,
    "ClipAction": ClipAction,
    **{
        name: getattr(gym.wrappers, name)
        for name in (
            *("FlattenObservation", "FilterObservation", "FrameStackObservation", "TimeLimit"),
            *("TimeAwareObservation", "RescaleObservation", "RescaleAction"),
        )
    },
}
# They leave the agent's observations and actions alone. Returns are taken inside all wrappers,
# and `predict` transposes images itself.
WITHOUT_EFFECT = {
    *("Monitor", "VecMonitor", "VecCheckNan", "RecordEpisodeStatistics", "VecTransposeImage"),
    *("NormalizeReward", "ClipReward", "DelayedRewardWrapper"),
}
_RENAMED_PACKAGES = {"utils": "rl_zoo3", "gym": "gymnasium"}
SETTINGS = [
    "env_wrapper",
    "vec_env_wrapper",
    "frame_stack",
    "normalize",
    "env_kwargs",
    "agent_args",
]


class _Loader(yaml.SafeLoader):
    """Reads Python tags as the plain data under them."""

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        """Merge keys are not followed: a few of them can expand without bound."""

    def construct_python(self, tag: str, node: yaml.Node) -> Any:
        if isinstance(node, yaml.MappingNode):
            return self.construct_mapping(node, deep=True)
        if isinstance(node, yaml.SequenceNode):
            items = self.construct_sequence(node, deep=True)
            return dict(*items) if tag == "object/apply:collections.OrderedDict" else items
        return tag.removeprefix("name:") if tag.startswith("name:") else node.value


_Loader.add_multi_constructor("tag:yaml.org,2002:python/", _Loader.construct_python)


def read_settings(data: bytes, what: str) -> dict[str, Any]:
    """The mapping in one of the Zoo's YAML files, which messages call `what`."""
    with reading(what, "Correct it and save it as UTF-8, or restore the file that RL Zoo wrote."):
        try:
            settings = yaml.load(data, _Loader)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            raise ValueError(f"line {line}: {error.problem}") from None
        if not isinstance(settings, dict | None):
            raise ValueError("it holds no mapping of settings")
        return settings or {}


@dataclass(frozen=True)
class ZooConfig:
    """A config.yml, as the Zoo wrote it or as a user writes a few lines of one."""

    settings: dict[str, Any]

    @classmethod
    def read(cls, data: bytes, what: str = "The agent's config.yml") -> "ZooConfig":
        return cls(read_settings(data, what))

    @property
    def normalises(self) -> bool | None:
        """Whether observations were normalised; None if the file does not tell."""
        if self.agent_args.normalize is False:
            return False
        match self.settings.get("normalize"):
            case None:
                return None
            case dict(options):
                return bool(options.get("norm_obs", True))
            case str(options):  # The Zoo evaluates this as Python.
                return not re.search(r"^False$|norm_obs['\"]?\s*[:=]\s*False", options)
            case value:
                return bool(value)

    @property
    def normalises_only_rewards(self) -> bool:
        options = self.settings.get("normalize")
        return not self.normalises and isinstance(options, str | dict) and "norm_obs" in options

    @property
    def agent_args(self) -> AgentArgs:
        return AgentArgs.read(self.settings.get("agent_args"))

    def misspellings(self) -> list[str]:
        """A note on each key that is ignored, but looks like one that is not."""
        notes = []
        for key in map(str, self.settings.keys() - set(SETTINGS)):
            if near := difflib.get_close_matches(key.lower(), SETTINGS, n=1, cutoff=0.85):
                notes.append(
                    f"The agent's config.yml has '{key}', which is ignored. "
                    f"Did you mean '{near[0]}'?"
                )
        return sorted(notes)

    @property
    def is_complete(self) -> bool:
        """Whether the Zoo wrote it, so that what it leaves out was not used."""
        return {"policy", "n_timesteps"} <= self.settings.keys()

    @property
    def limits_time(self) -> bool:
        return any(_library_name(path) == "TimeLimit" for path, _ in self._entries("env_wrapper"))

    def wrappers(self, trust: bool) -> list[Wrapper]:
        """What lay between the environment and the normaliser, innermost first."""
        with reading("The wrappers in the agent's config.yml", "Restore the Zoo's own file."):
            found = [_wrapper(*entry, trust) for entry in self._entries("env_wrapper")]
            found += [_vec_wrapper(*entry) for entry in self._entries("vec_env_wrapper")]
        return [wrapper for wrapper in found if wrapper]

    def frame_stack(self) -> Wrapper | None:
        """What lay between the normaliser and the agent."""
        frames = self.settings.get("frame_stack")
        return _stack(frames) if frames else None

    def _entries(self, setting: str) -> list[tuple[str, dict[str, Any]]]:
        """The Zoo takes a name, a {name: arguments}, or a list of either."""
        value = self.settings.get(setting) or []
        entries = []
        for entry in value if isinstance(value, list) else [value]:
            ((name, arguments),) = ({entry: None} if isinstance(entry, str) else entry).items()
            entries.append((name, dict(arguments or {})))
        return entries


def _library_name(path: str) -> str | None:
    """Wrappers have moved between these libraries and their modules, keeping their names."""
    parts = path.split(".")
    return parts[-1] if parts[0] in _LIBRARIES else None


def _wrapper(path: str, arguments: dict[str, Any], trust: bool) -> Wrapper | None:
    name = _library_name(path)
    if name in WITHOUT_EFFECT:
        return None
    if name in _KNOWN_WRAPPERS:
        return partial(_apply, path, _KNOWN_WRAPPERS[name], arguments)
    if name == "NormalizeObservation" and not trust:
        raise BadInput(
            f"The agent's config.yml names {path}, whose statistics no checkpoint holds. Remove "
            f"that line. {GIVE_STATISTICS}."
        )
    if not trust:
        raise NeedsTrust(f"its config.yml names the wrapper {path}")
    package, dot, rest = path.partition(".")
    if package in _RENAMED_PACKAGES and not importlib.util.find_spec(package):
        package = _RENAMED_PACKAGES[package]
    fix = f"Install {package} on every node, or add its source to the campaign's `include`."
    with reading(f"The agent's wrapper {path}", fix):
        return partial(_apply, path, pkgutil.resolve_name(package + dot + rest), arguments)


def _vec_wrapper(path: str, arguments: dict[str, Any]) -> Wrapper | None:
    name = _library_name(path)
    if name in WITHOUT_EFFECT:
        return None
    if name == "VecFrameStack":
        return _stack(**arguments)
    raise BadInput(
        f"The agent's config.yml names the vec_env_wrapper {path}, which cannot be applied to a "
        "single environment. Write the agent as a Python callable that does the same."
    )


def _stack(n_stack: Any, channels_order: Any = None) -> Wrapper:
    if not isinstance(n_stack, int) or not 1 <= n_stack <= _MOST_FRAMES:
        raise BadInput(
            f"The frame_stack in the agent's config.yml must be a whole number from 1 to "
            f"{_MOST_FRAMES}. Set it to the number that the agent was trained with."
        )
    if channels_order not in (None, "first", "last"):
        raise BadInput("The channels_order in the agent's config.yml must be 'first' or 'last'.")
    return partial(FrameStack, n_stack=n_stack, channels_order=channels_order)


def _apply(
    path: str, wrapper: Callable[..., gym.Env], arguments: dict[str, Any], env: gym.Env
) -> gym.Env:
    try:
        return wrapper(env, **arguments)
    except BadInput:
        raise
    except Exception as error:
        raise BadInput(
            f"The agent's wrapper {path} cannot be applied ({describe(error)}). Check its "
            "arguments in config.yml, and use the environment that the agent was trained on."
        ) from error
