"""Mountain Car, from a chosen position and velocity."""

from typing import Any

import numpy as np

from prt_ray.domain import Real
from prt_ray.subjects.base import Episode, Subject


class MountainCar(Subject):
    env_id = "MountainCarContinuous-v0"
    domain = {
        "position": Real(-1.0, 0.0, prior="middle"),
        "velocity": Real(-0.05, 0.05, prior="middle"),
    }
    max_steps: int = 999
    reuse_env = True
    default_cases = 5000
    bundled_agent = "mountain-car"

    def reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        env.reset(seed=seed)
        env.unwrapped.state = np.array(list(case.values()))
        return env.unwrapped.state.astype(np.float32)

    def failure(self, episode: Episode) -> str | None:
        return None if episode.terminated else "never reached the flag"

    def margin(self, episode: Episode) -> float:
        return 1 - episode.steps / self.max_steps
