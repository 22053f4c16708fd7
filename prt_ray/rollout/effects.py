"""Trial episodes that show whether each key of [vary] acts, and whether the seed does."""

import copy
import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from prt_ray.domain import MOMENT, Categorical, Dimension, Real, Seed, event_of, with_unit
from prt_ray.rollout.case_env import CaseEnv
from prt_ray.rollout.deadline import Overdue, deadline
from prt_ray.rollout.loaded import LoadedSetup
from prt_ray.subjects.built_in import BuiltInSubject
from prt_ray.subjects.env_ids import is_gymnasiums
from prt_ray.subjects.starts import numbers
from prt_ray.subjects.vary.conditions import SEED, Conditions
from prt_ray.subjects.vary.variable import Variable
from prt_ray.text import count

log = logging.getLogger(__name__)

LENGTHS = (4, 40, 1000)
"""Most settings show at once, so longer episodes are played only while none has differed."""
MOST_CHOICES = 8
NUDGE, NUDGED_STEPS = 1e-9, 4
NEARLY = 1e-3
"""A nudge that changes an observation by this much has switched something on."""
ROUNDED_TRIALS, BEYOND_ROUNDING = 8, 10
"""It must also do this many times more than rounding errors did, in any of these trials."""


class Trace(NamedTuple):
    observations: np.ndarray
    """As the agent saw them, in one row."""
    rewards: list[float]
    actions: list[Any]

    def is_same_as(self, other: "Trace") -> bool:
        is_seen_alike = np.array_equal(self.observations, other.observations, equal_nan=True)
        return is_seen_alike and self.rewards == other.rewards

    def gap_to(self, other: "Trace") -> float:
        """The largest difference in an observation, as a share of its size if that is over 1."""
        if self.observations.shape != other.observations.shape:
            return np.inf
        own, theirs = np.nan_to_num([self.observations, other.observations])
        return float((abs(own - theirs) / (1 + abs(theirs))).max())


def effect_notes(loaded: LoadedSetup, cases: list[list[float]]) -> list[str]:
    """What the user should know of the campaign's settings, from trials that start at `cases`."""
    setup, trials = loaded.setup, _Trials(loaded, cases)
    keys = [*setup.variables, *([SEED] if SEED in loaded.campaign.vary else [])]
    checks = [
        *map(trials.too_late, setup.variables),
        *map(trials.without_effect, keys),
        *map(trials.jump, setup.variables),
    ]
    notes: list[str] = []
    for check in [*checks, trials.shared_seed()]:
        try:
            notes += check
        except (Overdue, Exception) as error:
            log.info("A trial raised %r, which the cases will report.", error, exc_info=True)
            trials.close()
    trials.close()
    return notes


class _Trials:
    def __init__(self, loaded: LoadedSetup, cases: list[list[float]]) -> None:
        self._loaded, self._cases, self._env = loaded, cases, CaseEnv(loaded)
        self._variables, self._dimensions = loaded.setup.variables, loaded.setup.domain.dimensions
        self._late: set[str] = set()
        """The events, such as push, that can come after an episode has ended."""

    def close(self) -> None:
        self._env.close()

    def too_late(self, key: str) -> Iterator[str]:
        """A note if `key` says when something happens, and episodes end before its last value."""
        if self._variables[key].unit != MOMENT or self._is_part_of_nothing(key):
            return
        latest = max(self._values(key) or [self._loaded.nominal.varied[key]])
        longest = 0
        for case in self._cases:
            conditions = self._loaded.setup.conditions(case).changed({key: latest})
            longest = max(longest, len(self._trace(self._env, conditions, latest + 1).actions))
            if longest > latest:
                return
        self._late.add(event := event_of(key))
        yield (
            f"Trial episodes ended after at most {count(longest, 'step')}, but vary.{key} goes up "
            f"to {latest:,}. A case whose {event} would come later is played without one. Give "
            f"vary.{key} a range that ends sooner."
        )

    def without_effect(self, key: str) -> Iterator[str]:
        """A note if values from across the range of `key`, or half of it, give one episode."""
        dimension, values = self._dimensions.get(key), self._values(key)
        if len(values) < 2 or self._is_part_of_nothing(key) or event_of(key) in self._late:
            return
        middle = len(values) // 2
        has_halves = isinstance(dimension, Real) and not isinstance(dimension, Seed) and middle > 1
        # Each half from the middle outwards, since an end is the likeliest to break an episode.
        parts = [values[middle::-1], values[middle:]] if has_halves else [values]
        flat = [part for part in parts if not self._acts([{key: value} for value in part])]
        if len(flat) == len(parts):
            tried = "values across its range" if dimension else f"{values[0]} and {values[1]}"
            yield f"vary.{key} seems to have no effect: {tried} gave the same episodes. {_fix(key)}"
        elif flat:
            span = with_unit(f"{min(flat[0]):g} to {max(flat[0]):g}", self._variables[key].unit)
            yield (
                f"vary.{key} seems to have no effect from {span}: those values gave the same "
                "episodes. Check whether the environment clips it, and narrow its range."
            )

    def jump(self, key: str) -> Iterator[str]:
        """A note if a value next to the nominal one of `key` changes the first steps."""
        variable, nominal = self._variables[key], self._loaded.nominal
        if not _is_real(variable) or isinstance(self._dimensions.get(key), Categorical):
            return
        known = {name for name, other in self._variables.items() if other.nominal is not None}
        start = nominal.changed({n: 0 for n, v in self._variables.items() if v.unit == MOMENT})
        nudged = variable.nominal + NUDGE * max(abs(variable.nominal), 1)
        # Each in an environment of its own, since the keys decide which wrappers that has.
        with closing(CaseEnv(self._loaded)) as env:
            usual = self._trace(env, start.without(known), NUDGED_STEPS)
        with closing(CaseEnv(self._loaded)) as env:
            conditions = start.without(known - {key}).changed({key: nudged})
            near = self._trace(env, conditions, len(usual.actions), usual.actions)
        gap = usual.gap_to(near)
        if gap > NEARLY and gap > BEYOND_ROUNDING * self._touchiness(start.without(known), usual):
            yield (
                f"vary.{key} does more than it says: a value next to its nominal one, "
                f"{variable.nominal:g}, already changes the first steps. Failures may come from "
                "that jump, and not from the size of the change. Check how the environment uses it."
            )

    def _touchiness(self, conditions: Conditions, usual: Trace) -> float:
        """The gap that rounding errors in the actions make, which a rough solver inflates."""
        if np.asarray(usual.actions).dtype.kind != "f":
            return 0.0
        random, gaps = np.random.default_rng(0), []
        with closing(CaseEnv(self._loaded)) as env:
            for _ in range(ROUNDED_TRIALS):
                actions = [_rounded_otherwise(action, random) for action in usual.actions]
                gaps.append(usual.gap_to(self._trace(env, conditions, len(actions), actions)))
        return max(gaps)

    def shared_seed(self) -> Iterator[str]:
        """A note if all cases have one seed, and another would give other episodes."""
        loaded, campaign = self._loaded, self._loaded.campaign
        if SEED in (*self._dimensions, *campaign.vary):
            return
        subject = loaded.subject
        if isinstance(subject, BuiltInSubject) and subject.seed_decides:
            return  # The sentence on its box says so.
        has_own_code = (
            loaded.setup.is_custom or campaign.wrappers or not is_gymnasiums(subject.env_id)
        )
        if not (has_own_code or campaign.vary):
            return
        seeds = [{SEED: campaign.exec_seed}, {SEED: campaign.exec_seed + 1}]
        if self._acts(seeds, LENGTHS[-1:] if has_own_code else LENGTHS[:1], self._cases[:1]):
            yield (
                f"All cases have the same seed, {campaign.exec_seed}, and another seed gives other "
                "episodes. So the results hold for one draw of the noise. To give each new case "
                "its own, add --set vary.seed=true."
            )

    def _is_part_of_nothing(self, key: str) -> bool:
        """Whether `key` describes an event that is held at zero, as in a control arm."""
        event = event_of(key)
        return event != key and event in self._variables and len(self._values(event)) < 2

    def _values(self, key: str) -> list[Any]:
        """Values across the range of `key`, in order. For a fixed one, it and the nominal one."""
        if dimension := self._dimensions.get(key):
            return _across(dimension)
        variable, nominal = self._variables.get(key), self._loaded.nominal
        if not variable or variable.nominal is None:
            return []
        return list(dict.fromkeys([(nominal.own | nominal.varied)[key], variable.nominal]))

    def _acts(
        self,
        changes: list[dict[str, Any]],
        lengths: Sequence[int] = LENGTHS,
        cases: list[list[float]] | None = None,
    ) -> bool:
        """Whether `changes` give different episodes, from any of the trial cases."""
        for steps in lengths:
            for case in cases or self._cases:
                base = self._early(self._loaded.setup.conditions(case), changes[0])
                first = self._trace(self._env, base.changed(changes[0]), steps)
                for change in changes[1:]:
                    if not first.is_same_as(self._trace(self._env, base.changed(change), steps)):
                        return True
        return False

    def _early(self, conditions: Conditions, tried: dict[str, Any]) -> Conditions:
        """With whatever happens at some step brought forward, unless that step is what is tried."""
        moments = [name for name, variable in self._variables.items() if variable.unit == MOMENT]
        earliest = {
            name: int(dimension.low)
            for name in moments
            if name not in tried and isinstance(dimension := self._dimensions.get(name), Real)
        }
        return conditions.changed(earliest)

    def _trace(
        self, env: CaseEnv, conditions: Conditions, steps: int, actions: Sequence[Any] = ()
    ) -> Trace:
        """The start of an episode, under `actions` if there are any, and else the agent's own."""
        with deadline(self._loaded.campaign.case_timeout):
            policy, is_over = self._loaded.agent.policy(), False
            observation = env.start(conditions, self._loaded.max_steps)
            seen, rewards, taken = [numbers(observation)], [], list[Any]()
            while not is_over and len(taken) < steps:
                action = actions[len(taken)] if actions else policy(observation)
                taken.append(copy.deepcopy(action))
                observation, reward, terminated, truncated, _ = env.env.step(action)
                seen.append(numbers([observation, terminated]))
                rewards.append(float(reward))
                is_over = terminated or truncated
        return Trace(np.concatenate(seen), rewards, taken)


def _across(dimension: Dimension) -> list[Any]:
    if isinstance(dimension, Categorical):
        return list(dimension.choices[:MOST_CHOICES])
    values = dimension.from_unit(np.linspace(0, 1, 3 if isinstance(dimension, Seed) else 5))
    return list(dict.fromkeys(map(dimension.decode, values.tolist())))


def _rounded_otherwise(action: Any, random: np.random.Generator) -> np.ndarray:
    """`action` moved towards zero by a few of a float32's last bits."""
    action = np.asarray(action)
    return (action * (1 - 1e-6 * random.random(action.shape))).astype(action.dtype)


def _is_real(variable: Variable) -> bool:
    return type(variable.nominal) in (int, float) and not variable.is_whole


def _fix(key: str) -> str:
    if key == SEED:
        return (
            "The case sets the whole start, so a seed matters only with noise. To start from the "
            "environment's own reset, use --set subject=gymnasium."
        )
    if key.startswith(("env_args.", "wrappers.")):
        return "Check that it is used, and whether it needs another argument to switch it on."
    return "So these results say nothing about it. Check that it applies to this model and task."
