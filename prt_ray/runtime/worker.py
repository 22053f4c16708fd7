"""The rollout actor: one core that plays the cases it is dealt."""

import faulthandler
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import ray

from prt_ray.errors import BadInput, describe
from prt_ray.generators.base import Summariser
from prt_ray.records import Outcome
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.outcomes import NODE
from prt_ray.rollout.runner import EpisodeRunner
from prt_ray.rollout.self_check import SelfCheck, self_check
from prt_ray.setup import Setup

GRACE_S = 5.0
EPISODES_IN_SELF_CHECK = 8

Key = tuple[int, int]
"""A job, and a case's id in it."""
Order = tuple[Key, int, bool, list[float], Summariser | None]
"""A key, the setup to play with, whether in the plain loop, the case, and what to summarise."""


class Worker:
    def whereabouts(self) -> tuple[str, str]:
        return ray.get_runtime_context().get_node_id(), NODE

    def prepare(self, setups: list[Setup], probe_seed: int) -> list[SelfCheck] | BadInput:
        self._timeout = max(setup.campaign.case_timeout for setup in setups)
        self._runners: list[EpisodeRunner] = []
        findings = []
        for setup in setups:
            try:
                loaded = LoadedSetup(setup)
            except BadInput as refusal:
                return refusal
            except Exception as error:
                return BadInput(f"The campaign cannot be loaded: {describe(error)}. Correct it.")
            if torch := sys.modules.get("torch"):
                torch.set_num_threads(1)
            with _or_die(EPISODES_IN_SELF_CHECK * self._timeout + 60):
                runner, found = self_check(loaded, probe_seed)
            self._runners.append(runner)
            findings.append(found)
        # What is loaded stays, and the collector would go through all of torch again and again.
        gc.freeze()
        return findings

    def play(self, orders: list[Order], seconds: float) -> list[tuple[Key, Outcome]]:
        """Take on `orders`, play for about `seconds`, and return what has finished."""
        for key, setup, plain, values, summarise in orders:
            self._runners[setup].add(Request(key, values, summarise), plain)
        busy = [runner for runner in self._runners if runner.has_work]
        finished = []
        for runner in busy:
            with _or_die(seconds + self._timeout + GRACE_S):
                finished += runner.advance(seconds / len(busy))
        return finished

    def play_alone(self, order: Order) -> list[tuple[Key, Outcome]]:
        """Play one case and nothing else, so that a crash can only be its doing."""
        key, setup, _, values, summarise = order
        with _or_die(self._timeout + GRACE_S):
            return [(key, self._runners[setup].plain.play(Request(key, values, summarise)))]


_NOWHERE = os.open(os.devnull, os.O_WRONLY)


@contextmanager
def _or_die(seconds: float) -> Iterator[None]:
    """End the process after `seconds`: compiled code that hangs cannot be interrupted."""
    faulthandler.dump_traceback_later(seconds, exit=True, file=_NOWHERE)
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()
