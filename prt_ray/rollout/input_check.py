"""Trial episodes that show when an agent is given inputs that it never saw in training."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from prt_ray import limits
from prt_ray.agents.trials import FIRST_STEPS
from prt_ray.rollout.case_env import CaseEnv
from prt_ray.rollout.deadline import Overdue, deadline
from prt_ray.rollout.loaded import LoadedSetup
from prt_ray.subjects.vary.conditions import SEED
from prt_ray.text import count, listed

log = logging.getLogger(__name__)

CLIPPED_STEPS = 2
"""Later on, a clipped input may be the result of a stumble and not its cause."""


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


def beyond_training(loaded: LoadedSetup) -> Iterator[str]:
    """Notices for the quantities that drive an input of the agent's normaliser to its clip."""
    dimensions, varied = loaded.setup.domain.dimensions, loaded.nominal.varied
    keys = [key for key in varied if key != SEED and not key.startswith(("push", "action_"))]
    if not keys:
        return
    try:
        with deadline(loaded.campaign.case_timeout):
            usual = _clipped(loaded, {})
            found = {
                key: max(
                    (len(_clipped(loaded, {key: end}) - usual), str(end))
                    for end in (dimensions[key].extremes if key in dimensions else [varied[key]])
                )
                for key in keys
            }
    except (Overdue, Exception) as error:
        log.info("The check of the agent's inputs raised %r", error, exc_info=True)
        return
    for key, (inputs, end) in found.items():
        if inputs:
            fix = "Narrow its range, or retrain the agent with it."
            if key.partition(".")[0] in ("mass", "body_mass"):
                fix = "To show it the nominal body instead, add --set show_nominal_body=true."
            yield (
                f"The agent sees what it never saw in training: {key} = {end} drives "
                f"{count(inputs, 'input')} of its normaliser to the clip, so it may fail from what "
                f"it observes and not from the change itself. {fix}"
            )


def _clipped(loaded: LoadedSetup, varied: dict[str, Any]) -> set[str]:
    """The inputs that are clipped at the start of the nominal case, with only `varied` changed."""
    case_env, policy = CaseEnv(loaded), loaded.agent.policy()
    try:
        observation = case_env.start(replace(loaded.nominal, varied=varied), limits.STEPS)
        clipped = set(loaded.agent.clipped(observation))
        for _ in range(CLIPPED_STEPS):
            observation, _, terminated, truncated, _ = case_env.env.step(policy(observation))
            clipped |= set(loaded.agent.clipped(observation))
            if terminated or truncated:
                break
        return clipped
    finally:
        case_env.close()
