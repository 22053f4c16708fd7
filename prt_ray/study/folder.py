"""A study's folder: an ordinary run for each repeat, and the tables drawn from them."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from prt_ray.errors import BadInput, RunAborted, describe
from prt_ray.store.folder import SCRATCH, Folder
from prt_ray.store.lock import LOCK, lock_for
from prt_ray.store.parts import encode
from prt_ray.store.run import FORMAT_VERSION, settings_checksum
from prt_ray.study.plan import Experiment, slug

PLAN = "study.json"
FIRST_FAILURE, SURVEYS, PAGE = "first_failure.parquet", "surveys.parquet", "report.html"


class StudyFolder:
    def __init__(self, location: str) -> None:
        self._folder = Folder(location)

    def __str__(self) -> str:
        return str(self._folder)

    @contextmanager
    def claimed(self, experiments: list[Experiment]) -> Iterator[None]:
        """Hold the folder, which must be new or hold no other version of these experiments."""
        lock = lock_for(self._folder)
        try:
            names = {it for it in self._folder.names() if not it.startswith((LOCK, SCRATCH))}
            if names and PLAN not in names:
                raise BadInput(f"{self} holds something that is no study. Give a new --out.")
            lock.acquire()
            self._enter(experiments)
        except (OSError, ValueError, LookupError, TypeError) as error:
            lock.release()
            if isinstance(error, BadInput):
                raise
            raise BadInput(f"Cannot use {self}: {describe(error)}. Give another --out.") from None
        try:
            yield
        finally:
            lock.release()

    def run_of(self, experiment: Experiment, repeat: int, is_survey: bool) -> Folder:
        leaf = f"{'survey' if is_survey else 'repeat'}-{repeat}"
        base, mark, query = (
            str(self).partition("?") if not self._folder.path else (str(self), "", "")
        )
        return Folder(os.path.join(base, "runs", _place(experiment), leaf) + mark + query)

    def save(self, name: str, content: pa.Table | str) -> None:
        try:
            self._folder.write(
                name, content.encode() if isinstance(content, str) else encode(content)
            )
        except OSError as error:
            raise RunAborted(f"Cannot write {self}/{name}: {describe(error)}. Make room.") from None

    def discard(self) -> None:
        self._folder.clear()

    def _enter(self, experiments: list[Experiment]) -> None:
        known = json.loads(self._folder.read(PLAN))["cells"] if self._folder.exists(PLAN) else {}
        for experiment in experiments:
            # The agent counts by its checksum, so that it may have moved. Defaults are left out,
            # so that a later release with more settings can go on with the study.
            campaign = experiment.setup.campaign.model_dump(
                mode="json", exclude_defaults=True, exclude={"agent", "vecnormalize"}
            )
            described = {"campaign": campaign, "domain": experiment.setup.domain.to_json()}
            identity = {
                "settings": settings_checksum(described),
                "inputs": experiment.setup.checksums,
                "seed": experiment.seed,
                "budget": experiment.extent.budget,
                "survey": experiment.survey,
            }
            earlier = known.setdefault(_place(experiment), identity)
            if changed := [key for key in identity if earlier[key] != identity[key]]:
                raise BadInput(
                    f"{self} holds {experiment.generator} on {experiment.subject}, run with a "
                    f"change in its {changed[0]}. Run it as before, or give a new --out."
                )
        plan = {"format_version": FORMAT_VERSION, "cells": known}
        self._folder.write(PLAN, json.dumps(plan, indent=2).encode())


def _place(experiment: Experiment) -> str:
    return f"{slug(experiment.subject)}/{slug(experiment.generator)}"
