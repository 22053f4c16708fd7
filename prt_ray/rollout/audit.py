"""Replaying some of the lockstep loop's cases in the plain loop, all through a run.

The self-check cannot see what only rare cases bring out, such as state that all lanes share.
"""

import logging
import random
import time
from typing import Any

from prt_ray.errors import LockstepDiffers
from prt_ray.records import FAIL, TIMEOUT, Outcome
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop

log = logging.getLogger(__name__)

SHARE = 0.01
"""Of the time spent in lockstep."""
HEAD_START_S = 0.5
"""For users' code, so that a short run is audited too."""

Played = tuple[Request, Outcome]


class Audit:
    """Holds a few outcomes back until their replays agree. Which ones changes no result."""

    def __init__(self, loaded: LoadedSetup, plain: PlainLoop, episode_s: float) -> None:
        self._plain = plain
        self._has_users_code = bool(loaded.setup.code.has_files or loaded.is_wrapped)
        self._credit_s = HEAD_START_S if self._has_users_code else 0.0
        self._cost_s = 0.0 if self._has_users_code else episode_s
        self._held: list[Played] = []
        self._random = random.Random()

    @property
    def has_case(self) -> bool:
        return bool(self._held)

    def sample(self, played: list[Played], spent_s: float) -> list[Played]:
        """Take what the time spent in lockstep pays for, and return the rest."""
        self._credit_s += SHARE * spent_s
        if self._credit_s <= self._cost_s or not played:
            return played
        count = int(self._credit_s / self._cost_s) if self._cost_s else 1
        # Failures are rare and matter most, so they come first half of the time.
        prefers_failures = self._random.random() < 0.5
        order = sorted(
            self._random.sample(played, len(played)),
            key=lambda pair: not (prefers_failures and pair[1].verdict == FAIL),
        )
        self._held = order[:count]
        return order[count:]

    def replay(self) -> tuple[Any, Outcome]:
        """Release one held outcome, by its key. Raises LockstepDiffers if its replay differs."""
        (request, fast), started = self._held.pop(), time.perf_counter()
        plain = self._plain.play(request)
        self._cost_s = time.perf_counter() - started
        self._credit_s -= self._cost_s
        if plain.verdict == TIMEOUT:
            log.info("Case %s is too slow in the plain loop to be audited.", request.key)
        elif plain.result != fast.result:
            raise LockstepDiffers(self._explain(request, fast, plain))
        return request.key, fast

    def _explain(self, request: Request, fast: Outcome, plain: Outcome) -> str:
        if self._plain.play(request).result != plain.result:
            cause = (
                "It also differs from itself when played twice, so the subject draws on randomness "
                "or memory that its case and seed do not decide. Draw all randomness from the seed "
                "that reset is given, and clear all state there"
            )
        elif self._has_users_code:
            cause = (
                "Episodes that run side by side share some state: in a module, a class, a file or "
                "np.random. Keep it on self or on the environment, or add --set lockstep=false"
            )
        else:
            cause = "The fast lanes are not faithful on this machine. Add --set lockstep=false"
        return (
            "This run's results cannot be trusted: a case had another result when it was played "
            f"alone.\nIn lockstep it gave {_in_brief(fast)}, and alone {_in_brief(plain)}. "
            f"{cause}, and launch again."
        )


def _in_brief(outcome: Outcome) -> str:
    if not outcome.was_judged:
        return f"an error ({outcome.reason})"
    margin = "" if outcome.margin is None else f", margin {outcome.margin:.6g}"
    return (
        f"'{outcome.reason or outcome.verdict}' ({outcome.steps:,} steps, return "
        f"{outcome.episode_return:.6g}{margin}, hash {str(outcome.trajectory_hash)[:8]})"
    )
