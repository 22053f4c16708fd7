"""A trial episode that shows when an agent is given inputs that were constant in its training."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from prt_ray.agents.trials import FIRST_STEPS
from prt_ray.rollout.case_env import CaseEnv
from prt_ray.rollout.deadline import Overdue, deadline
from prt_ray.rollout.loaded import LoadedSetup
from prt_ray.text import count, listed

log = logging.getLogger(__name__)


def changed_constants(loaded: LoadedSetup) -> Iterator[str]:
    """A notice if such inputs take other values in the nominal case, with nothing varied."""
    try:
        with deadline(loaded.campaign.case_timeout):
            inputs = loaded.agent.changed_constants(_first_observations(loaded))
    except (Overdue, Exception) as error:
        log.info("The check of the agent's constant inputs raised %r", error, exc_info=True)
        return
    if inputs:
        yield (
            f"The agent sees other values in {count(len(inputs), 'input')} that never varied in "
            f"its training: {listed(inputs, 3)}. Its normaliser magnifies them, so it may fail "
            "from that alone. Give the environment the version and arguments that it had in "
            "training, or hold those inputs constant with a wrapper."
        )


def _first_observations(loaded: LoadedSetup) -> Iterator[Any]:
    case_env, policy, is_over = CaseEnv(loaded), loaded.agent.policy(), False
    try:
        observation = case_env.start(replace(loaded.nominal, varied={}), FIRST_STEPS)
        while not is_over:
            yield observation
            observation, _, terminated, truncated, _ = case_env.env.step(policy(observation))
            is_over = terminated or truncated
    finally:
        case_env.close()
