"""What a launch plays: a campaign as the user gave it, or an earlier run's cases again."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from prt_ray import agents, generators
from prt_ray.campaign import case_file
from prt_ray.campaign.reading import override, read_campaign, refuse_agent
from prt_ray.campaign.roles import Role
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.errors import BadInput
from prt_ray.setup import AGENT, CASES, Setup, gather
from prt_ray.store.run import MANIFEST, Run
from prt_ray.subjects import BUILT_IN
from prt_ray.subjects.vary.conditions import SEED
from prt_ray.workflows.corrections import earlier_fault

log = logging.getLogger(__name__)

SEARCH, BOX = Campaign.with_role(Role.SEARCH), Campaign.with_role(Role.BOX)


@dataclass(frozen=True)
class Plan:
    """A campaign whose files have not been read yet."""

    campaign: Campaign
    earlier: Run | None = None
    """The run that the campaign was taken from."""
    given: frozenset[str] = field(default_factory=frozenset)
    """The settings that the user gave on top of that run's."""

    def gather(
        self, objects: Mapping[str, bytes] | None = None, stored: Domain | None = None
    ) -> tuple[Setup, dict[str, Any]]:
        """The setup to play, and what the manifest should say about its origin.

        `stored` is the domain of a run to go on with, which may be older than today's defaults.
        """
        if self.earlier and not (stored or self.given & SEARCH):
            stored = self.earlier.domain
        is_unchanged = not self.given & Campaign.with_role(Role.EPISODE)

        def keeps(domain: Domain) -> bool:
            return stored is not None and domain.is_same_as(stored)

        setup = gather(self.campaign, objects, keeps, is_unchanged)
        listed = None
        if self.earlier:
            setup, listed = _with_earlier_cases(setup, self.earlier, self.given)
            setup = _noting_environment(setup, self.earlier, self.given)
            if "agent" not in self.given:  # The run's copy of it lacks the evaluations.
                setup = replace(setup, trained=self.earlier.manifest.trained or setup.trained)
        # `gather` fills these in from the agent's files and the subject.
        own = self.campaign.model_dump(mode="json", include={"env_args", "max_steps", "width"})
        given = own | {"env_args": sorted(own["env_args"])}
        facts = {"given": given, "listed_cases": listed_cases(setup) or listed}
        if self.earlier and (fault := _fault_of(self.earlier)):
            note = f"The results of {self.earlier} were wrong, so these differ from them. {fault}"
            return setup.noting(note), facts | {"correction": fault}
        return setup, facts


def campaign_from(source: str | None, overrides: Mapping[str, Any]) -> Plan:
    """`source` is what `read_campaign` takes, or a run."""
    if not source or source in BUILT_IN or not ("://" in source or os.path.isdir(source)):
        return Plan(read_campaign(source, overrides))
    if not ("://" in source or Path(source, MANIFEST).exists()):
        refuse_agent(source, Path(source).glob("[!.]*"))
    run = Run(source)
    table = run.as_campaign()
    given = frozenset(key for key, value in overrides.items() if value is not None)
    if "agent" in given:
        table = {k: v for k, v in table.items() if k not in Campaign.with_role(Role.AGENT)}
    if "agent" in given or run.manifest.given:
        table |= _without_agents_settings(run, table)  # `gather` adds those of the agent that plays
    if "generator" in given and table["lag"] == generators.default_lag(table["generator"]):
        del table["lag"]  # The new generator has its own default.
    generator = str(overrides.get("generator") or table["generator"])
    if "from_file" in given or not generators.rate_method(generator, any(run.domain.quantities)):
        table["max_rate"] = None  # These cases give no rate.
    if given & (SEARCH | BOX):
        table |= {"behave_as": None, "follow_up": True}  # New cases get today's methods.
        table["width"] = run.manifest.given.width if run.manifest.given else table["width"]
    if given & SEARCH or not given & BOX:
        table["from_file"] = None  # `_with_earlier_cases` lists them again if they are wanted
    return Plan(Campaign.parse(override(table, overrides)), run, given)


def listed_cases(setup: Setup) -> int | None:
    """How many cases the setup's case file holds, if it has one."""
    return case_file.count(setup.files[CASES]) if CASES in setup.files else None


def _fault_of(run: Run) -> str | None:
    try:
        return earlier_fault(run, run.setup())
    except BadInput as error:
        log.info("%s cannot be loaded here, so it is not checked: %s", run, error)
        return None


def _without_agents_settings(run: Run, table: Mapping[str, Any]) -> dict[str, Any]:
    """The environment's settings as they were before the run's agent added its own."""
    env_args, max_steps = table["env_args"], table["max_steps"]
    if given := run.manifest.given:
        own, max_steps = given.env_args, given.max_steps
    else:  # a study's runs and those of format 1 do not say, so ask the agent's files again
        files = run.setup().files
        stored = {name.removeprefix(AGENT): files[name] for name in files if name.startswith(AGENT)}
        training = agents.training(stored)
        added = training.env_args | {"max_episode_steps": training.max_steps}
        own = [name for name in env_args if (name, env_args[name]) not in added.items()]
        max_steps = None if max_steps == training.max_steps else max_steps
    kept = {name: value for name, value in env_args.items() if name in own}
    return {"env_args": kept, "max_steps": max_steps}


def _noting_environment(setup: Setup, run: Run, given: frozenset[str]) -> Setup:
    before, now = run.manifest.settings.to_json(), setup.campaign.to_json()
    for key in ("env_args", "max_steps"):
        if "agent" in given and key not in given and before[key] != now[key]:
            setup = setup.noting(
                f"Each agent plays in the environment that its own files name, so '{key}' is "
                f"{now[key] or 'the default'} here and {before[key] or 'the default'} in {run}. "
                "To compare the agents in one environment, give the same values with --set.",
            )
    return setup


def _with_earlier_cases(setup: Setup, run: Run, given: frozenset[str]) -> tuple[Setup, int | None]:
    """`setup` made to play `run`'s cases unless the user asked for others, and their number."""
    earlier, played = run.setup(), len(run.results(["case_id"]))
    learns = generators.may_learn(earlier.campaign.generator) and CASES not in earlier.files
    has_new_box = bool(given & BOX) and not setup.domain.is_same_as(run.domain)
    if given & SEARCH or has_new_box or CASES in setup.files:
        return _noting_new_cases(setup, run, given, has_new_box, learns), None
    if not (played or CASES in earlier.files):
        return setup, None
    # The earlier cases may lack the seed that a new launch would add.
    if setup.domain.names not in (run.domain.names, [*run.domain.names, SEED]):
        raise BadInput(
            f"The cases of {run} do not fit this launch, whose subject has other dimensions. "
            "Keep the run's subject and environment, or add --seed to search for new cases."
        )
    # Even where the new agent's or the user's env_args would give other bounds.
    setup = replace(setup, domain=run.domain)
    if setup.campaign.behave_as:
        setup = setup.noting(
            f"This run plays by the rules of prt-ray {setup.campaign.behave_as}, as {run} did, so "
            "that the two can be compared. Launch the campaign itself to get later corrections.",
        )
    if CASES in earlier.files:
        return _listing(setup, run, earlier.files[CASES]), None
    # A learner's cases follow its results, and a validity filter's follow the subject.
    changed = given - Campaign.with_role(Role.ADJUSTABLE)
    has_other_subject = changed - Campaign.with_role(Role.AGENT)
    if (learns and changed) or (run.manifest.has_validity_filter and has_other_subject):
        cases = np.column_stack(run.results(run.domain.columns).columns)
        setup = setup.noting(f"The cases are those of {run}, whose generator is not run again.")
        return _listing(setup, run, case_file.to_parquet(cases, run.domain)), None
    return setup, played


def _listing(setup: Setup, run: Run, cases: bytes) -> Setup:
    held = case_file.count(cases)
    if (setup.campaign.cases or 0) > held:
        raise BadInput(
            f"{run} has only {held:,} cases to play again. Leave out --cases to play those, or add "
            "--seed to search for new ones."
        )
    return replace(setup.changed(from_file=str(run)), files={**setup.files, CASES: cases})


def _noting_new_cases(
    setup: Setup, run: Run, given: frozenset[str], has_new_box: bool, learns: bool
) -> Setup:
    before, now = run.manifest.settings.to_json(), setup.campaign.to_json()
    if CASES in setup.files and "from_file" not in given:
        return setup  # the run's own file, in another box
    asked = sorted(given & SEARCH | (given & BOX if has_new_box else set()))
    is_same = all(before.get(key) == now[key] for key in asked)
    if is_same and not (learns or before["from_file"]):
        return setup
    return setup.noting(
        f"These are not the cases of {run}, since '{asked[0]}' was given. 'diff' compares only "
        "the cases that two runs share.",
    )
