"""What a new launch adds to its domain unasked. A stored run keeps the domain that it has."""

import logging
import warnings
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from prt_ray import subjects
from prt_ray.domain import Dimension, Domain, Real, Seed
from prt_ray.setup.base import Setup
from prt_ray.subjects import env_ids, simulators
from prt_ray.subjects.built_in import BuiltInSubject
from prt_ray.subjects.starts import random_steps
from prt_ray.subjects.vary.conditions import SEED, Conditions
from prt_ray.subjects.vary.dimensions import any_seed

log = logging.getLogger(__name__)

STEPS_TO_SHOW_NOISE = (30, 1000)
"""The longer trial goes on after random actions have ended the episode, since noise may be late."""


def with_defaults(setup: Setup, dimensions: Mapping[str, Dimension]) -> Setup:
    """`dimensions` are those of `setup`, before the campaign's [domain] and `widen` apply."""
    campaign, found, notes = setup.campaign, dict(dimensions), []
    if campaign.seeks_nearest:
        for key in setup.variables.keys() & found.keys():
            found[key], note = _measured_from(key, found[key], setup)
            notes += [note] if note else []
    if _needs_seeds(setup):
        found[SEED] = any_seed(campaign.exec_seed)
        notes.append(
            "These episodes hold noise, so each case has a seed of its own. To give all cases "
            "one draw of it, add --set vary.seed=false."
        )
    if not notes:
        return setup
    return replace(setup, domain=campaign.adjusted(Domain(found))).noting(*sorted(notes))


def _measured_from(key: str, dimension: Dimension, setup: Setup) -> tuple[Dimension, str | None]:
    """The dimension with the nominal value that `nearest` should have, and a note if in doubt."""
    own = setup.campaign.domain.get(key)
    is_argument = key.startswith(("env_args.", "wrappers."))
    if not (is_argument and isinstance(dimension, Real)) or (own and own.nominal is not None):
        return dimension, None
    default = setup.variables[key].nominal
    if default is not None and default == dimension.nominal and dimension.low != 0:
        return dimension, None
    # A range from zero is the strength of something. Widening from its top would only weaken it.
    if dimension.low == 0 and dimension.nominal in (None, dimension.high):
        dimension = replace(dimension, nominal=dimension.low)
    (nominal,) = Domain({key: dimension}).nominal
    if nominal == default == 0:
        return dimension, None
    return dimension, (
        f"Distances and widening start from the nominal value of {key}, which is taken as "
        f"{nominal:g}. If another value is the undisturbed one, add "
        f"--set domain.{key}.nominal=VALUE."
    )


def _needs_seeds(setup: Setup) -> bool:
    campaign = setup.campaign
    has_seed = any(isinstance(d, Seed) or n == SEED for n, d in setup.domain.dimensions.items())
    if has_seed or SEED in campaign.vary:
        return False
    for key, variable in setup.variables.items():
        if variable.is_drawn and np.any(campaign.vary[key]):
            return True
    subject = setup.subject
    # A user's subject may pin its seed on purpose, so a worker only notes that the seed matters.
    if not isinstance(subject, BuiltInSubject) or subject.seed_decides:
        return False
    is_stock = env_ids.is_gymnasiums(subject.env_id) and not campaign.wrappers
    return not is_stock and _follows_seed(setup)


def _follows_seed(setup: Setup) -> bool:
    """Whether one case, under the same actions, gives another episode with another seed."""
    # Off the nominal case, where a noise whose strength varies may be zero.
    case = setup.domain.from_unit(np.full(len(setup.domain), 0.75))
    conditions = setup.conditions(case.tolist())
    try:
        with warnings.catch_warnings(action="ignore"):  # of steps beyond the episode's end
            for steps in STEPS_TO_SHOW_NOISE:
                one, other = (_trial(setup, replace(conditions, seed=s), steps) for s in (0, 1))
                if one.draws or not np.array_equal(one.steps, other.steps, equal_nan=True):
                    return True
    except Exception as error:
        log.info("Trying two seeds raised %r, so a worker's trial must tell.", error, exc_info=True)
    return False


class _Trial(NamedTuple):
    steps: np.ndarray
    draws: bool
    """Whether the steps drew random numbers, as they do for a gust that is too rare to show."""


def _trial(setup: Setup, conditions: Conditions, most_steps: int) -> _Trial:
    class FromCase(gym.Wrapper):
        def reset(self, **_: Any) -> tuple[Any, dict[str, Any]]:
            return setup.subject.reset(self.env, conditions.own, conditions.seed), {}

    inner = FromCase(setup.make_env(setup.subject, **conditions.under("env_args")))
    with closing(subjects.wrap(inner, setup.campaign, setup.code, conditions.wrapper_args)) as env:
        simulators.silence()
        first, _ = env.reset(seed=conditions.seed)
        before = env.unwrapped.np_random.bit_generator.state
        length = min(most_steps, setup.subject.max_steps or most_steps)
        steps = random_steps(env, first, length, stops=most_steps == STEPS_TO_SHOW_NOISE[0])
        return _Trial(steps, env.unwrapped.np_random.bit_generator.state != before)
