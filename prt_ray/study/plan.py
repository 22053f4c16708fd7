"""A study: subjects × generators × repeats, from a file or from one campaign and flags."""

import logging
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from prt_ray import generators
from prt_ray.campaign import reading
from prt_ray.campaign.reading import RawSettings
from prt_ray.campaign.roles import Role
from prt_ray.campaign.settings import Campaign, Count, RandomSeed, Settings
from prt_ray.errors import BadInput
from prt_ray.generators.prt.priors import with_wrong_priors
from prt_ray.setup import Setup, gather, with_generator

DEFAULT_SURVEY = 500
_OF_GENERATOR, _OF_REPEAT = Campaign.with_role(Role.METHOD), Campaign.with_role(Role.REPEAT)

logger = logging.getLogger(__name__)

Repeats = Annotated[int, Field(ge=0, le=10_000)]


class Extent(Settings):
    """How much to run. A generator's entry may differ from the study in these."""

    repeats: Repeats = 20
    budget: Count = 100_000
    survey: Count | None = None
    """The cases of a run that goes on past failures, for diversity and failure patterns."""
    surveys: Repeats = 1


class Study(Extent):
    """A study file. docs/study.md explains each setting."""

    subjects: list[Any]
    generators: list[Any] = ["prt", "random"]
    seed: RandomSeed = 0
    settings: dict[str, Any] = {}


_OF_SUBJECT = ("generators", *Extent.known())
"""What a subject's entry may set for itself, since one subject can cost far more than another."""


@dataclass(frozen=True)
class Experiment:
    """One generator on one subject."""

    subject: str
    generator: str
    position: int
    """Among the subject's generators."""
    setup_index: int
    setup: Setup
    extent: Extent
    seed: int

    @property
    def survey(self) -> int:
        return self.extent.survey or min(self.extent.budget, DEFAULT_SURVEY)

    def seed_of(self, repeat: int, is_survey: bool) -> int:
        """The same whatever else the study holds, so that a study can grow."""
        key = (zlib.crc32(self.generator.encode()), is_survey, repeat)
        return int(
            np.random.SeedSequence(self.seed, spawn_key=key).generate_state(1, np.uint64)[0] >> 1
        )


def read_study(
    source: str | None, study: RawSettings, overrides: RawSettings, keeps_domains: bool = False
) -> tuple[list[Setup], list[Experiment]]:
    """One setup for each subject, and the experiments. `overrides` apply to every campaign.

    `keeps_domains` leaves out what a new launch adds to a domain, for a study that is older.
    """
    folder = Path(source).absolute().parent if source else Path.cwd()
    table = reading.read_toml(Path(source)) if source and reading.is_file(source) else {}
    if not {"subjects", "generators", "repeats", "budget"} & set(table):
        folder, table = Path.cwd(), {"subjects": [source]}
    of_study = set(Extent.known())
    # Release 0.1.0 ignored a seed that was given as a setting, and its studies go on as they began.
    if not overrides.get("behave_as"):
        of_study.add("seed")
        if isinstance(shared := table.get("settings"), dict) and "seed" in shared:
            table = {"seed": shared["seed"]} | table
    study = {key: value for key, value in overrides.items() if key in of_study} | study
    overrides = {key: value for key, value in overrides.items() if key not in of_study}

    setups, experiments = [], []
    for index, entry in enumerate(_parsed(table | study).subjects):
        name, own = _subject(entry, folder)
        of_subject = {key: own.pop(key) for key in _OF_SUBJECT if key in own}
        plan = _parsed(table | of_subject | study)
        settings = reading.override(
            reading.merged(reading.anchored(plan.settings, folder), own), overrides
        )
        if settings.get("from_file"):
            raise BadInput("A study compares generators, so it takes no from_file. Remove it.")
        if ignored := sorted(_OF_REPEAT & set(settings)):
            logger.info("The study decides these settings itself: %s.", ", ".join(ignored))
        shared = {k: v for k, v in settings.items() if k not in {*_OF_REPEAT, "generator_args"}}
        setups.append(setup := gather(Campaign.parse(shared), keeps=lambda domain: keeps_domains))
        name = name or setup.campaign.short_name
        for position, generator in enumerate(plan.generators):
            own = _generator_table(generator, Path.cwd() if "generators" in study else folder)
            label, varied, extent = _generator(_with_defaults(own, settings), setup, plan, study)
            experiments.append(Experiment(name, label, position, index, varied, extent, plan.seed))
    places = [(slug(experiment.subject), slug(experiment.generator)) for experiment in experiments]
    if twice := next((place for place in places if places.count(place) > 1), None):
        raise BadInput(f"The study has {twice[1]} on {twice[0]} twice. Give one of them a name.")
    return setups, experiments


def ignored_settings(overrides: RawSettings) -> list[str]:
    """A warning for each setting on the command line that a study has no use for."""
    instead = {"generator": "--generators", "cases": "--budget"}
    return [
        f"A study ignores --set {key}. Its runs follow {instead.get(key, '--budget')}."
        for key in overrides
        if key in _OF_REPEAT - {"seed"}
    ]


def slug(name: str) -> str:
    """`name` in a form that suits a folder."""
    return re.sub(r"[^\w.=-]+", "-", name).strip(".-")[:80].lower() or "unnamed"


def _parsed(table: RawSettings) -> Study:
    plan = Study.parse(table)
    if not (plan.subjects and plan.generators):
        raise BadInput("A study needs at least one subject and one generator.")
    return plan


def _subject(entry: Any, folder: Path) -> tuple[str | None, RawSettings]:
    """An entry is a subject, a campaign file, or a table of settings with an optional name."""
    if isinstance(entry, dict):
        table = dict(entry)
        return _name(table), reading.anchored(table, folder)
    if entry is not None and not isinstance(entry, str):
        raise BadInput(f"A study's subject must be a name, a file or a table, not {entry!r}.")
    if entry and reading.is_file(folder / entry):
        return Path(entry).stem, reading.read_source(folder / entry)
    return None, reading.anchored({"subject": entry}, folder) if entry else {}


def _generator_table(entry: Any, folder: Path) -> RawSettings:
    """An entry is a table, or a name such as `prt`, `prt:lambda=1` or `file.py:Name:step=0.1`."""
    if isinstance(entry, str):
        method, *pairs = entry.split(":")
        name, arguments = entry, {}
        if method not in generators.METHODS and pairs and "=" not in pairs[0]:
            name = ":".join([Path(method).name, *pairs])
            method += ":" + pairs.pop(0)
        entry = reading.parse_assignments(pairs)
        if generators.is_plugin(method):
            own = [key for key in entry if key not in {"name", *_OF_GENERATOR, *Extent.known()}]
            arguments = {"generator_args": {key: entry.pop(key) for key in own}}
        entry = reading.merged({"name": name, "generator": method} | arguments, entry)
    if not isinstance(entry, dict) or "generator" not in entry:
        raise BadInput(
            f"A study's generator must be a name, or a table with a generator: {entry!r}."
        )
    name = entry.get("name") or Path(str(entry["generator"])).name
    return reading.anchored(entry, folder) | {"name": name}


def _with_defaults(table: RawSettings, settings: RawSettings) -> RawSettings:
    """`table` with its lag, and the campaign's `generator_args` unless those are another's."""
    method = table["generator"]
    table = {"lag": settings.get("lag", generators.default_lag(str(method)))} | table
    if generators.is_plugin(str(method)) and settings.get("generator", method) == method:
        return reading.merged({"generator_args": settings.get("generator_args", {})}, table)
    return table


def _generator(
    entry: RawSettings, setup: Setup, plan: Study, flags: Mapping[str, Any]
) -> tuple[str, Setup, Extent]:
    table = dict(entry)
    name = str(table.pop("name"))
    own = {key: table.pop(key) for key in Extent.known() if key in table}
    shared = plan.model_dump(include=set(Extent.known()))
    extent = Extent.parse(shared | own | {key: flags[key] for key in shared if key in flags})
    if foreign := sorted(set(table) - _OF_GENERATOR):
        known = ", ".join(sorted({"name", *_OF_GENERATOR, *Extent.known()}))
        raise BadInput(f"The generator {name} cannot set '{foreign[0]}'. It can set: {known}.")

    domain = setup.domain
    if table.get("prior") == "wrong":
        del table["prior"]
        domain = with_wrong_priors(domain, setup.campaign)
    preferences: RawSettings = {key: table[key] for key in ("prior", "lambda") if key in table}
    domain = Campaign.parse(preferences).adjusted(domain)
    return name, replace(with_generator(setup, table), domain=domain), extent


def _name(table: RawSettings) -> str | None:
    return str(table.pop("name")) if "name" in table else None
