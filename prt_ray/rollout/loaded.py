"""A setup, loaded on a worker: its agent, and the environments that the agent plays in."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property
from itertools import takewhile
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from prt_ray import limits, subjects
from prt_ray.agents.spaces import wrappers_of
from prt_ray.errors import BadInput
from prt_ray.rollout import outside_files
from prt_ray.rollout.recorder import Recorder
from prt_ray.setup import Setup
from prt_ray.subjects import simulators
from prt_ray.subjects.base import Episode, Subject
from prt_ray.subjects.built_in import BuiltInSubject
from prt_ray.subjects.vary.conditions import Conditions
from prt_ray.subjects.vary.disturb import disturb


class Request(NamedTuple):
    """A case to play."""

    key: Any
    values: list[float]
    summarise: Callable[[Subject, Episode], np.ndarray] | None = None
    max_steps: int = limits.STEPS


class LoadedSetup:
    """Raises BadInput unless the agent fits the subject's environment."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.campaign, self.subject = setup.campaign, setup.subject
        self.agent = setup.load_agent()
        self.nominal = setup.nominal
        env, recorder = self.make_env()
        with env:
            try:
                self.agent.check(env)
            except BadInput as error:
                is_reshaped = env.observation_space.shape != recorder.observation_space.shape
                if is_reshaped or not isinstance(self.subject, BuiltInSubject):
                    raise
                raise self._naming_env(self.subject.misfit(self.agent, error)) from None
        if model_file := getattr(recorder.unwrapped, "fullpath", None):
            outside_files.hear_of(str(model_file))  # A MujocoEnv has MuJoCo open it.
        self.max_steps = recorder.max_steps
        self.is_wrapped = bool(self.campaign.wrappers) or self.agent.wrap(recorder) is not recorder
        self._note_repeated_wrappers(env)
        simulators.silence()

    def _naming_env(self, misfit: BadInput) -> BadInput:
        """An agent that does not fit a subject's usual environment may belong to another."""
        if self.campaign.env or not (self.campaign.agent and self.subject.env_id):
            return misfit
        return BadInput(
            f"{misfit} No environment was named, so {self.subject.env_id} was taken. If the agent "
            "was trained in another, name that with --env ID."
        )

    def _note_repeated_wrappers(self, env: gym.Env) -> None:
        outer = takewhile(lambda wrapper: not isinstance(wrapper, Recorder), wrappers_of(env))
        applied = Counter(type(wrapper).__name__.removesuffix("Wrapper") for wrapper in outer)
        named = Counter(w.class_name.removesuffix("Wrapper") for w in self.campaign.wrappers)
        for name in sorted(named.keys() & (applied - named).keys()):
            self.agent.note(
                f"The wrapper {name} is applied twice: the agent's files name it, and so does the "
                "campaign. Remove it from the campaign's 'wrappers'."
            )

    def make_env(
        self, subject: Subject | None = None, conditions: Conditions | None = None, **env_args: Any
    ) -> tuple[gym.Env, Recorder]:
        """The environment as the agent sees it, and the recorder inside its wrappers.

        From the inside out: the subject's environment, the recorder, the disturbances of [vary],
        the campaign's wrappers, and the agent's.
        """
        subject, conditions = subject or self.subject, conditions or self.nominal
        inner = self.setup.make_env(subject, **(conditions.under("env_args") | env_args))
        recorder = Recorder(inner, subject, conditions)
        env = disturb(recorder, self.campaign, lambda: recorder.conditions)
        env = subjects.wrap(env, self.campaign, self.setup.code, conditions.wrapper_args)
        return self.agent.wrap(env), recorder

    @cached_property
    def is_batched(self) -> bool:
        """Whether the agent can act on many observations in one call, with the same bits."""
        return bool(self.agent.lane_policy(1))

    @property
    def reuses_envs(self) -> bool:
        # A wrapper may remember earlier episodes, as running normalisers do.
        is_remade = self.is_wrapped or self.nominal.under("env_args")
        return self.subject.reuse_env and not is_remade

    @property
    def judges_termination(self) -> bool:
        """Whether an episode that only a wrapper terminates would be misjudged."""
        has_own_oracle = self.setup.is_custom and type(self.subject).failure is not Subject.failure
        campaign = self.campaign
        return not (has_own_oracle or campaign.min_return is not None or campaign.behave_as)
