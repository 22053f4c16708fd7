"""How a built-in subject's starts compare with those of the environment's own reset."""

import copy
import logging
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from prt_ray.domain import Dimension, Real, with_unit
from prt_ray.subjects.built_in import BuiltInSubject, MakeEnv
from prt_ray.text import count

log = logging.getLogger(__name__)

STARTS_COMPARED, STEPS_COMPARED = 2, 10
ROUNDING = 1e-5
"""A case stands for a start only up to rounding, which a few steps do not grow beyond this."""
SLACK = 0.05
"""A box that passes the environment's range by less than this share of it counts as the same."""


def keeps_own_reset(subject: BuiltInSubject, make_env: MakeEnv) -> bool:
    """Whether the subject, given a start that the environment drew, plays the same episode."""
    try:
        return all(_is_same_episode(subject, make_env, seed) for seed in range(STARTS_COMPARED))
    except Exception as error:
        log.info("Comparing the two resets raised %r", error, exc_info=True)
        return False


def _is_same_episode(subject: BuiltInSubject, make_env: MakeEnv, seed: int) -> bool:
    with make_env() as env:
        if not (drawn := subject.drawn_case(env, seed)):
            return True
        theirs = _first_steps(env, drawn[0])
        case = dict(zip(subject.domain, drawn[1], strict=True))
    with make_env() as env:
        # With another seed, so that whatever still follows the discarded draws shows.
        ours = _first_steps(env, subject.reset(env, case, seed + STARTS_COMPARED))
    return ours.shape == theirs.shape and np.allclose(ours, theirs, ROUNDING, ROUNDING)


def _first_steps(env: gym.Env, first: Any) -> np.ndarray:
    """All that an agent would be told, in one row."""
    env.unwrapped.np_random = np.random.default_rng(0)
    return random_steps(env, first, STEPS_COMPARED)


def random_steps(env: gym.Env, first: Any, steps: int, stops: bool = True) -> np.ndarray:
    """The observations, rewards and endings under one fixed series of actions, in one row.

    Without `stops`, it goes on beyond the episode's end.
    """
    actions = copy.deepcopy(env.action_space)
    actions.seed(0)
    told = [numbers(first)]
    for _ in range(steps):
        observation, reward, terminated, truncated, _ = env.step(actions.sample())
        told.append(numbers([observation, reward, terminated]))
        if stops and (terminated or truncated):
            break
    return np.concatenate(told)


def numbers(value: Any) -> np.ndarray:
    """A flat copy of the numbers in an observation, however they are nested."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return np.concatenate([np.empty(0), *map(numbers, value)])
    if isinstance(value, str):
        value = list(value.encode())
    return np.array(value, float).ravel()


def about_box(
    subject: BuiltInSubject, env: gym.Env, dimensions: Mapping[str, Dimension]
) -> str | None:
    """A sentence on how far `dimensions` reach, beside the environment's own starts."""
    box = {n: d for n, d in dimensions.items() if n in subject.domain and isinstance(d, Real)}
    if not (box and (own := subject.own_range(env))):
        return None
    low, high = np.array([d.box or (d.low, d.high) for d in box.values()]).T
    own_low, own_high = own
    slack, name = SLACK * (own_high - own_low), subject.env_id
    beyond = np.maximum(own_low - low, high - own_high)
    short = np.maximum(low - own_low, own_high - high)

    def example(excess: np.ndarray) -> str:
        i = int(np.argmax(excess / np.maximum(high - low, own_high - own_low)))
        key, unit = list(box)[i], list(box.values())[i].unit
        ours = with_unit(f"{_rounded(low[i], 3)} to {_rounded(high[i], 3)}", unit)
        ends = dict.fromkeys(_rounded(end[i], 2) for end in own)
        share = f"{(excess > slack).sum()} of {count(len(box), 'dimension')}"
        return f"in {share}, most in {key}: {ours} against {' to '.join(ends)}"

    if (beyond > slack).any():
        return (
            f"The box is wider than {name}'s own reset {example(beyond)}. So a failure may lie "
            f"where the environment never starts. For its own starts, add --env {name} "
            "--set subject=gymnasium."
        )
    if (short > slack).any():
        return f"The box is narrower than {name}'s own reset {example(short)}."
    return f"The box has the range of {name}'s own reset."


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"
