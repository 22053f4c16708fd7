"""The episodes that a triage plays: each case once, and all of them counted."""

from collections.abc import Callable, Iterable

import numpy as np

from prt_ray.errors import BadInput, describe
from prt_ray.records import FAIL, Outcome
from prt_ray.setup import Setup

OWN_AGENT, SECOND_AGENT = 0, 1

Play = Callable[[str, np.ndarray, int, bool], list[Outcome]]
"""Takes a word for the display, the cases, which agent plays, and whether in the plain loop."""


class Episodes:
    """Remembers outcomes, since a domain of whole numbers and choices repeats its cases often."""

    def __init__(self, setup: Setup, play: Play) -> None:
        self._setup, self._play = setup, play
        self._known: dict[tuple[int, bytes], Outcome] = {}

    def __len__(self) -> int:
        return len(self._known)

    def outcome(self, case: np.ndarray, agent: int = OWN_AGENT) -> Outcome | None:
        """None if the case has not been played."""
        return self._known.get((agent, case.tobytes()))

    def failures(self) -> list[np.ndarray]:
        """The cases that the run's own agent has failed."""
        return [
            np.frombuffer(case)
            for (agent, case), outcome in self._known.items()
            if agent == OWN_AGENT and outcome.verdict == FAIL
        ]

    def unplayed(self, cases: Iterable[np.ndarray], agent: int = OWN_AGENT) -> list[np.ndarray]:
        distinct = {case.tobytes(): case for case in cases}
        return [case for key, case in distinct.items() if (agent, key) not in self._known]

    def play(
        self, doing: str, cases: list[np.ndarray], agent: int = OWN_AGENT, plain: bool = False
    ) -> list[Outcome]:
        """An outcome for each of `cases`. Only those that are new cost an episode."""
        if new := self.unplayed(cases, agent):
            outcomes = self._play(doing, np.array(new), agent, plain)
            self._known.update(zip(((agent, c.tobytes()) for c in new), outcomes, strict=True))
        return [self._known[agent, case.tobytes()] for case in cases]

    def valid(self, cases: Iterable[np.ndarray]) -> list[np.ndarray]:
        """Those of `cases` that the subject admits."""
        is_valid, domain = self._setup.validity, self._setup.domain
        try:
            return [c for c in cases if not is_valid or is_valid(domain.decode(c.tolist()))]
        except Exception as error:
            raise BadInput(
                f"The subject's is_valid raised {describe(error)} on a case that triage tried. "
                "Correct it, and launch again."
            ) from None
