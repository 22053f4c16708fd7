"""The trial episodes that a built-in subject asks for before a campaign."""

import logging

from prt_ray import limits
from prt_ray.rollout.case_env import CaseEnv
from prt_ray.rollout.deadline import Overdue, deadline
from prt_ray.rollout.loaded import LoadedSetup
from prt_ray.subjects import simulators
from prt_ray.subjects.base import Episode
from prt_ray.subjects.built_in import BuiltInSubject
from prt_ray.subjects.lanes import SimulationError
from prt_ray.subjects.vary.conditions import Conditions

log = logging.getLogger(__name__)


def trial_notes(loaded: LoadedSetup) -> list[str]:
    """What the subject has to tell the user, such as that a robot falls in its nominal case."""
    if not isinstance(loaded.subject, BuiltInSubject):
        return []

    def play(conditions: Conditions) -> Episode:
        case_env, is_over = CaseEnv(loaded), False
        try:
            with deadline(loaded.campaign.case_timeout):
                observation, policy = (
                    case_env.start(conditions, limits.STEPS),
                    loaded.agent.policy(),
                )
                while not is_over:
                    observation, _, terminated, truncated, info = case_env.env.step(
                        policy(observation)
                    )
                    is_over = terminated or truncated
            if warning := simulators.warning(case_env.env):
                raise SimulationError(warning)
            return case_env.episode(terminated, info)
        finally:
            case_env.close()

    notes = []
    try:
        for note in loaded.subject.trial_notes(play, loaded.nominal, loaded.setup.domain):
            notes.append(note)
    except (Overdue, Exception) as error:
        log.info("A trial episode raised %r, which the cases will report.", error, exc_info=True)
    return notes
