"""Live Python objects as files, so that they travel to workers and stay with the run."""

import hashlib
import inspect
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

from prt_ray.api.terms import warn
from prt_ray.campaign.code import PICKLE
from prt_ray.campaign.collector import is_own_module
from prt_ray.errors import BadInput, describe
from prt_ray.subjects import env_ids
from prt_ray.subjects.base import Subject

_KINDS = {
    "subject": "a campaign file, a subject's name or a prt_ray.Subject, and settings as keywords",
    "agent": "a path, a Stable-Baselines3 model, or a function from observation to action",
    "generator": "a generator's name, or a class that derives from prt_ray.Generator",
}


class Objects:
    """Turns what a caller gave into a setting, and keeps the pickles that the settings name."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}

    def reference(self, role: str, given: Any) -> str | None:
        """The setting for a subject, an agent or a generator. A path or a name stays as it is."""
        if given is None or isinstance(given, str | os.PathLike):
            return None if given is None else os.fsdecode(given)
        if not (callable(given) or isinstance(given, Subject)):
            raise BadInput(f"The {role} cannot be a {type(given).__name__}. Give {_KINDS[role]}.")
        data = self.files[f"{role}.pkl"] = _pickled(given)
        if role == "agent" and b"VecNormalize" in data and b"normalize_obs" not in data:
            warn(
                "The agent is a function that holds a VecNormalize, but never calls its "
                "`normalize_obs`. Give the model itself as `agent`, and its normaliser is applied."
            )
        return f"{PICKLE}:{role}"

    def env(self, given: Any) -> str:
        """The setting for an id, or for a function or a class that makes the environment."""
        if isinstance(given, str):
            if not (spec := _sendable(given)):
                return given
        elif callable(given):
            name = re.sub(r"\W|_*<lambda>", "", getattr(given, "__name__", "")) or "env"
            maker: Any = given if isinstance(given, type) else _entry_point(given)
            spec = EnvSpec(name, maker)
        else:
            raise BadInput(
                f"`env` cannot be a {type(given).__name__}, since each episode needs an "
                "environment of its own. Give an id, or a function that makes one, such as "
                '`env=lambda: gym.make("Hopper-v5")`.'
            )
        self.files["env.pkl"] = _pickled(spec)
        return f"{PICKLE}:{spec.id}"


# What goes into a pickle is a local function, which is stored whole. A stored run would otherwise
# depend on the names in this file.


def _entry_point(function: Callable[..., Any]) -> Any:
    """Calls the user's function, and asks for pictures even if it takes no `render_mode`."""
    taken = inspect.signature(function).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values())
    takes_mode = takes_any or "render_mode" in taken

    def make(render_mode: str | None = None, **args: Any) -> Any:
        if render_mode and takes_mode:
            return function(render_mode=render_mode, **args)
        env = function(**args)
        if render_mode and isinstance(env, gym.Env):
            env.unwrapped.render_mode = render_mode
        return env

    return make


class _WithRegistrations(NamedTuple):
    """Loads as `thing`, and registers the environments that its code makes."""

    thing: Any
    specs: list[EnvSpec]

    def __reduce__(self) -> tuple[Any, ...]:
        def load(thing: Any, specs: list[EnvSpec]) -> Any:
            gym.registry.update({spec.id: spec for spec in specs})
            return thing

        return load, (self.thing, self.specs)


def _sendable(env_id: str) -> EnvSpec | None:
    """The registration of `env_id`, if other processes lack it, in a form that they can load."""
    if not (spec := env_ids.registered_here(env_id)):
        return None
    maker: Any = spec.entry_point
    if isinstance(maker, str):
        module = maker.partition(":")[0]
        # If it cannot be loaded, making the environment reports that, as for any other id.
        with suppress(Exception):
            loaded = load_env_creator(maker)
            if module == "__main__" or is_own_module(sys.modules[module]):
                maker = loaded
    return replace(spec, entry_point=maker, vector_entry_point=None)


def _pickled(thing: Any) -> bytes:
    """`thing` with the caller's own code, and with the registrations whose ids that code holds."""
    try:
        with own_code_inside() as class_ids:
            data = cloudpickle.dumps(thing)
            others = gym.registry.keys() - {thing.id if isinstance(thing, EnvSpec) else None}
            mentioned = sorted(env_id for env_id in others if env_id.encode() in data)
            if specs := list(filter(None, map(_sendable, mentioned))):
                data = cloudpickle.dumps(_WithRegistrations(thing, specs))
            return _with_steady_ids(data, list(class_ids))
    except Exception as error:
        raise BadInput(
            f"{thing!r:.80} cannot be sent to workers: {describe(error)}. "
            "Put it in a file, and name it as 'file.py:Name'."
        ) from None


def _with_steady_ids(data: bytes, class_ids: list[str]) -> bytes:
    """`data` with ids that follow its content in place of random ones, for `diff` to compare."""

    def renamed(salt: bytes) -> bytes:
        result = data
        for number, old in enumerate(class_ids):
            new = hashlib.sha256(salt + bytes(number)).hexdigest()[: len(old)]
            result = result.replace(old.encode(), new.encode())
        return result

    return renamed(hashlib.sha256(renamed(b"")).digest())


@contextmanager
def own_code_inside() -> Iterator[Iterable[str]]:
    """Makes cloudpickle store the caller's own modules whole, since workers cannot import them.

    It gives the ids of the classes that are stored meanwhile.
    """
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if name not in registered and is_own_module(module)
    ]
    try:
        for module in own:
            with suppress(ValueError):  # imported under another name than its own
                cloudpickle.register_pickle_by_value(module)
        with _classes_untracked() as class_ids:
            yield class_ids
    finally:
        for name in cloudpickle.list_registry_pickle_by_value() - registered:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])


@contextmanager
def _classes_untracked() -> Iterator[Iterable[str]]:
    """Makes a stored class load as a copy, in this process too.

    cloudpickle would otherwise write the stored methods into the caller's own class. Those have a
    frozen copy of their globals, so the next launch would miss a variable that had been changed.
    """
    inner = cloudpickle.cloudpickle
    trackers = inner._DYNAMIC_CLASS_TRACKER_BY_CLASS, inner._DYNAMIC_CLASS_TRACKER_BY_ID
    before = [dict(tracker) for tracker in trackers]
    for tracker in trackers:
        tracker.clear()
    try:
        yield inner._DYNAMIC_CLASS_TRACKER_BY_ID
    finally:
        for tracker, entries in zip(trackers, before, strict=True):
            tracker.clear()
            tracker.update(entries)
