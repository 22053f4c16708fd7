"""Mountain Car, from a chosen position and velocity."""

from prt_ray.domain import Real
from prt_ray.subjects.base import Episode
from prt_ray.subjects.classic_control import ClassicControl


class MountainCar(ClassicControl):
    env_id = "MountainCarContinuous-v0"
    domain = {
        "position": Real(-1.0, 0.0, prior="middle"),
        "velocity": Real(-0.05, 0.05, prior="middle"),
    }
    max_steps: int = 999
    bundled_agent = "mountain-car"

    def failure(self, episode: Episode) -> str | None:
        return None if episode.terminated else "never reached the flag"

    def margin(self, episode: Episode) -> float:
        return 1 - episode.steps / self.max_steps
