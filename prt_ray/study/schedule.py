"""Running a study: every repeat is a run of its own, and all share one pool of workers."""

import logging
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from prt_ray import generators
from prt_ray.errors import BadInput, LockstepDiffers
from prt_ray.records import FAIL, Row
from prt_ray.rollout.self_check import Fingerprint
from prt_ray.runtime.connection import Connection, Placement
from prt_ray.runtime.driver import Runtime
from prt_ray.setup import Setup
from prt_ray.store.folder import Folder
from prt_ray.store.run import FINISHED, STOPPED, Run
from prt_ray.store.writer import Writer, holds_run
from prt_ray.study.folder import StudyFolder
from prt_ray.study.plan import Experiment, slug
from prt_ray.study.results import StudySummary, conclude
from prt_ray.study.timing import seconds_per_step
from prt_ray.study.trials import Trial
from prt_ray.workflows.campaign_task import CampaignTask
from prt_ray.workflows.interrupts import deferred_interrupts
from prt_ray.workflows.pace import Pace
from prt_ray.workflows.playable import require_playable

LEAST_SIDE_BY_SIDE = 128
PART_EVERY_S = 20.0
"""Longer than a single run's, since many runs write at once."""

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class StudyProgress:
    """How far a study has come. `finished` and `total` count its runs."""

    finished: int
    total: int
    cases: int
    cases_per_s: float | None
    workers: int
    waiting: str | None
    notices: list[str]


def study(
    setups: list[Setup],
    experiments: list[Experiment],
    folder: StudyFolder,
    placement: Placement,
    watch: Callable[[StudyProgress], None],
) -> StudySummary | None:
    """Run what is missing, and conclude. None if it was interrupted."""
    with folder.claimed(experiments):
        trials = folder.trials(experiments)
        runs = {trial: Run(trial.folder) for trial in trials if holds_run(trial.folder)}
        missing = [
            trial
            for trial in trials
            if not (
                trial in runs and runs[trial].manifest.state == FINISHED and trial.is_complete()
            )
        ]
        timed = folder.seconds_per_step()
        untimed: dict[str, list[Trial]] = {}
        for trial in trials:
            if not trial.is_survey and slug(trial.experiment.subject) not in timed:
                untimed.setdefault(trial.experiment.subject, []).append(trial)
        logger.info("%d of the study's %d runs have yet to finish.", len(missing), len(trials))
        if any(generators.uses_prt(t.experiment.setup.campaign.generator) for t in missing):
            from prt_ray.generators.prt import compiler

            compiler.load()  # or PRT would be timed without its kernel, the first time
        if missing or untimed:
            # Timing stores no results, so it may happen on any machine.
            references = _references(runs, setups) if missing else []
            schedule = _Schedule(missing, len(trials), watch)
            try:
                with (
                    Connection(placement) as connection,
                    Runtime(connection, setups, references) as runtime,
                ):
                    if not schedule.run(runtime):
                        return None
                    for subject, repeats in untimed.items():
                        folder.note_seconds_per_step(subject, seconds_per_step(runtime, repeats))
            except LockstepDiffers as error:
                folder.distrust(str(error))
                raise
            except BadInput:
                if not (runs or schedule.cases):
                    folder.discard(trials)
                raise
        return conclude(trials, folder)


def _references(runs: dict[Trial, Run], setups: list[Setup]) -> list[Fingerprint | None]:
    """For each subject, the fingerprint of its stored runs. Raises if they cannot be added to."""
    played = {t.experiment.setup_index: run for t, run in runs.items() if run.manifest.canary}
    return [
        require_playable(played[index], setup) if index in played else None
        for index, setup in enumerate(setups)
    ]


class _TrialTask(CampaignTask):
    """A campaign that ends where its trial does."""

    def __init__(self, trial: Trial, twin: Folder | None) -> None:
        self._trial, experiment = trial, trial.experiment
        cases = None if generators.find(experiment.setup.campaign).learns else trial.budget
        setup = experiment.setup.changed(
            seed=experiment.seed_of(trial.repeat, trial.is_survey), cases=cases
        )
        self._counted, self._has_failed = 0, False
        if holds_run(trial.folder):
            writer = Writer.reopen(Run(trial.folder))
            counted = trial.sample().after_warmup
            self._counted, self._has_failed = len(counted), bool(len(counted.failures))
        else:
            writer = Writer.create(trial.folder, setup, twin)
        writer.part_every_s = max(writer.part_every_s, PART_EVERY_S)
        super().__init__(writer, setup, experiment.setup_index)

    @property
    def ending(self) -> str | None:
        return self._trial.ending(self._counted, self._has_failed)

    def wanted(self, rows: list[Row]) -> list[Row]:
        for count, (case, outcome) in enumerate(rows, 1):
            if not case.warmup:
                self._counted += 1
                self._has_failed |= outcome.verdict == FAIL
                if self.is_done:
                    return rows[:count]
        return rows


class _Schedule:
    """Keeps enough trials open side by side to fill the workers."""

    def __init__(
        self, missing: list[Trial], total: int, watch: Callable[[StudyProgress], None]
    ) -> None:
        self._waiting, self._total, self._watch = deque(missing), total, watch
        self._running: list[_TrialTask] = []
        self._twins: dict[frozenset[tuple[str, str]], Folder] = {}
        self._closed_cases = 0

    @property
    def cases(self) -> int:
        return self._closed_cases + sum(task.writer.tally.cases for task in self._running)

    def run(self, runtime: Runtime) -> bool:
        """False if interrupted."""
        pace, workers = Pace(), 0
        with deferred_interrupts() as interrupted, ExitStack() as exits:
            exits.callback(self._save_unfinished)
            while (self._waiting or self._running) and not interrupted.is_set():
                self._start_more(runtime, workers)
                update = runtime.poll()
                for task in [t for t in self._running if t.is_done or t.writer.tally.cases]:
                    task.record(update)
                    if task.is_done:
                        task.writer.close(FINISHED, task.ending)
                        self._closed_cases += task.writer.tally.cases
                        self._running.remove(task)
                workers = update.workers
                finished = self._total - len(self._waiting) - len(self._running)
                rate = pace.per_second(self.cases, workers > 0)
                self._watch(
                    StudyProgress(
                        finished,
                        self._total,
                        self.cases,
                        rate,
                        workers,
                        update.waiting,
                        update.notices,
                    )
                )
        return not (self._waiting or self._running)

    def _start_more(self, runtime: Runtime, workers: int) -> None:
        most = max(LEAST_SIDE_BY_SIDE, 8 * workers)
        while self._waiting and len(self._running) < most:
            trial = self._waiting.popleft()
            # By content, since users' generators add files of their own to a subject's.
            inputs = frozenset(trial.experiment.setup.checksums.items())
            self._running.append(task := _TrialTask(trial, self._twins.get(inputs)))
            self._twins.setdefault(inputs, trial.folder)
            runtime.submit(task)

    def _save_unfinished(self) -> None:
        with ExitStack() as closings:  # One close that fails must not lose the others.
            for task in self._running:
                closings.callback(task.writer.close, STOPPED, "interrupted")
