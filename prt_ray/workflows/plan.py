"""What a launch plays: a campaign as the user gave it, or an earlier run's cases again."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from prt_ray import agents, generators
from prt_ray.campaign import case_file
from prt_ray.campaign.reading import override, read_campaign
from prt_ray.campaign.settings import Campaign
from prt_ray.errors import BadInput
from prt_ray.setup import AGENT, CASES, Setup, gather
from prt_ray.store.run import ADJUSTABLE, Run
from prt_ray.subjects import BUILT_IN

SEARCH = {"generator", "generator_args", "seed", "block", "lag", "warmup", "widen", "from_file"}
"""Giving one of these with an earlier run asks for new cases."""
BOX = {"domain", "width", "vary", "prior", "lambda"}
"""These do too, if they change the domain."""
AGENT_KEYS = {"agent", "vecnormalize", "trust_agent"}


@dataclass(frozen=True)
class Plan:
    """A campaign whose files have not been read yet."""

    campaign: Campaign
    earlier: Run | None = None
    """The run that the campaign was taken from."""
    given: frozenset[str] = field(default_factory=frozenset)
    """The settings that the user gave on top of that run's."""

    def gather(self, objects: Mapping[str, bytes] | None = None) -> tuple[Setup, dict[str, Any]]:
        """The setup to play, and what the manifest should say about its origin."""
        setup, listed = gather(self.campaign, objects), None
        if self.earlier:
            setup, listed = _with_earlier_cases(setup, self.earlier, self.given)
            setup = _noting_environment(setup, self.earlier, self.given)
        # `gather` fills these in from the agent's files and the subject.
        own = self.campaign.model_dump(mode="json", include={"env_args", "max_steps", "width"})
        given = own | {"env_args": sorted(own["env_args"])}
        return setup, {"given": given, "listed_cases": listed_cases(setup) or listed}


def campaign_from(source: str | None, overrides: Mapping[str, Any]) -> Plan:
    """`source` is what `read_campaign` takes, or a run."""
    if not source or source in BUILT_IN or not ("://" in source or os.path.isdir(source)):
        return Plan(read_campaign(source, overrides))
    run = Run(source)
    table = run.as_campaign()
    given = frozenset(key for key, value in overrides.items() if value is not None)
    if "agent" in given:
        table["trust_agent"] = False
    if "agent" in given or "given" in run.manifest:
        table |= _without_agents_settings(run, table)  # `gather` adds those of the agent that plays
    if "generator" in given and table["lag"] == generators.default_lag(table["generator"]):
        del table["lag"]  # The new generator has its own default.
    generator = str(overrides.get("generator") or table["generator"])
    if "from_file" in given or not generators.rate_method(generator, any(run.domain.quantities)):
        table["max_rate"] = None  # These cases give no rate.
    if given & (SEARCH | BOX):
        table["behave_as"] = None
        table["width"] = run.manifest.get("given", table)["width"]
    if given & SEARCH or not given & BOX:
        table["from_file"] = None  # `_with_earlier_cases` lists them again if they are wanted
    return Plan(Campaign.parse(override(table, overrides)), run, given)


def listed_cases(setup: Setup) -> int | None:
    """How many cases the setup's case file holds, if it has one."""
    return case_file.count(setup.files[CASES]) if CASES in setup.files else None


def _without_agents_settings(run: Run, table: Mapping[str, Any]) -> dict[str, Any]:
    """The environment's settings as they were before the run's agent added its own."""
    env_args, max_steps = table["env_args"], table["max_steps"]
    if given := run.manifest.get("given"):
        own, max_steps = given["env_args"], given["max_steps"]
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
    before, now = run.manifest["campaign"], setup.campaign.to_json()
    for key in ("env_args", "max_steps"):
        if "agent" in given and key not in given and before[key] != now[key]:
            setup = _noting(
                setup,
                f"Each agent plays in the environment that its own files name, so '{key}' is "
                f"{now[key] or 'the default'} here and {before[key] or 'the default'} in {run}. "
                "To compare the agents in one environment, give the same values with --set.",
            )
    return setup


def _with_earlier_cases(setup: Setup, run: Run, given: frozenset[str]) -> tuple[Setup, int | None]:
    """`setup` made to play `run`'s cases unless the user asked for others, and their number."""
    earlier, played = run.setup(), len(run.results(["case_id"]))
    learns = generators.may_learn(earlier.campaign.generator) and CASES not in earlier.files
    has_new_box = bool(given & BOX) and setup.domain.to_json() != run.domain.to_json()
    if given & SEARCH or has_new_box or CASES in setup.files:
        return _noting_new_cases(setup, run, given, has_new_box, learns), None
    if not (played or CASES in earlier.files):
        return setup, None
    if setup.domain.names != run.domain.names:
        raise BadInput(
            f"The cases of {run} do not fit this launch, whose subject has other dimensions. "
            "Keep the run's subject and environment, or add --seed to search for new cases."
        )
    # Even where the new agent's or the user's env_args would give other bounds.
    setup = replace(setup, domain=run.domain)
    if setup.campaign.behave_as:
        setup = _noting(
            setup,
            f"This run plays by the rules of prt-ray {setup.campaign.behave_as}, as {run} did, so "
            "that the two can be compared. Launch the campaign itself to get later corrections.",
        )
    if CASES in earlier.files:
        return _listing(setup, run, earlier.files[CASES]), None
    # A learner's cases follow its results, and a validity filter's follow the subject.
    changed = given - ADJUSTABLE
    if (learns and changed) or (run.manifest["has_validity_filter"] and changed - AGENT_KEYS):
        cases = np.column_stack(run.results(run.domain.columns).columns)
        setup = _noting(setup, f"The cases are those of {run}, whose generator is not run again.")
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
    before, now = run.manifest["campaign"], setup.campaign.to_json()
    if CASES in setup.files and "from_file" not in given:
        return setup  # the run's own file, in another box
    asked = sorted(given & SEARCH | (given & BOX if has_new_box else set()))
    is_same = all(before.get(key) == now[key] for key in asked)
    if is_same and not (learns or before["from_file"]):
        return setup
    return _noting(
        setup,
        f"These are not the cases of {run}, since '{asked[0]}' was given. 'diff' compares only "
        "the cases that two runs share.",
    )


def _noting(setup: Setup, note: str) -> Setup:
    return replace(setup, notes=(*setup.notes, note))
