"""Mountain Car, from a chosen position and velocity."""

import gymnasium as gym

from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Real
from prt_ray.subjects.base import Episode
from prt_ray.subjects.built_in import MakeEnv
from prt_ray.subjects.classic_control import ClassicControl


class MountainCar(ClassicControl):
    env_id = "MountainCarContinuous-v0"
    domain = {
        "position": Real(-1.0, 0.0, prior="middle"),
        "velocity": Real(-0.05, 0.05, prior="middle"),
    }
    max_steps: int
    bundled_agent = "mountain-car"
    fails_when = "the car does not reach the flag"

    def configure(self, campaign: Campaign, make_env: MakeEnv) -> None:
        if not self.max_steps:
            # 0.1.0 gave the discrete variant the continuous one's 999 steps.
            registered = gym.registry.get(str(self.env_id))
            own_limit = registered and not campaign.behave_as and registered.max_episode_steps
            self.max_steps = own_limit or 999

    def failure(self, episode: Episode) -> str | None:
        return None if episode.terminated else "never reached the flag"

    def margin(self, episode: Episode) -> float:
        return 1 - episode.steps / self.max_steps
