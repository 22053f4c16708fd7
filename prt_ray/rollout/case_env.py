"""An environment that plays one case after another. The plain loop has one, and so has a lane."""

import logging
from dataclasses import replace
from typing import Any

import gymnasium as gym

from prt_ray.rollout.loaded import LoadedSetup
from prt_ray.rollout.recorder import Recorder
from prt_ray.subjects.base import Episode
from prt_ray.subjects.lanes import SimulationError
from prt_ray.subjects.vary.conditions import Conditions

log = logging.getLogger(__name__)

ENDED_BY_WRAPPER = (
    "a wrapper terminated the episode; set fail_when to terminated if that is a failure, "
    "or to truncated if it is a success"
)


class CaseEnv:
    """It has a subject of its own, so that what one notes of a case reaches no other episode."""

    env: gym.Env
    """As the agent sees it. `start` may replace it."""

    def __init__(self, loaded: LoadedSetup, **env_args: Any) -> None:
        self._loaded, self._env_args = loaded, env_args
        self.subject = loaded.setup.new_subject()
        self._recorder: Recorder | None = None

    def start(self, conditions: Conditions, max_steps: int) -> Any:
        """Begin an episode, and return the agent's first observation."""
        if not self._loaded.reuses_envs:
            self.close()
        if not self._recorder:
            made = self._loaded.make_env(self.subject, conditions, **self._env_args)
            self.env, self._recorder = made
        self._recorder.cue(conditions, max_steps)
        return self.env.reset(seed=conditions.seed)[0]

    @property
    def recorder(self) -> Recorder:
        """That of the episode which has been started."""
        assert self._recorder
        return self._recorder

    def episode(self, terminated: bool, info: dict[str, Any]) -> Episode:
        """The episode that has just ended. The arguments are those that the agent's side saw."""
        episode, campaign = self.recorder.episode(), self._loaded.campaign
        if campaign.fail_when:
            return replace(episode, terminated=bool(terminated), info=episode.info | info)
        # The subject's oracle cannot know what that ending means. 0.1.0 took it for a cut-off.
        if terminated and not episode.terminated and self._loaded.judges_termination:
            raise SimulationError(ENDED_BY_WRAPPER)
        return episode

    def close(self) -> None:
        """The next `start` makes a new environment."""
        if self._recorder:
            self._recorder = None
            try:
                self.env.close()
            except Exception as error:
                log.debug("Closing the environment raised %r", error)
