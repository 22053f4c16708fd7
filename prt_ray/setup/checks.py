"""What is tried in the subject's environment before a campaign starts."""

from dataclasses import replace
from typing import Any

import gymnasium as gym

from prt_ray import subjects
from prt_ray.errors import BadInput
from prt_ray.setup.base import Setup
from prt_ray.subjects import oracle_check, simulators, starts
from prt_ray.subjects.built_in import BuiltInSubject
from prt_ray.subjects.vary.conditions import SEED, Conditions
from prt_ray.subjects.vary.disturb import disturb


def checked(setup: Setup) -> Setup:
    """`setup` with its oracle settled. Raises BadInput if its cases could not be played or fail."""
    nominal = setup.nominal
    with _make_env(setup, nominal) as env:
        settled = oracle_check.settle(setup.subject, setup.campaign, env)
        notes = [*setup.notes, *settled.notes, *_horizon_notes(setup, env)]
        disturb(env, setup.campaign, lambda: nominal)  # refuses what it cannot wrap
        for key, dimension in setup.domain.dimensions.items():
            if key.startswith(("env_args.", "wrappers.")) and key in nominal.varied:
                for value in dimension.extremes:
                    _try_argument(setup, nominal, key, value, env)
        about_box = _about_box(setup, env)
    if setup.campaign.behave_as and not setup.campaign.fail_when:
        return replace(setup, about_box=about_box)  # 0.1.0 had no fail_when to fill in
    return replace(
        setup.changed(fail_when=settled.fail_when),
        notes=tuple(notes),
        oracle=settled.sentence,
        fails_by_termination=settled.by_termination,
        about_box=about_box,
    )


def _about_box(setup: Setup, env: gym.Env) -> str | None:
    """This spoils `env`."""
    subject, campaign = setup.subject, setup.campaign
    if not isinstance(subject, BuiltInSubject):
        return None
    if not subject.domain and simulators.simulation(env) and SEED in setup.domain.names:
        return "Each case is a seed of the environment's own reset."
    said = [starts.about_box(subject, env, setup.domain.dimensions)]
    if subject.seed_decides and SEED not in (*setup.domain.names, *campaign.vary):
        said.append(
            f"All cases have the seed {campaign.exec_seed}, which decides {subject.seed_decides}. "
            "To give each its own, add --set vary.seed=true."
        )
    return " ".join(filter(None, said)) or None


def _make_env(setup: Setup, conditions: Conditions) -> gym.Env:
    env = setup.make_env(setup.subject, **conditions.under("env_args"))
    return subjects.wrap(env, setup.campaign, setup.code, conditions.wrapper_args)


def _try_argument(setup: Setup, nominal: Conditions, key: str, value: Any, usual: gym.Env) -> None:
    try:
        with _make_env(setup, replace(nominal, varied=nominal.varied | {key: value})) as env:
            forms = [_form(each) for each in (env, usual)]
    except BadInput as error:
        raise BadInput(f"vary.{key} cannot be {value!r}. Narrow its range. {error}") from None
    if forms[0] != forms[1]:
        raise BadInput(
            f"vary.{key} changes the form of the observations or actions, and one agent cannot "
            "play both. Remove it from [vary]."
        )


def _form(env: gym.Env) -> list[Any]:
    return [(type(space), space.shape) for space in (env.observation_space, env.action_space)]


def _horizon_notes(setup: Setup, env: gym.Env) -> list[str]:
    wanted, given = setup.subject.max_steps, setup.campaign.env_args.get("max_episode_steps")
    own = env.spec and env.spec.max_episode_steps
    if wanted and own and own < wanted and given != -1:
        return [
            f"max_steps is {wanted:,}, but the subject's make_env or a wrapper cuts episodes off "
            f"after {own:,} steps."
        ]
    if setup.campaign.max_steps and given not in (None, wanted):
        return [f"max_steps ({wanted:,}) is used, and not env_args.max_episode_steps ({given})."]
    return []
