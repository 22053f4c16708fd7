"""From the id that a user or an agent's files give to one that Gymnasium can make."""

import importlib
import logging
import runpy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import metadata

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, parse_env_id
from packaging.requirements import InvalidRequirement, Requirement

log = logging.getLogger(__name__)

_TRAINERS = {"prt-ray", "stable-baselines3", "sb3-contrib", "rl-zoo3", "sbx-rl", "skrl", "tianshou"}
"""They need Gymnasium and take seconds to import, but bring no environments of their own."""


def with_module(env_id: str) -> str:
    """`env_id`, as `module:ID` if an installed package registers it. Workers then import that."""
    if ":" in env_id:
        return env_id
    if env_id in gym.registry and _is_gymnasiums(env_id):
        return env_id
    for module in _installed_extensions():
        before = set(gym.registry)
        try:
            with warnings.catch_warnings(action="ignore"):
                importlib.import_module(module)
        except Exception as error:
            log.info("%s may register %s, but importing it raised %r", module, env_id, error)
            continue
        if spec := gym.registry.get(env_id):
            maker = getattr(spec.entry_point, "__module__", str(spec.entry_point))
            if env_id not in before or maker.replace(":", ".").partition(".")[0] == module:
                return f"{module}:{env_id}"
    return env_id


def is_gymnasiums(env_id: str | None) -> bool:
    """Whether no one else's code makes the environment. A [robot] has no id, and counts."""
    return env_id is None or (env_id in gym.registry and _is_gymnasiums(env_id))


def registered_here(env_id: str) -> EnvSpec | None:
    """The registration of `env_id`, unless a new process gets the same by importing Gymnasium."""
    spec, stock = gym.registry.get(env_id), _stock_registry().get(env_id)
    # Only a retired version has a function there, and each import makes that anew.
    is_retired = spec and stock and callable(stock.entry_point) and _is_gymnasiums(env_id)
    return None if is_retired or repr(spec) == repr(stock) else spec


@contextmanager
def keeping_registrations() -> Iterator[None]:
    """Puts back each registration that is replaced meanwhile. New ones stay."""
    own = dict(gym.registry)
    try:
        yield
    finally:
        gym.registry.update(own)


@cache
def _stock_registry() -> dict[str, EnvSpec]:
    """Gymnasium's own registrations, which it keeps nowhere apart from other people's."""
    present = dict(gym.registry)
    gym.registry.clear()
    try:
        runpy.run_path(gym.envs.__file__, run_name=f"{gym.envs.__name__}.stock")
        return dict(gym.registry)
    finally:
        gym.registry.clear()
        gym.registry.update(present)


def family(env_id: str) -> str:
    """`Hopper` for `Hopper-v5`."""
    name = env_id.rpartition(":")[2]
    stem, _, version = name.rpartition("-v")
    return stem if version.isdigit() else name


def successor(env_id: str) -> str:
    """`env_id`, or the next version that Gymnasium still has if it has retired that one."""
    if not env_id.rpartition("-v")[2].isdigit() or ":" in env_id:
        return env_id
    versions = [
        spec
        for spec in gym.registry.values()
        if family(spec.id) == family(env_id)
        and _is_gymnasiums(spec.id)
        and isinstance(spec.entry_point, str)  # a retired version's is a function that refuses
        and (spec.version or 0) >= (parse_env_id(env_id)[2] or 0)
    ]
    return min(versions, key=lambda spec: spec.version or 0).id if versions else env_id


def _is_gymnasiums(env_id: str) -> bool:
    maker = gym.registry[env_id].entry_point
    return getattr(maker, "__module__", str(maker)).startswith("gymnasium.")


def _installed_extensions() -> Iterator[str]:
    """The packages that require Gymnasium, by the names that import them."""
    names = {
        found.name
        for found in metadata.distributions()
        if str(found.name).lower().replace("_", "-") not in _TRAINERS
        and any(map(_is_gymnasium, found.requires or []))
    }
    if names:
        for module, owners in sorted(metadata.packages_distributions().items()):
            is_library = module.isidentifier() and module not in ("tests", "docs", "scripts")
            if is_library and not module.startswith("_") and names & set(owners):
                yield module


def _is_gymnasium(requirement: str) -> bool:
    if not requirement.lower().startswith("gymnasium"):
        return False
    try:
        parsed = Requirement(requirement)
    except InvalidRequirement:
        return False
    return not parsed.marker or parsed.marker.evaluate({"extra": ""})
