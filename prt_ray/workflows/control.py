"""The control: rounds of undisturbed episodes, until it is clear whether the set-up is sound."""

import math
import statistics
from dataclasses import dataclass, replace

import numpy as np

from prt_ray.records import FAIL, Control, Outcome, TrainedReturn
from prt_ray.rollout.runner import Way
from prt_ray.runtime.batches import Batch
from prt_ray.runtime.driver import Runtime
from prt_ray.setup import Setup
from prt_ray.subjects.built_in import BuiltInSubject, Diagnosis, Remedy
from prt_ray.text import count

ROUNDS = (4, 8, 16, 32, 64)
"""The episodes after each round. A clear case ends early, and only a doubtful one costs more."""
RISK = 0.01
"""The chance, in each round, of being sure of something that is not so."""
SOUND_SHORTFALL, BROKEN_SHORTFALL = 1 / 4, 1 / 3
"""Shares of the training's return. Sound set-ups lose less than the one, and the other is told."""
FEW_FAILURES = 1 / 4
LONGEST_EXTENSION = 2000
"""An episode goes on beyond the campaign's horizon to the training's, if that is no longer."""

BLAME = "So the set-up is the likely cause, and any failures that were found mean little."
USUAL_ADVICE = (
    "Check that the agent has the environment version, arguments, wrappers and normaliser of its "
    "training."
)
MENDABLE = (
    "The agent does much better with one change to the campaign, which a note gives. So the set-up "
    "is likely wrong, and this run's results mean little."
)


@dataclass(frozen=True)
class Finding:
    control: Control
    sentences: list[str]
    remedy: Remedy | None = None
    """What the subject's diagnosis found, if it needed one."""

    def with_remedy(self, remedy: Remedy) -> "Finding":
        if not remedy.settings:
            return replace(self, remedy=remedy)
        return Finding(replace(self.control, suspect=True), [self.sentences[0], MENDABLE], remedy)


class Rounds:
    """Decides from the outcomes so far how many more episodes are needed."""

    def __init__(self, setup: Setup) -> None:
        self._trained = self._compared = trained = setup.trained
        given = setup.campaign.max_steps
        longest = max(LONGEST_EXTENSION, given) if given else math.inf
        if trained and (trained.horizon or trained.steps) > longest:
            self._compared = None
        self._horizon = 0
        if self._compared:  # Where training shows no limit, episodes go on to their own end.
            self._horizon = self._compared.horizon or (int(longest) if given else 0)
        self._outcomes: list[Outcome] = []
        own = setup.subject.set_up_advice if isinstance(setup.subject, BuiltInSubject) else None
        self._advice = f"{BLAME} {own or USUAL_ADVICE}"

    def next_requests(self) -> np.ndarray:
        """The values of the next round's episodes. It is empty once the answer is clear."""
        played = len(self._outcomes)
        total = played if played and self._is_clear else next(n for n in ROUNDS if n > played)
        return np.array([(number, self._horizon) for number in range(played, total)], float)

    def add(self, outcomes: list[Outcome]) -> None:
        self._outcomes += outcomes

    def finding(self) -> Finding:
        judged, trained = self._judged, self._trained
        mean = statistics.fmean(self._returns) if judged else None
        is_suspect = bool(judged and (self._falls_short() or self._mostly_fails()))
        trained_return = trained.mean if trained else None
        control = Control(len(judged), self._failures, mean, trained_return, is_suspect)
        return Finding(control, self._sentences(control))

    @property
    def _judged(self) -> list[Outcome]:
        return [outcome for outcome in self._outcomes if outcome.was_judged]

    @property
    def _returns(self) -> list[float]:
        return [outcome.episode_return or 0.0 for outcome in self._judged]

    @property
    def _failures(self) -> int:
        return sum(outcome.verdict == FAIL for outcome in self._outcomes)

    @property
    def _is_last_round(self) -> bool:
        """More episodes would add nothing if all are the same, or if most cannot be played."""
        played, different = len(self._outcomes), len({o.result for o in self._judged})
        return played >= ROUNDS[-1] or different <= 1 or len(self._judged) <= played / 2

    @property
    def _is_clear(self) -> bool:
        if self._is_last_round:
            return True
        answers = self._falls_short(), self._mostly_fails()
        return any(answers) or None not in answers

    def _mostly_fails(self) -> bool | None:
        """None while it is in doubt."""
        failures, episodes = self._failures, len(self._judged)
        if self._is_last_round:
            return failures > episodes / 2
        if _chance_of_heads(failures, episodes) < RISK:
            return True
        is_few = failures <= FEW_FAILURES * episodes
        return False if is_few or _chance_of_heads(episodes - failures, episodes) < RISK else None

    def _falls_short(self) -> bool | None:
        """Whether the return lies far below the training's. None while it is in doubt."""
        trained, mean = self._compared, statistics.fmean(self._returns)
        if not trained or mean >= trained.mean:
            return False
        shortfall, size, doubt = trained.mean - mean, abs(trained.mean), self._doubt(trained)
        if self._is_last_round:
            return shortfall > max(doubt, size * (SOUND_SHORTFALL + BROKEN_SHORTFALL) / 2)
        # The first round raises no alarm: a few episodes can all be bad ones, and look alike.
        if shortfall - doubt > SOUND_SHORTFALL * size and len(self._outcomes) > ROUNDS[0]:
            return True
        return False if shortfall + doubt < BROKEN_SHORTFALL * size else None

    def _keeps_up(self, mean: float) -> bool:
        """Whether the return is near the training's. A large shortfall may merely be in doubt."""
        trained = self._compared
        return bool(trained and trained.mean - mean <= SOUND_SHORTFALL * abs(trained.mean))

    def _doubt(self, trained: TrainedReturn) -> float:
        """How far chance may have moved the difference of the two means."""
        from scipy.special import stdtrit  # Most launches never need it.

        returns = self._returns
        if len(returns) < 2:
            return math.inf
        error = math.hypot(statistics.stdev(returns) / math.sqrt(len(returns)), trained.error)
        return float(stdtrit(len(returns) - 1, 1 - RISK)) * error

    def _sentences(self, control: Control) -> list[str]:
        unjudged = [outcome for outcome in self._outcomes if not outcome.was_judged]
        if control.mean_return is None:
            return [f"The control could not be played: {unjudged[0].reason}."]
        said = [
            f"Control: {control.failures} of {count(control.episodes, 'undisturbed episode')} "
            f"failed, with a mean return of {control.mean_return:,.1f}{self._against_training()}."
        ]
        if unjudged:
            said.append(f"Another {len(unjudged)} could not be played: {unjudged[0].reason}.")
        if self._falls_short():
            said.append(f"The agent falls far short of its training. {self._advice}")
        elif control.suspect and self._keeps_up(control.mean_return):
            said.append(
                "The agent fails most episodes even undisturbed, so any failures that were found "
                "mean little. It scores about as in training, so the likely cause is a "
                "set-up that counts too much as a failure, or else the agent is this weak."
            )
        elif control.suspect:
            said.append(
                f"The agent fails most episodes even undisturbed. {self._advice} If it has those, "
                "then it is this weak, or what counts as a failure is too strict."
            )
        return said

    def _against_training(self) -> str:
        if not (trained := self._trained):
            return ""
        if not self._compared:
            return f" (training's episodes were longer, and scored {trained.mean:,.1f})"
        steps = statistics.fmean(outcome.steps or 0 for outcome in self._judged)
        return (
            f" in {steps:,.0f} steps, against {trained.mean:,.1f} in {trained.steps:,.0f} steps in "
            f"training ({trained.source})"
        )


def _chance_of_heads(heads: int, tosses: int) -> float:
    """Of at least so many, from a fair coin."""
    return sum(math.comb(tosses, k) for k in range(heads, tosses + 1)) / 2**tosses


class ControlTask:
    """Plays the rounds on a runtime, beside whatever else that plays.

    If the subject's trial has failed on the workers, the rounds of its diagnosis follow.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, self._rounds = setup, Rounds(setup)
        self._diagnosis: Diagnosis | None = None
        self._batch: Batch | None = None

    @property
    def activity(self) -> str | None:
        """What the user is waiting for, if it takes long."""
        return self._diagnosis.activity if self._diagnosis else None

    def advance(self, runtime: Runtime, notices: list[str]) -> Finding | None:
        """Submit the next round if the last has ended. Returns the finding, once there is one.

        `notices` are the run's, which by the end of a round hold those of the workers' trials.
        """
        rounds = self._diagnosis or self._rounds
        if self._batch:
            if not self._batch.is_done:
                return None
            rounds.add(self._batch.outcomes)
        if len(requests := rounds.next_requests()):
            self._batch = Batch(requests, 0, Way.DIAGNOSIS if self._diagnosis else Way.CONTROL)
            runtime.submit(self._batch)
            return None
        if self._diagnosis:
            return self._rounds.finding().with_remedy(self._diagnosis.remedy())
        self._batch, self._diagnosis = None, _needed_diagnosis(self._setup, notices)
        return self.advance(runtime, notices) if self._diagnosis else self._rounds.finding()


def _needed_diagnosis(setup: Setup, notices: list[str]) -> Diagnosis | None:
    subject = setup.subject
    if not (isinstance(subject, BuiltInSubject) and subject.needs_diagnosis(notices)):
        return None
    return subject.diagnosis(setup.nominal, setup.domain)
