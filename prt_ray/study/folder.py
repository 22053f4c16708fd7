"""A study's folder: an ordinary run for each trial, its plan, and the tables drawn from them."""

import json
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyarrow as pa

from prt_ray.domain import without_units
from prt_ray.errors import BadInput, RunAborted, describe
from prt_ray.store.folder import Folder
from prt_ray.store.lock import Lock
from prt_ray.store.manifest import (
    FIRST_GUARDED_FORMAT,
    FORMAT_VERSION,
    settings_checksum,
    settings_of_format,
)
from prt_ray.store.outage import aborting
from prt_ray.store.parts import encode
from prt_ray.store.writer import contents, remove_files
from prt_ray.study.plan import Experiment, slug
from prt_ray.study.trials import Trial

PLAN, RUNS = "study.json", "runs"
FIRST_FAILURE, SURVEYS, PAGE = "first_failure.parquet", "surveys.parquet", "report.html"
_DIMENSION_KEYS_OF_FORMAT_1 = {"name", "kind", "low", "high", "choices", "prior", "lam", "nominal"}

logger = logging.getLogger(__name__)


class StudyFolder:
    """study.json records the format, what each experiment was run with, and the step times."""

    def __init__(self, location: str) -> None:
        self._folder = Folder(location)

    def __str__(self) -> str:
        return str(self._folder)

    def format_settings(self) -> dict[str, Any]:
        """The settings that every campaign needs to go on as the study's own release would."""
        with self._refusing():
            return settings_of_format(self._plan()["format_version"])

    def is_older_than_defaults(self) -> bool:
        """Whether its release added nothing to a campaign's domain, such as a seed for noise."""
        with self._refusing():
            return self._plan()["format_version"] < FIRST_GUARDED_FORMAT

    @contextmanager
    def claimed(self, experiments: list[Experiment]) -> Iterator[None]:
        """Hold the folder, which must be new or hold no other version of these experiments."""
        with ExitStack() as exits:
            with self._refusing():
                names = contents(self._folder)
                if names == {RUNS} and not self._folder.names(RUNS):
                    names = set()  # A kill in `discard` may leave that.
                if names and PLAN not in names:
                    raise BadInput(f"{self} holds something that is no study. Give a new --out.")
                lock = Lock(self._folder)
                exits.callback(lock.release)
                lock.acquire()
                self._enter(experiments)
            yield

    def trials(self, experiments: list[Experiment]) -> list[Trial]:
        """Subject by subject, so that workers' lanes fill with one; long surveys come first."""
        trials = [
            Trial(experiment, repeat, is_survey, self._run_of(experiment, repeat, is_survey))
            for experiment in experiments
            for is_survey, repeats in (
                (True, experiment.extent.surveys),
                (False, experiment.extent.repeats),
            )
            for repeat in range(repeats)
        ]
        return sorted(trials, key=lambda t: (t.experiment.setup_index, not t.is_survey, t.repeat))

    def seconds_per_step(self) -> dict[str, float | None]:
        """For each subject that has been timed, by its slug."""
        with self._refusing():
            return self._plan().get("seconds_per_step", {})

    def note_seconds_per_step(self, subject: str, seconds: float | None) -> None:
        self._note(seconds_per_step=self.seconds_per_step() | {slug(subject): seconds})

    def distrust(self, why: str) -> None:
        """Record that stored results may be wrong, so that nothing is concluded from them."""
        self._note(distrusted=why)

    def save(self, name: str, content: pa.Table | str) -> None:
        try:
            with aborting(self):
                self._folder.write(name, encode(content))
        except OSError as error:
            raise RunAborted(f"Cannot write {self}/{name}: {describe(error)}. Make room.") from None

    def discard(self, trials: list[Trial]) -> None:
        """Remove a study without results, in an order that lets it go on after a kill."""
        try:
            if set(self._plan()["cells"]) - {_place(trial.experiment) for trial in trials}:
                return  # It holds other experiments too.
            for trial in trials:
                remove_files(trial.folder)
            self._folder.child(RUNS).clear()
            self._folder.clear()
        except OSError as error:
            logger.info("%s was not emptied: %s", self, error)

    def _note(self, **facts: Any) -> None:
        self.save(PLAN, json.dumps(self._plan() | facts, indent=2))

    def _run_of(self, experiment: Experiment, repeat: int, is_survey: bool) -> Folder:
        leaf = f"{'survey' if is_survey else 'repeat'}-{repeat}"
        return self._folder.child(f"{RUNS}/{_place(experiment)}/{leaf}")

    def _plan(self) -> dict[str, Any]:
        if not self._folder.exists(PLAN):
            return {"format_version": FORMAT_VERSION, "cells": {}}
        plan = json.loads(self._folder.read(PLAN))
        if plan["format_version"] > FORMAT_VERSION:
            raise BadInput(f"{self} was written by a newer prt-ray. Upgrade to go on with it.")
        return plan

    def _enter(self, experiments: list[Experiment]) -> None:
        plan = self._plan()
        if why := plan.get("distrusted"):
            raise BadInput(f"{self} may hold wrong results, so give a new --out. {why}")
        for experiment in experiments:
            identity = _identity(experiment, plan["format_version"])
            earlier = plan["cells"].setdefault(_place(experiment), identity)
            if changed := [key for key in identity if earlier[key] != identity[key]]:
                raise BadInput(
                    f"{self} holds {experiment.generator} on {experiment.subject}, run with a "
                    f"change in its {changed[0]}. Run it as before, or give a new --out."
                )
        self._folder.write(PLAN, json.dumps(plan, indent=2).encode())

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            with aborting(self):
                yield
        except BadInput:
            raise
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise BadInput(f"Cannot use {self}: {describe(error)}. Give another --out.") from None


def _identity(experiment: Experiment, format_version: int) -> dict[str, Any]:
    """What must stay the same for an experiment's stored trials to be comparable with new ones."""
    # The agent counts by its checksum, so that it may have moved. Defaults are left out, so that
    # a later release with more settings can go on with the study.
    campaign = experiment.setup.campaign.model_dump(
        mode="json",
        exclude_defaults=True,
        exclude={"agent", "vecnormalize", *settings_of_format(format_version)},
    )
    domain = without_units(experiment.setup.domain.to_json())
    if format_version == 1:
        domain = [{k: v for k, v in d.items() if k in _DIMENSION_KEYS_OF_FORMAT_1} for d in domain]
    return {
        "settings": settings_checksum(campaign, domain),
        "inputs": experiment.setup.checksums,
        "seed": experiment.seed,
        "budget": experiment.extent.budget,
        "survey": experiment.survey,
    }


def _place(experiment: Experiment) -> str:
    return f"{slug(experiment.subject)}/{slug(experiment.generator)}"
