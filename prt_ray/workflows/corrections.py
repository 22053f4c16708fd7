"""Finding out whether a stored run has results that a later release has corrected."""

import logging
import sys
from contextlib import closing, redirect_stdout

import numpy as np

from prt_ray.agents.spaces import wrappers_of
from prt_ray.rollout.case_env import CaseEnv
from prt_ray.rollout.loaded import LoadedSetup
from prt_ray.setup import Setup
from prt_ray.store.run import Run
from prt_ray.subjects import simulators
from prt_ray.subjects.built_in import BuiltInSubject
from prt_ray.subjects.vary.model_changes import changes_masses, changes_model, has_own_constants
from prt_ray.subjects.vary.physics import PhysicalDisturbance

log = logging.getLogger(__name__)


def earlier_fault(run: Run, setup: Setup) -> str | None:
    """Why the release that stored the run gave it wrong results, if it did."""
    if run.manifest.is_guarded:
        return None
    with redirect_stdout(sys.stderr):  # environments print, and stdout is for results
        loaded = LoadedSetup(setup)
        with loaded.make_env()[0] as env:
            of_agent = loaded.agent.earlier_fault(env)
        return of_agent or _fault_of_subject(setup) or _fault_of_scaling(loaded)


def _fault_of_subject(setup: Setup) -> str | None:
    subject = setup.subject
    with closing(setup.make_env(subject)) as env:
        simulation = simulators.simulation(env)
        if simulation and changes_masses(setup.campaign.vary) and has_own_constants(simulation[0]):
            return "Changing a mass undid what the environment had set in its model."
        return subject.earlier_fault(env) if isinstance(subject, BuiltInSubject) else None


def _fault_of_scaling(loaded: LoadedSetup) -> str | None:
    if not changes_model(loaded.campaign.vary):
        return None
    domain = loaded.setup.domain
    case = domain.from_unit(np.random.default_rng(0).random(len(domain)))
    with closing(CaseEnv(loaded)) as case_env:
        try:
            case_env.start(loaded.setup.conditions(case.tolist()), 1)
        except Exception as error:
            log.info("A trial start raised %r, which the cases will report.", error, exc_info=True)
            return None
        if any(
            isinstance(w, PhysicalDisturbance) and w.late_changes for w in wrappers_of(case_env.env)
        ):
            return "The environment's reset overwrote what [vary] had scaled in its model."
    return None
