"""The trial episodes that a built-in subject asks for: before a campaign, and in a diagnosis."""

import logging
import time
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import gymnasium as gym

from prt_ray import limits
from prt_ray.records import PASS, Outcome
from prt_ray.rollout.case_env import CaseEnv
from prt_ray.rollout.deadline import Overdue, deadline
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.outcomes import broken, timed_out
from prt_ray.subjects import simulators
from prt_ray.subjects.base import Episode
from prt_ray.subjects.built_in import BuiltInSubject, Diagnosis
from prt_ray.subjects.lanes import SimulationError
from prt_ray.subjects.vary.conditions import Conditions

log = logging.getLogger(__name__)


def trial_notes(loaded: LoadedSetup) -> list[str]:
    """What the subject has to tell the user, such as that a robot falls in its nominal case."""
    if not isinstance(loaded.subject, BuiltInSubject):
        return []
    notes, play = [], partial(_play, loaded, None)
    try:
        for note in loaded.subject.trial_notes(play, loaded.nominal, loaded.setup.domain):
            notes.append(note)
    except (Overdue, Exception) as error:
        log.info("A trial episode raised %r, which the cases will report.", error, exc_info=True)
    return notes


class DiagnosisLoop:
    """Plays the requests of the subject's diagnosis. What it measures is the outcome's summary."""

    def __init__(self, loaded: LoadedSetup) -> None:
        self._loaded = loaded

    def play(self, request: Request) -> Outcome:
        """Whatever goes wrong in the episode becomes its outcome."""
        loaded, started = self._loaded, time.perf_counter()
        try:
            summary = self._diagnosis.play(partial(_play, loaded, request.key), request.values)
        except Overdue:
            return timed_out(loaded.campaign.case_timeout)
        except (Exception, SystemExit) as error:
            log.info("An episode of the diagnosis raised %r", error)
            return broken(error, loaded.setup.code.folder, time.perf_counter() - started)
        return Outcome(PASS, duration_s=time.perf_counter() - started, summary=list(summary))

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        loaded = self._loaded
        assert isinstance(loaded.subject, BuiltInSubject)
        return loaded.subject.diagnosis(loaded.nominal, loaded.setup.domain)


def _play(
    loaded: LoadedSetup,
    key: object,
    conditions: Conditions,
    is_over: Callable[[gym.Env], bool] | None = None,
    **env_args: Any,
) -> Episode:
    """With its first two arguments bound, this is a subject's `Play`."""
    case_env, has_ended = CaseEnv(loaded, **env_args), False
    try:
        with deadline(loaded.campaign.case_timeout, key):
            observation, policy = case_env.start(conditions, limits.STEPS), loaded.agent.policy()
            while not has_ended:
                observation, _, terminated, truncated, info = case_env.env.step(policy(observation))
                has_ended = is_over(case_env.env) if is_over else terminated or truncated
        if warning := simulators.warning(case_env.env):
            raise SimulationError(warning)
        return case_env.episode(terminated, info)
    finally:
        case_env.close()
