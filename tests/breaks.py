"""Ways to break a set-up that prt-ray knows nothing about, each as one of a campaign's wrappers."""

import gymnasium as gym
import numpy as np


def _model(field, factor):
    def scale(env):
        owner, _, name = field.rpartition(".")
        model = env.unwrapped.model
        getattr(getattr(model, owner) if owner else model, name)[...] *= factor
        return env

    return scale


def _frame_skip(factor):
    def skip(env):
        env.unwrapped.frame_skip = int(env.unwrapped.frame_skip * factor)
        return env

    return skip


def _observations(change):
    return lambda env: gym.wrappers.TransformObservation(env, change, env.observation_space)


def _actions(change):
    return lambda env: gym.wrappers.TransformAction(env, change, env.action_space)


def _swapped(first, second):
    def swap(values):
        values = np.array(values)
        values[[first, second]] = values[[second, first]]
        return values

    return swap


BREAKS = {
    "frame skip doubled": _frame_skip(2),
    "frame skip halved": _frame_skip(0.5),
    "gravity × 1.5": _model("opt.gravity", 1.5),
    "gravity × 0.5": _model("opt.gravity", 0.5),
    "masses × 1.5": _model("body_mass", 1.5),
    "gears × 0.6": _model("actuator_gear", 0.6),
    "friction × 0.3": _model("geom_friction", 0.3),
    "two observations swapped": _observations(_swapped(2, 3)),
    "observations × 2": _observations(lambda observation: 2 * observation),
    "observations × 0.8": _observations(lambda observation: 0.8 * observation),
    "two actions swapped": _actions(_swapped(0, 1)),
    "actions × 0.5": _actions(lambda action: 0.5 * action),
}


def broken(env, how):
    return BREAKS[how](env)


def settings(how):
    return {"wrappers": [{"name": f"{__file__}:broken", "args": {"how": how}}]}
