"""Finding rules by playing cases.

A run's own cases seldom show where a rule's bounds lie, so each rule is refined on cases near them.
It is then tested on uniform cases that played no part in choosing it.
"""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from prt_ray.analysis.sample import Sample
from prt_ray.records import FAIL, PASS
from prt_ray.store.rate import RISK
from prt_ray.triaging.episodes import Episodes
from prt_ray.triaging.rules import clearing
from prt_ray.triaging.rules.box import Box, in_order
from prt_ray.triaging.rules.fitting import likeliest_box
from prt_ray.triaging.rules.survey import Rule, SafeBox, Survey, Tested

MOST_RULES = 3
FEWEST_CASES, MOST_CASES = 20, 200
"""In one test. The other batches are sized by it."""
TESTS_PER_SEARCH = 12
"""The budget holds this many tests' worth of episodes, which is enough for two rules."""
ROUNDS = 6
NEAR_BOUND, SETTLED = 0.12, 0.01
"""As shares of a dimension's range."""
LEAST_FAILING, LEAST_ODDS_RATIO, LARGEST_P, LEAST_COVERED = 0.2, 3, 0.001, 0.05
SAFE_MARGINS = (0.03, 0.1, 0.25, 0.4, 0.65)
"""How far each try at a safe box stays from the known failures."""
SHORT_TRIES = 3
MOST_FAILURES, MOST_PASSES = 1000, 2500
DRAWS_FOR_VALID = 30
STREAM = 0x52756C65
"""Keeps the fresh cases apart from those of a `random` run with the same seed."""

logger = logging.getLogger(__name__)


class Played(NamedTuple):
    """Judged cases."""

    cases: np.ndarray
    failed: np.ndarray

    def where(self, mask: np.ndarray) -> "Played":
        return Played(self.cases[mask], self.failed[mask])

    def joined(self, other: "Played") -> "Played":
        return Played(*map(np.concatenate, zip(self, other, strict=True)))


def share_of_budget(budget: int) -> int:
    """How many episodes the rest of a triage should leave for rules."""
    kept = min(budget // 3, TESTS_PER_SEARCH * MOST_CASES)
    return kept if kept >= TESTS_PER_SEARCH * FEWEST_CASES else 0


class RuleSearch:
    """It plays until `episodes` holds `budget` at most. The sample must have a failure."""

    def __init__(self, sample: Sample, episodes: Episodes, budget: int, seed: int) -> None:
        self._domain, self._episodes, self._budget = in_order(sample.domain), episodes, budget
        self._whole, self._random = Box.whole(self._domain), np.random.default_rng([seed, STREAM])
        self._failures = sample.failures.cases
        parts = sample.failures.thinned(MOST_FAILURES), sample.passes.thinned(MOST_PASSES)
        cases = np.concatenate([part.cases for part in parts])
        self._known = Played(cases, np.arange(len(cases)) < len(parts[0]))
        self._size = int(min(self._left / TESTS_PER_SEARCH, MOST_CASES))
        self._boxes: list[Box] = []
        self._is_cut_short = False

    def survey(self) -> Survey:
        if self._size < FEWEST_CASES:
            return Survey()
        # These stay out of the fits, so that they are a fair sample to test a rule against.
        overall = self._play("sampling the box", self._uniform(self._whole, self._size))
        if not len(overall.cases):
            return Survey(_tested(self._whole, overall))
        rules: list[Rule] = []
        while len(rules) < MOST_RULES and (rule := self._next_rule(overall)):
            rules.append(rule)
        rules.sort(key=lambda rule: -rule.covers)
        safe = self._safe_box()
        # A small test can miss a rule that a full one would show.
        is_cut_short = self._is_cut_short or (not rules and self._size < MOST_CASES)
        return Survey(_tested(self._whole, overall), rules, safe, is_cut_short)

    @property
    def _left(self) -> float:
        left = self._budget - len(self._episodes)
        return math.inf if self._whole.size <= left else left

    def _can_afford(self, tests: float) -> bool:
        self._is_cut_short |= (is_short := self._left < tests * self._size)
        return not is_short

    def _is_new(self, cases: np.ndarray) -> np.ndarray:
        """Which cases no earlier rule holds."""
        return ~np.any([np.zeros(len(cases), bool), *(b.holds(cases) for b in self._boxes)], axis=0)

    def _next_rule(self, overall: Played) -> Rule | None:
        uncovered = self._failures[self._is_new(self._failures)]
        worthwhile = LEAST_COVERED * len(self._failures)
        # Its rounds and its test, and then a try at a safe box.
        if len(uncovered) < worthwhile or not self._can_afford(ROUNDS / 2 + 1 + 1.5):
            return None
        if not (box := self._refined(uncovered)) or box.holds(uncovered).sum() < worthwhile:
            logger.info("No box explains the %d failures that have no rule.", len(uncovered))
            return None
        fresh = self._play("testing a rule", self._uniform(box, self._size))
        others = overall.where(self._is_new(overall.cases) & ~box.holds(overall.cases))
        if not _fails_more(fresh.failed[self._is_new(fresh.cases)], others.failed):
            logger.info("This rule did not hold: %s", _tested(box, fresh))
            return None
        self._boxes.append(box)
        return Rule(**vars(_tested(box, fresh)), covers=float(box.holds(self._failures).mean()))

    def _refined(self, failures: np.ndarray) -> Box | None:
        box = self._fit()
        for done in range(ROUNDS):
            probes = self._probes(box, failures)
            self._known = self._known.joined(self._play("refining a rule", probes))
            before, box = box, self._fit()
            if not (box or before):
                break
            if done >= 2 and box and before and np.allclose(box.unit, before.unit, 0, SETTLED):
                break
        return box

    def _fit(self) -> Box | None:
        return likeliest_box(self._domain, *self._known.where(self._is_new(self._known.cases)))

    def _probes(self, box: Box | None, failures: np.ndarray) -> np.ndarray:
        """Failures with some dimensions drawn anew, and cases inside `box` or past one bound."""
        random, domain = self._random, self._domain

        def draw(count: int) -> np.ndarray:
            uniform = self._whole.draw(count, random)
            is_drawn = random.random(uniform.shape) < random.uniform(0.1, 0.7, (count, 1))
            mixed = np.where(
                is_drawn, uniform, failures[random.integers(len(failures), size=count)]
            )
            if not box:
                return mixed
            inside, columns = box.draw(count, random), random.choice(box.narrowed, count)
            low, high = (ends[columns] for ends in box.unit)
            bounds = np.where(
                (low > 1e-9) & ((high > 1 - 1e-9) | (random.random(count) < 0.5)), low, high
            )
            places = (bounds + random.uniform(-NEAR_BOUND, NEAR_BOUND, count)).clip(0, 1)
            near = domain.from_unit(np.tile(places[:, None], len(domain)))
            is_moved = np.arange(len(domain)) == columns[:, None]
            kinds = [mixed, inside, *(np.where(is_moved, to, inside) for to in (near, uniform))]
            picks = random.choice(len(kinds), count, p=[0.15, 0.25, 0.4, 0.2])
            return np.array(kinds)[picks, np.arange(count)]

        cases = self._valid(draw, self._size // 2)
        return cases[self._is_new(cases)]

    def _safe_box(self) -> SafeBox | None:
        size = self._size * 3 // 2
        for tries, margin in enumerate(SAFE_MARGINS):
            if not self._can_afford(1.5):
                break
            failures = np.array([*self._failures, *self._episodes.failures()])
            radius = math.floor(100 * (1 - margin) * self._domain.distances(failures).min()) / 100
            centred = clearing.centred_box(self._domain, radius).rounded(keeping=failures[:0])
            boxes = [centred] if radius and not centred.holds(failures).any() else []
            if tries < SHORT_TRIES or not boxes:
                boxes += filter(None, [clearing.short_box(self._domain, failures, margin)])
            if not (box := max(boxes, key=lambda box: box.volume, default=None)):
                break
            if (cases := self._uniform(box, size)).size and self._all_pass(cases):
                tested = _tested(box, Played(cases, np.zeros(len(cases), bool)))
                # Each try has its part of the risk, since the first that passes is reported.
                bound = 1 - (RISK / len(SAFE_MARGINS)) ** (1 / len(cases))
                return SafeBox(
                    **vars(tested),
                    guaranteed_high=0.0 if tested.is_complete else bound,
                    volume=box.volume,
                    distance=radius if box is centred else None,
                )
            logger.info("Not all fresh cases passed with %s.", box.conditions)
        return None

    def _all_pass(self, cases: np.ndarray) -> bool:
        return all(
            outcome.verdict == PASS
            for batch in np.array_split(cases, 3)
            for outcome in self._episodes.play("testing a safe box", list(batch))
        )

    def _uniform(self, box: Box, count: int) -> np.ndarray:
        return self._valid(lambda count: box.draw(count, self._random), count)

    def _valid(self, draw: Callable[[int], np.ndarray], count: int) -> np.ndarray:
        """`count` cases, or fewer if the subject admits hardly any."""
        cases: list[np.ndarray] = []
        for _ in range(DRAWS_FOR_VALID):
            if len(cases := cases + self._episodes.valid(draw(count))) >= count:
                break
        return np.array(cases[:count]).reshape(-1, len(self._domain))

    def _play(self, doing: str, cases: np.ndarray) -> Played:
        outcomes = self._episodes.play(doing, list(cases))
        failed = np.array([outcome.verdict == FAIL for outcome in outcomes], bool)
        return Played(cases, failed).where(np.array([o.was_judged for o in outcomes], bool))


def _tested(box: Box, fresh: Played) -> Tested:
    # A domain of whole numbers and choices repeats its cases, and a repeat is no further episode.
    distinct = np.unique(fresh.cases, axis=0, return_index=True)[1]
    failed = int(fresh.failed[distinct].sum())
    return Tested(box.conditions, len(distinct), failed, len(distinct) == box.size)


def _fails_more(inside: np.ndarray, outside: np.ndarray) -> bool:
    """Whether the verdicts inside a rule are often failures, and beyond chance more often."""
    if not (len(inside) and len(outside)) or inside.mean() < LEAST_FAILING:
        return False
    table = [[failed.sum(), (~failed).sum()] for failed in (inside, outside)]
    odds_ratio, p = stats.fisher_exact(table, alternative="greater")
    return bool(odds_ratio >= LEAST_ODDS_RATIO and p <= LARGEST_P)
