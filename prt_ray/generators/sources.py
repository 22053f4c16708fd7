"""Sources of numbered, valid cases in the user's units: what the runtime takes from."""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from prt_ray import generators
from prt_ray.campaign.code import Code
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.errors import BadInput, describe
from prt_ray.generators.base import Learner, Proposal, Sampler, Summariser
from prt_ray.generators.plugin import NOT_REPEATABLE
from prt_ray.generators.uniform import Uniform
from prt_ray.records import Case, Outcome

MOST_INVALID_IN_A_ROW = 10_000
CHECKED_CASES = 200
"""A user's generator makes this many cases twice, to show that it repeats itself."""

Validity = Callable[[dict[str, Any]], bool]


class History(NamedTuple):
    """What a run has stored, from which its generator continues."""

    cases: int = 0
    draws: np.ndarray = np.empty(0)
    """Every case's `draws`, end to end."""
    outcomes: tuple[Outcome, ...] = ()
    """For a learner only."""


class Source(ABC):
    """Gives one run's cases in order, from `next_id` on, and takes their results in order."""

    summarise: Summariser | None = None
    next_id = 0

    @abstractmethod
    def take(self, count: int) -> list[Case]:
        """Up to `count` more cases. A learner must have been told all that its lag needs."""

    def tell(self, outcome: Outcome) -> None:  # noqa: B027
        """Take the next result. It is safe to call this during a `take` in another thread."""


class ListedSource(Source):
    """Cases given in advance, played exactly as they are. It holds only those not yet taken."""

    def __init__(self, *blocks: np.ndarray, first_id: int = 0) -> None:
        self._blocks = deque(blocks)
        self.next_id, self.stop_id = first_id, first_id + sum(map(len, blocks))

    def extend(self, block: np.ndarray) -> None:
        """Add cases at the end. It is safe to call this during a `take` in another thread."""
        self._blocks.append(block)
        self.stop_id += len(block)

    def take(self, count: int) -> list[Case]:
        block = self._blocks.popleft() if self._blocks else np.empty(0)
        if len(block) > count:
            self._blocks.appendleft(block[count:])
        rows = block[:count].tolist()
        cases = [Case(case_id, values, []) for case_id, values in enumerate(rows, self.next_id)]
        self.next_id += len(cases)
        return cases


class _Seeds:
    """Draws a domain's seeds, uniformly and from a stream that no generator sees."""

    def __init__(self, domain: Domain, campaign: Campaign) -> None:
        self._is_quantity = np.asarray(domain.quantities)
        self._count = int((~self._is_quantity).sum())
        self._bits = np.random.PCG64([campaign.seed, 0, 1])

    def added_to(self, points: np.ndarray) -> np.ndarray:
        """A generator's `points` as points of the whole domain, with new seeds."""
        if not self._count:
            return points
        whole = np.empty((len(points), len(self._is_quantity)))
        whole[:, self._is_quantity] = points
        seeds = np.random.Generator(self._bits).random((len(points), self._count))
        whole[:, ~self._is_quantity] = seeds
        return whole

    def skip(self, points: int) -> None:
        self._bits.advance(points * self._count)


class _GeneratedSource(Source):
    def __init__(self, campaign: Campaign, domain: Domain, is_valid: Validity | None) -> None:
        self._campaign, self._domain, self._is_valid = campaign, domain, is_valid
        self._seeds = _Seeds(domain, campaign)
        self._invalid: list[float] = []

    def _admit(self, point: list[float], values: list[float], *extra: Any) -> Case | None:
        """The next case, unless it is invalid: that takes no id, and stays in the history."""
        if self._is_valid and not self._check(self._is_valid, values):
            self._invalid += point
            if len(self._invalid) >= MOST_INVALID_IN_A_ROW * len(point):
                raise BadInput(
                    f"The subject's is_valid rejected {MOST_INVALID_IN_A_ROW:,} cases in a row. "
                    "Correct it, or narrow the domain to where valid cases lie."
                )
            return None
        if self._invalid:
            point, self._invalid = self._invalid + point, []
        self.next_id += 1
        return Case(self.next_id - 1, values, point, *extra)

    def _check(self, is_valid: Validity, values: list[float]) -> bool:
        try:
            return bool(is_valid(self._domain.decode(values)))
        except Exception as error:
            raise BadInput(
                f"The subject's is_valid raised {describe(error)}. Correct it."
            ) from None


class SampledSource(_GeneratedSource):
    """A sampler's cases. It never waits for results."""

    def __init__(
        self, sampler: Sampler, campaign: Campaign, domain: Domain, is_valid: Validity | None
    ) -> None:
        super().__init__(campaign, domain, is_valid)
        self._sampler, self._is_quantity = sampler, np.asarray(domain.quantities)

    def restore(self, history: History) -> None:
        points = history.draws.reshape(-1, len(self._domain))
        self._sampler.restore(np.ascontiguousarray(points[:, self._is_quantity]))
        self._seeds.skip(len(points))
        self.next_id = history.cases

    def take(self, count: int) -> list[Case]:
        started = time.thread_time()
        drawn = self._sampler.draw(count)
        points = self._seeds.added_to(drawn)
        placed = points.copy()
        placed[:, self._is_quantity] = self._sampler.place(drawn)
        values = self._domain.from_unit(placed)
        each_s = (time.thread_time() - started) / count
        pairs = zip(points.tolist(), values.tolist(), strict=True)
        # `importance` comes here if the domain is seeds alone, and its cases are then uniform.
        weight = 1.0 if self._campaign.generator == "importance" else None
        return [case for pair in pairs if (case := self._admit(*pair, False, each_s, weight))]


class LearningSource(_GeneratedSource):
    """Case i is proposed knowing the results of cases 0 to i − lag, and never more."""

    def __init__(
        self, learner: Learner, campaign: Campaign, domain: Domain, is_valid: Validity | None
    ) -> None:
        super().__init__(campaign, domain, is_valid)
        self._learner, self._lag, self.summarise = learner, campaign.lag, learner.summarise
        self._pending: deque[Proposal] = deque()
        self._outcomes: deque[Outcome] = deque()

    def restore(self, history: History) -> None:
        self._outcomes.extend(history.outcomes)
        draws = [value for _ in range(history.cases) for value in self._next().draws]
        if not np.array_equal(draws, history.draws):
            raise BadInput(
                "The generator does not repeat its stored cases on this machine, so the run cannot "
                "go on here. Resume it on the kind of CPU and the versions that started it."
                + " A generator of your own must also take all its randomness from its rng."
                * generators.is_plugin(self._campaign.generator)
            )

    def take(self, count: int) -> list[Case]:
        return [self._next() for _ in range(count)]

    def tell(self, outcome: Outcome) -> None:
        self._outcomes.append(outcome)

    def _next(self) -> Case:
        started = time.thread_time()
        if len(self._pending) >= self._lag:
            self._learner.learn(self._pending.popleft(), self._outcomes.popleft())
        while True:
            proposal = self._learner.propose()
            point = self._seeds.added_to(proposal.point[None])[0]
            values = self._domain.from_unit(point).tolist()
            spent_s = time.thread_time() - started
            facts = proposal.warmup, spent_s, proposal.weight, proposal.unmeasured
            if case := self._admit(point.tolist(), values, *facts):
                self._pending.append(proposal)
                return case
            self._learner.reject()


class _CheckedSource(Source):
    """A source whose first cases must equal those of a copy that is told the same results."""

    def __init__(self, source: Source, copy: Source, name: str) -> None:
        self._source, self._name = source, name
        self._copy: Source | None = copy

    def take(self, count: int) -> list[Case]:
        cases = self._source.take(count)
        self.next_id = self._source.next_id
        if copy := self._copy:
            for case, again in zip(cases, copy.take(min(count, CHECKED_CASES)), strict=False):
                if case.draws != again.draws:
                    raise BadInput(NOT_REPEATABLE.format(self._name))
            if max(count, self.next_id) >= CHECKED_CASES:
                self._copy = None
        return cases

    def tell(self, outcome: Outcome) -> None:
        self._source.tell(outcome)
        if copy := self._copy:
            copy.tell(outcome)


def generated(
    campaign: Campaign,
    domain: Domain,
    is_valid: Validity | None,
    history: History,
    code: Code | None = None,
) -> Source:
    """The campaign's cases after `history`. A user's own generator is imported from `code`."""
    method = generators.find(campaign, code)
    pairs = zip(domain.dimensions.items(), domain.quantities, strict=True)
    quantities = dict(named for named, is_quantity in pairs if is_quantity)

    def open_source() -> Source:
        # With seeds alone there is nothing to choose, so every generator gives uniform cases.
        generator = (
            method.build(Domain(quantities), campaign) if quantities else Uniform((), campaign)
        )
        source = (
            SampledSource(generator, campaign, domain, is_valid)
            if isinstance(generator, Sampler)
            else LearningSource(generator, campaign, domain, is_valid)
        )
        source.restore(history)
        return source

    if generators.is_plugin(campaign.generator) and not history.cases:
        return _CheckedSource(open_source(), open_source(), campaign.generator)
    return open_source()
