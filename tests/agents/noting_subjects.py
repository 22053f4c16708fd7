"""Subjects that note part of their case when it starts, and judge the episode by that note."""

import numpy as np

from prt_ray import Real, Subject

NOTES = {}


def start(env, position, seed):
    """Puts one of three environments in a state. Observations are float64, whatever the space."""
    env.reset(seed=seed)
    world = env.unwrapped
    match env.spec.id:
        case "FrozenLake-v1":
            world.s = int(position * 4)
            return world.s
        case "CartPole-v1":
            world.state = np.array([position, 0.1, position / 9, 0.0])
            return world.state.copy()
    world.state = np.array([3 * position, 0.3])
    return np.array([np.cos(3 * position), np.sin(3 * position), 0.3])


class Noting(Subject):
    domain = {"position": Real(0, 1), "verdict": Real(-1, 1)}

    def __init__(self, place):
        self.place, self.notes = place, {}

    def reset(self, env, case, seed):
        self.notes_of(env)["verdict"] = case["verdict"]
        return start(env, case["position"], seed)

    def notes_of(self, env):
        return {"self": self.notes, "module": NOTES, "env": vars(env.unwrapped)}[self.place]

    def failure(self, episode):
        return self.notes_of(episode.env)["verdict"] < 0
