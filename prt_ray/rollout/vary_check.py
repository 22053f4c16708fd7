"""Trial episodes that show when a varied quantity does not do what its user expects."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from prt_ray import limits
from prt_ray.rollout.case_env import CaseEnv
from prt_ray.rollout.deadline import Overdue, deadline
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.subjects.vary.conditions import SEED
from prt_ray.text import count

log = logging.getLogger(__name__)

FIRST_STEPS = 2
"""Later on, a clipped input may be the result of a stumble and not its cause."""
SEED_STEPS = 200


def without_effect(loaded: LoadedSetup, plain: PlainLoop, values: list[float]) -> Iterator[str]:
    """Notices for the arguments and seeds whose two ends give one episode, from case `values`."""
    domain = loaded.setup.domain
    for index, (name, dimension) in enumerate(domain.dimensions.items()):
        is_argument = name.startswith(("env_args.", "wrappers."))
        if name not in loaded.campaign.vary or not (is_argument or name == SEED):
            continue
        steps = limits.STEPS if is_argument else SEED_STEPS
        cases = [
            [*values[:index], dimension.encode(end), *values[index + 1 :]]
            for end in dimension.extremes
        ]
        outcomes = [plain.play(Request(name, case, max_steps=steps)) for case in cases]
        if all(o.was_judged for o in outcomes) and len({o.result for o in outcomes}) == 1:
            fix = (
                "Check that it is used, and whether it needs another argument to switch it on."
                if is_argument
                else "The case sets the whole start, so a seed matters only with noise. To start "
                "from the environment's own reset, use --set subject=gymnasium."
            )
            yield f"vary.{name} seems to have no effect: its two ends gave the same episode. {fix}"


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
        for _ in range(FIRST_STEPS):
            observation, _, terminated, truncated, _ = case_env.env.step(policy(observation))
            clipped |= set(loaded.agent.clipped(observation))
            if terminated or truncated:
                break
        return clipped
    finally:
        case_env.close()
