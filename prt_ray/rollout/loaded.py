"""What both loops share: building environments, and judging finished episodes."""

import hashlib
import math
import socket
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from prt_ray import limits, subjects
from prt_ray.errors import BadInput, describe
from prt_ray.records import ERROR, FAIL, PASS, TIMEOUT, Outcome
from prt_ray.rollout.recorder import Recorder
from prt_ray.setup import Setup
from prt_ray.subjects.base import Episode, Subject

NODE = socket.gethostname()


class Request(NamedTuple):
    """A case to play."""

    key: Any
    values: list[float]
    summarise: Callable[[Subject, Episode], np.ndarray] | None = None
    max_steps: int = limits.STEPS


class SimulationError(Exception):
    """The episode says nothing about the agent."""


class LoadedSetup:
    """A setup, loaded: its subject and its agent, checked against each other."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.campaign, self.subject = setup.campaign, setup.subject
        self.agent = setup.load_agent()
        env, recorder = self.make_env()
        with env:
            self.agent.check(env)
        self.is_wrapped = env is not recorder
        self.max_steps = recorder.max_steps
        if mujoco := sys.modules.get("mujoco"):
            # It would print each warning and write a log file; `judge` reports them.
            mujoco.set_mju_user_warning(lambda message: None)

    def make_env(self, **env_args: Any) -> tuple[gym.Env, Recorder]:
        """The environment as the agent sees it, and the recorder inside its wrappers."""
        code = self.setup.code
        inner = subjects.make_env(self.subject, self.campaign, code, **env_args)
        recorder = Recorder(inner, self.subject, self.campaign.exec_seed)
        env: gym.Env = recorder
        for wrapper in self.campaign.wrappers:
            name = (
                wrapper.name
                if {".", ":"} & set(wrapper.name)
                else f"gymnasium.wrappers:{wrapper.name}"
            )
            wrap = code.resolve(name)
            try:
                env = wrap(env, **wrapper.args)
            except Exception as error:
                raise BadInput(
                    f"The wrapper {wrapper.name} cannot be applied: {code.locate(error)}. "
                    "Check its args."
                ) from None
        return self.agent.wrap(env), recorder

    @property
    def reuses_envs(self) -> bool:
        # A wrapper may remember earlier episodes, as running normalisers do.
        return self.subject.reuse_env and not self.is_wrapped

    def judge(self, episode: Episode, request: Request, duration_s: float) -> Outcome:
        episode_return = episode.episode_return
        _require_sound(episode, episode_return)
        reason = self.subject.failure(episode)
        least = self.campaign.min_return
        if not reason and least is not None and episode_return < least:
            reason = f"return below {least:g}"
        margin = self.subject.margin(episode)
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
            request.summarise(self.subject, episode) if request.summarise else None,
        )

    def unjudged(self, error: BaseException, duration_s: float) -> Outcome:
        """The outcome of a case whose episode raised `error`."""
        reason = str(error) if isinstance(error, SimulationError) else describe(error)
        trace = "".join(traceback.format_exception(error)).replace(f"{self.setup.code.folder}/", "")
        outcome = unplayed(ERROR, _storable(reason), duration_s)
        return outcome._replace(traceback=trace[-8000:])


def unplayed(verdict: str, reason: str, duration_s: float, node: str = NODE) -> Outcome:
    return Outcome(verdict, reason, duration_s=duration_s, finished_at=time.time(), node=node)


def timed_out(limit_s: float, node: str = NODE) -> Outcome:
    return unplayed(TIMEOUT, f"no result within {limit_s:g} s", limit_s, node)


def _storable(reason: str) -> str:
    return reason[:500].encode(errors="backslashreplace").decode()


def _require_sound(episode: Episode, episode_return: float) -> None:
    mujoco = sys.modules.get("mujoco")
    data = getattr(episode.env.unwrapped, "data", None)
    # MuJoCo resets an unstable simulation in mid-episode, and only counts a warning.
    if mujoco and isinstance(data, mujoco.MjData) and (counts := data.warning.number).any():
        kind = mujoco.mjtWarning(int(counts.argmax())).name
        raise SimulationError(f"the simulation went unstable ({kind})")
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
