"""What one step of a subject costs, so that every repeat's episodes are priced alike.

A stored `duration_s` is an episode's share of a lockstep batch. It is many times larger when few
lanes are busy, so it would charge a generator for whatever else the study happened to be running.
"""

import logging

import numpy as np

from prt_ray.runtime import batches
from prt_ray.runtime.driver import Runtime
from prt_ray.study.trials import Trial

TIMED_EPISODES = 9

logger = logging.getLogger(__name__)


def seconds_per_step(runtime: Runtime, trials: list[Trial]) -> float | None:
    """The median over some of one subject's stored cases, played again in the plain loop.

    None if no episode could be judged.
    """
    samples = [trial.sample() for trial in trials if trial.repeat == 0]
    cases = np.concatenate([sample.judged.thinned(TIMED_EPISODES).cases for sample in samples])
    chosen = np.random.default_rng(0).permutation(cases)[:TIMED_EPISODES]
    experiment = trials[0].experiment
    outcomes = batches.play(runtime, chosen, lambda *_: None, experiment.setup_index, plain=True)
    costs = [outcome.duration_s / outcome.steps for outcome in outcomes if outcome.steps]
    if not costs:
        logger.info("No episode of %s could be timed; using stored durations.", experiment.subject)
        return None
    return float(np.median(costs))
