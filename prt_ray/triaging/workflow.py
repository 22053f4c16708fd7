"""Running a triage on the runtime, and storing what it finds."""

import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, redirect_stdout
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from prt_ray.campaign.reading import override
from prt_ray.errors import BadInput
from prt_ray.records import Outcome
from prt_ray.runtime import batches
from prt_ray.runtime.connection import Connection, Placement
from prt_ray.runtime.driver import Runtime
from prt_ray.runtime.messages import Update
from prt_ray.setup import with_agent
from prt_ray.store.run import Run
from prt_ray.triaging import scenes
from prt_ray.triaging.examine import examine
from prt_ray.triaging.recording import record
from prt_ray.triaging.results import Triage
from prt_ray.workflows.playable import require_playable

LEAST_BUDGET = 100


@dataclass(frozen=True)
class TriageProgress:
    """How far a triage has come. `done` and `total` count the episodes of its present batch."""

    doing: str
    done: int
    total: int
    episodes: int
    budget: int
    waiting: str | None
    notices: list[str]


class SecondAgent(NamedTuple):
    path: str | None = None
    vecnormalize: str | None = None
    is_trusted: bool = False
    objects: Mapping[str, bytes] | None = None


def triage(
    run: Run,
    budget: int,
    second: SecondAgent,
    placement: Placement,
    watch: Callable[[TriageProgress], None],
    allow_mixed: bool = False,
) -> Triage:
    """Triage `run` and save the tables in it."""
    if budget < LEAST_BUDGET:
        raise BadInput(f"--budget must be {LEAST_BUDGET} episodes or more, not {budget}.")
    setups = [run.setup().changed(allow_mixed=True) if allow_mixed else run.setup()]
    given = override({}, {"agent": second.path, "vecnormalize": second.vecnormalize})
    if second.path:
        agent, normaliser = given["agent"], given.get("vecnormalize")
        setups.append(with_agent(setups[0], agent, normaliser, second.is_trusted, second.objects))
    elif given or second.is_trusted:
        flag = "--vecnormalize" if given else "--trust-agent"
        raise BadInput(f"{flag} is the second agent's. Give that with --agent too.")
    fingerprint = require_playable(run, setups[0], opt_in="--allow-mixed")

    with ExitStack() as exits:
        spent = 0

        @cache
        def runtime() -> Runtime:
            """Started on first use, so that a run without failures needs no Ray."""
            connection = exits.enter_context(Connection(placement))
            return exits.enter_context(Runtime(connection, setups, [fingerprint]))

        def play(doing: str, cases: np.ndarray, agent: int, plain: bool) -> list[Outcome]:
            nonlocal spent

            def report(done: int, update: Update) -> None:
                counts = done, len(cases), spent + done, budget
                watch(TriageProgress(doing, *counts, update.waiting, update.notices))

            outcomes = batches.play(runtime(), cases, report, agent, plain)
            spent += len(cases)
            return outcomes

        found = examine(run, setups[0], play, budget, second.path)
    # The tables are safe first, since a graphics driver can crash this process.
    found.save(run)
    recorded: list[scenes.Scene] = []
    counts = len(found.examples), spent, budget
    watch(TriageProgress("drawing", 0, *counts, None, []))
    with redirect_stdout(sys.stderr):  # environments print, and stdout is for results
        for scene in record(setups[0], found):
            recorded.append(scene)
            watch(TriageProgress("drawing", len(recorded), *counts, None, []))
    scenes.save(run, recorded)
    return found
