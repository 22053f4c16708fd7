"""Whether a run's failures come so early that shorter episodes would find them sooner."""

import math
from dataclasses import dataclass

from prt_ray.records import FAIL, PASS
from prt_ray.store.manifest import Manifest
from prt_ray.store.rate import RISK
from prt_ray.store.tally import Tally

FEWEST_FAILURES = 10
ROOM = 1.25
LEAST_GAIN = 1.5


@dataclass(frozen=True)
class ShorterEpisodes:
    max_steps: int
    longest_failure: int
    gain: float
    """The run's steps, divided by the most that its cases would have taken with `max_steps`."""
    most_missed: float
    """A 95% bound on the share of such cases' failures that come later than the longest seen."""


def shorter_episodes(tally: Tally, manifest: Manifest) -> ShorterEpisodes | None:
    """None unless cutting an episode short can only turn a late failure into a pass."""
    failures, vary = tally.verdicts[FAIL], manifest.settings.vary
    if failures < FEWEST_FAILURES or not manifest.fails_by_termination:
        return None
    if "push" in vary and "push_step" not in vary:
        return None  # The default steps of a push follow max_steps, so the cases would change.
    latest_push = vary.get("push_step", 0)
    latest_push = max(latest_push) if isinstance(latest_push, list) else latest_push
    steps = 10 * math.ceil(ROOM * max(tally.longest_failure, latest_push) / 10)
    gain = tally.steps / (tally.failing_steps + steps * tally.verdicts[PASS])
    if gain < LEAST_GAIN:
        return None
    return ShorterEpisodes(steps, tally.longest_failure, gain, 1 - RISK ** (1 / failures))
