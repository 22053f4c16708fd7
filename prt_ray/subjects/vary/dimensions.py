"""From a campaign's [vary] to its domain. Whatever cannot be played is refused here."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import gymnasium as gym

from prt_ray import limits
from prt_ray.campaign.code import Code
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Categorical, Dimension, Real, Seed
from prt_ray.errors import BadInput, did_you_mean
from prt_ray.subjects.base import Subject
from prt_ray.subjects.built_in import BuiltInSubject, own_variables
from prt_ray.subjects.vary import physics, signals
from prt_ray.subjects.vary.conditions import SEED, START
from prt_ray.subjects.vary.variable import Variable


def dimensions(
    subject: Subject, campaign: Campaign, code: Code, make_env: Callable[[], gym.Env]
) -> Mapping[str, Dimension]:
    """The subject's own dimensions, and then those of [vary] in the order written."""
    table = dict(campaign.vary)
    keeps_start = table.pop(START, True)
    if not isinstance(keeps_start, bool):
        raise BadInput(f"vary.start cannot be {keeps_start!r:.80}. Give true or false.")
    if isinstance(subject, BuiltInSubject) and not subject.domain and keeps_start:
        table = {SEED: True} | table
    if not campaign.vary and not table:
        return subject.domain

    for key in table:
        if key in subject.domain:
            raise BadInput(
                f"vary.{key} has the name of one of the subject's own dimensions. Change that "
                f"one's range with domain.{key}.low and .high, or rename it in the subject."
            )
    found = dict(subject.domain) if keeps_start else {}
    with make_env() as env:
        known = variables(subject, campaign, code, env)
        table = physics.with_defaults(table, _steps(subject, env))
    for key, given in table.items():
        read = _seed(given, campaign.exec_seed) if key == SEED else known[key].read(key, given)
        if isinstance(read, Real | Categorical):
            found[key] = read
    if not found:
        raise BadInput(
            "Nothing varies, so all cases would be the same. Give a range in [vary], such as "
            "action_delay = [0, 2], or remove start = false."
        )
    return found


def variables(
    subject: Subject, campaign: Campaign, code: Code, env: gym.Env
) -> dict[str, Variable]:
    """What each key of [vary] stands for, the seed and the start aside."""
    steps = _steps(subject, env)
    return {
        key: _variable(key, given, subject, campaign, code, env, steps)
        for key, given in physics.with_defaults(campaign.vary, steps).items()
        if key not in (SEED, START)
    }


def any_seed(exec_seed: int) -> Seed:
    """The dimension that gives each case a seed of its own."""
    return Seed(nominal=exec_seed if exec_seed <= Seed.high else 0)


def _steps(subject: Subject, env: gym.Env) -> int | None:
    return subject.max_steps or (env.spec and env.spec.max_episode_steps) or None


def _seed(given: Any, exec_seed: int) -> Seed | None:
    if given is True:
        return any_seed(exec_seed)
    read = None if given is False else Variable(None, (0, 2**32 - 1), True).read(SEED, given)
    return Seed(read.low, read.high) if isinstance(read, Real) else None


def _variable(
    key: str,
    given: Any,
    subject: Subject,
    campaign: Campaign,
    code: Code,
    env: gym.Env,
    steps: int | None,
) -> Variable:
    own = own_variables(subject)
    table, _, name = key.partition(".")
    if key in own:
        return own[key]
    if key in signals.VARIABLES:
        return signals.variable(key, env, steps or limits.STEPS)
    if table in physics.KEYS:
        return physics.variable(key, env, steps or limits.STEPS)
    if table == "env_args" and name:
        if name == "max_episode_steps":
            raise BadInput("The episode's length cannot vary. Set max_steps.")
        known = (env.spec.kwargs if env.spec else {}) | campaign.env_args
        makers = [type(subject).make_env, *(kind.__init__ for kind in type(env.unwrapped).__mro__)]  # type: ignore[misc]
        return _argument(name, given, known, makers)
    if table == "wrappers" and "." in name:
        wanted, _, argument = name.partition(".")
        wrappers = {wrapper.class_name: wrapper for wrapper in campaign.wrappers}
        if wanted not in wrappers:
            hint = did_you_mean(wanted, wrappers) if wrappers else "Add it to 'wrappers'."
            raise BadInput(f"vary.{key} names a wrapper that the campaign does not have. {hint}")
        wrapper = wrappers[wanted]
        return _argument(argument, given, wrapper.args, [code.resolve(wrapper.reference)])
    keys = [SEED, START, *signals.VARIABLES, *physics.KEYS, *own, "env_args.NAME"]
    hint = did_you_mean(key, [*keys, "wrappers.NAME.ARGUMENT"])
    if key in Campaign.known():
        hint = f"Move '{key}' above the line [vary]."
    raise BadInput(f"Unknown key '{key}' in [vary]. {hint}")


def _argument(name: str, given: Any, known: dict[str, Any], makers: Iterable[Any]) -> Variable:
    """An argument's nominal value is the one that it would have if it did not vary."""
    default = known[name] if name in known else _default(name, makers)
    ends = given if isinstance(given, list) else [given]
    is_number = isinstance(default, int | float) and not isinstance(default, bool)
    is_whole = not isinstance(default, float) and all(type(end) is int for end in ends)
    is_range = all(type(end) in (int, float) for end in ends)
    nominal = default if is_number or (isinstance(default, str | bool) and not is_range) else None
    return Variable(nominal, is_whole=is_whole, takes_choices=True)


def _default(name: str, makers: Iterable[Any]) -> Any:
    for maker in makers:
        try:
            parameter = inspect.signature(maker).parameters.get(name)
        except (TypeError, ValueError):
            continue
        if parameter and parameter.default is not parameter.empty:
            # `gravity: float = 10` is a real number, though its default is written as a whole one.
            is_real = parameter.annotation in (float, "float") and type(parameter.default) is int
            return float(parameter.default) if is_real else parameter.default
    return None
