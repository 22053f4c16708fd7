"""A custom subject: CartPole with a chosen pole and a chosen tilt. Edit it into your own."""

from typing import Any

import numpy as np

from prt_ray import Episode, Real, Subject


class LongPole(Subject):
    env_id = "CartPole-v1"

    # The box of cases. Integer(1, 5) and Categorical(["dry", "wet"]) work too.
    domain = {
        "pole_length": Real(0.3, 2.0, nominal=0.5),
        "angle": Real(-0.15, 0.15),
        "velocity": Real(-0.5, 0.5),
    }

    def reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        """Start an episode from `case`, and return its first observation."""
        env.reset(seed=seed)
        cart = env.unwrapped  # setting an attribute on a wrapper does nothing
        cart.length = case["pole_length"]
        cart.polemass_length = cart.masspole * cart.length
        cart.state = np.array([0.0, case["velocity"], case["angle"], 0.0])
        return cart.state.astype(np.float32)

    def failure(self, episode: Episode) -> str | None:
        """The oracle: why the episode is a failure, or None if it passes."""
        return "lost its balance" if episode.terminated else None

    def margin(self, episode: Episode) -> float:
        """Optional: how near the episode came to failing. Lower is nearer."""
        return 1 - np.abs(episode.observations[:, 2]).max() / np.radians(12)


def balance(observation: np.ndarray) -> int:
    """A stand-in agent: any function from an observation to an action will do."""
    position, velocity, angle, turning = observation
    return int(0.05 * position + 0.2 * velocity + 3 * angle + turning > 0)
