"""From a finished or broken episode to its outcome. Both loops end here."""

import hashlib
import math
import socket
import time
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.errors import describe
from prt_ray.records import ERROR, FAIL, PASS, TIMEOUT, Outcome
from prt_ray.rollout.loaded import Request
from prt_ray.subjects import oracle, simulators
from prt_ray.subjects.base import Episode, Subject
from prt_ray.subjects.lanes import SimulationError

NODE = socket.gethostname()


def judge(
    subject: Subject, campaign: Campaign, episode: Episode, request: Request, duration_s: float
) -> Outcome:
    """Raises SimulationError if the episode says nothing about the agent."""
    episode_return = episode.episode_return
    _require_sound(episode, episode_return)
    reason = oracle.failure(subject, campaign, episode)
    margin = subject.margin(episode)
    digest = hashlib.blake2b(digest_size=16)
    for part in (episode.actions, episode.observations[-1]):
        _feed(digest, part)
    return Outcome(
        FAIL if reason else PASS,
        (_storable(reason) if isinstance(reason, str) else "failed") if reason else None,
        episode.steps,
        episode_return,
        None if margin is None or math.isnan(margin) else float(margin),
        digest.hexdigest(),
        duration_s,
        time.time(),
        NODE,
        request.summarise(subject, episode) if request.summarise else None,
    )


def broken(error: BaseException, code_folder: Path, duration_s: float) -> Outcome:
    """The outcome of a case whose episode raised `error`."""
    reason = str(error) if isinstance(error, SimulationError) else describe(error)
    trace = "".join(traceback.format_exception(error)).replace(f"{code_folder}/", "")
    return unplayed(ERROR, _storable(reason), duration_s)._replace(traceback=trace[-8000:])


def unplayed(verdict: str, reason: str, duration_s: float, node: str = NODE) -> Outcome:
    return Outcome(verdict, reason, duration_s=duration_s, finished_at=time.time(), node=node)


def timed_out(limit_s: float, node: str = NODE) -> Outcome:
    return unplayed(TIMEOUT, f"no result within {limit_s:g} s", limit_s, node)


def _storable(reason: str) -> str:
    return reason[:500].encode(errors="backslashreplace").decode()


def _require_sound(episode: Episode, episode_return: float) -> None:
    if warning := simulators.warning(episode.env):
        raise SimulationError(f"the simulation went unstable ({warning})")
    if not math.isfinite(episode_return):
        raise SimulationError("the simulation went unstable (a reward is not finite)")
    for what, values in (("an observation", episode.observations), ("an action", episode.actions)):
        # The least of an array is NaN if any entry is. Infinite readings can be real.
        if isinstance(values, np.ndarray) and values.dtype.kind == "f" and np.isnan(values.min()):
            raise SimulationError(f"the simulation went unstable ({what} is not a number)")


def _feed(digest: Any, value: Any) -> None:
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list | tuple):
        for item in value:
            _feed(digest, item)
    elif (array := np.asarray(value)).dtype.hasobject:
        digest.update(repr(value).encode())
    else:
        digest.update(array.tobytes())
