"""The wrappers that a campaign's [vary] needs, in their order."""

from collections.abc import Callable

import gymnasium as gym

from prt_ray.campaign.settings import Campaign
from prt_ray.subjects.vary import physics, signals
from prt_ray.subjects.vary.conditions import Conditions
from prt_ray.subjects.vary.nominal_body import NominalBody


def disturb(env: gym.Env, campaign: Campaign, conditions: Callable[[], Conditions]) -> gym.Env:
    """`env`, disturbed in each episode as `conditions()` then says; itself if nothing varies."""
    keys = {key.partition(".")[0] for key in conditions().varied}
    if keys & physics.KEYS.keys():
        env = physics.PhysicalDisturbance(env, conditions)
    if campaign.show_nominal_body:
        env = NominalBody(env)
    if keys & signals.VARIABLES.keys():
        env = signals.SignalDisturbance(env, conditions)
    return env
