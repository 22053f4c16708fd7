"""Sources of numbered, valid cases in the user's units: what the runtime takes from."""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from prt_ray import generators
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.errors import BadInput, describe
from prt_ray.generators.base import Learner, Proposal, Sampler, Summariser
from prt_ray.records import Case, Outcome

MOST_INVALID_IN_A_ROW = 10_000

Validity = Callable[[dict[str, Any]], bool]


class History(NamedTuple):
    """The stored facts that a generator goes on from."""

    cases: int = 0
    draws: np.ndarray = np.empty(0)
    outcomes: tuple[Outcome, ...] = ()
    """For a learner only."""


class Source(ABC):
    summarise: Summariser | None = None
    next_id = 0

    @abstractmethod
    def take(self, count: int) -> list[Case]:
        """Up to `count` more cases. A learner must have been told all that its lag needs."""

    def tell(self, outcome: Outcome) -> None:  # noqa: B027
        """Hear the next result. It is safe to call this during a `take` in another thread."""


class ListedSource(Source):
    """Cases given in advance, played exactly as they are."""

    def __init__(self, cases: np.ndarray, first_id: int = 0) -> None:
        self._cases, self.next_id = cases, first_id

    def take(self, count: int) -> list[Case]:
        rows = self._cases[self.next_id : self.next_id + count].tolist()
        cases = [Case(case_id, values, []) for case_id, values in enumerate(rows, self.next_id)]
        self.next_id += len(cases)
        return cases


class _GeneratedSource(Source):
    def __init__(self, domain: Domain, is_valid: Validity | None) -> None:
        self._domain, self._is_valid = domain, is_valid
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
    def __init__(
        self, sampler: Sampler, domain: Domain, is_valid: Validity | None, history: History
    ) -> None:
        super().__init__(domain, is_valid)
        self._sampler, self.next_id = sampler, history.cases
        sampler.restore(history.draws.reshape(-1, len(domain)))

    def take(self, count: int) -> list[Case]:
        started = time.thread_time()
        points = self._sampler.draw(count)
        values = self._domain.from_unit(self._sampler.place(points))
        each_s = (time.thread_time() - started) / count
        pairs = zip(points.tolist(), values.tolist(), strict=True)
        return [case for pair in pairs if (case := self._admit(*pair, False, each_s))]


class LearningSource(_GeneratedSource):
    """Case i is proposed knowing the results of cases 0 to i − lag, and never more."""

    def __init__(
        self, learner: Learner, domain: Domain, is_valid: Validity | None, lag: int
    ) -> None:
        super().__init__(domain, is_valid)
        self._learner, self._lag, self.summarise = learner, lag, learner.summarise
        self._unanswered: deque[Proposal] = deque()
        self._unheard: deque[Outcome] = deque()

    def restore(self, history: History) -> None:
        self._unheard.extend(history.outcomes)
        draws = [value for _ in range(history.cases) for value in self._next().draws]
        if not np.array_equal(draws, history.draws):
            raise BadInput(
                "The generator does not repeat its stored cases on this machine, so the run cannot "
                "go on here. Resume it on the kind of CPU and the versions that started it."
            )

    def take(self, count: int) -> list[Case]:
        return [self._next() for _ in range(count)]

    def tell(self, outcome: Outcome) -> None:
        self._unheard.append(outcome)

    def _next(self) -> Case:
        started = time.thread_time()
        if len(self._unanswered) >= self._lag:
            self._learner.learn(self._unanswered.popleft(), self._unheard.popleft())
        while True:
            proposal = self._learner.propose()
            values = self._domain.from_unit(proposal.point).tolist()
            spent_s = time.thread_time() - started
            if case := self._admit(proposal.point.tolist(), values, proposal.warmup, spent_s):
                self._unanswered.append(proposal)
                return case


def generated(
    campaign: Campaign, domain: Domain, is_valid: Validity | None, history: History
) -> Source:
    generator = generators.find(campaign).build(domain, campaign)
    if isinstance(generator, Sampler):
        return SampledSource(generator, domain, is_valid, history)
    source = LearningSource(generator, domain, is_valid, campaign.lag)
    source.restore(history)
    return source
