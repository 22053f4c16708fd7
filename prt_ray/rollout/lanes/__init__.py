"""Ways to step many episodes together."""

from collections.abc import Callable, Iterator
from functools import partial

from prt_ray.rollout.lanes.bare import BareLanes
from prt_ray.rollout.lanes.base import Lanes
from prt_ray.rollout.lanes.general import GymnasiumLanes
from prt_ray.rollout.loaded import LoadedSetup

MOST_LANES = 128
LONGEST_WAVE_S = 30.0
"""More lanes make the policy cheaper, but hold each result back until their wave ends."""
# Array lanes reserve a whole episode for each lane.
LONGEST_ARRAY_EPISODE = 20_000


def candidates(loaded: LoadedSetup, episode_s: float) -> Iterator[Callable[[], Lanes]]:
    """The lanes that may suit `loaded`, fastest first. `episode_s` is the plain loop's time."""
    width = int(min(max(LONGEST_WAVE_S / episode_s, 2), MOST_LANES))
    is_stock = not (loaded.setup.is_custom or loaded.is_wrapped or loaded.campaign.env_args)
    if is_stock and loaded.max_steps <= LONGEST_ARRAY_EPISODE:
        env_id = loaded.subject.env_id
        if env_id == "CartPole-v1":
            from prt_ray.rollout.lanes.cartpole import CartPoleLanes

            yield partial(CartPoleLanes, loaded)
        elif env_id == "LunarLanderContinuous-v3":
            from prt_ray.rollout.lanes.lander import LanderLanes

            yield partial(LanderLanes, loaded, width)
        elif env_id in ("Humanoid-v4", "Humanoid-v5", "Hopper-v4", "Hopper-v5"):
            from prt_ray.rollout.lanes.robots import HopperLanes, HumanoidLanes

            yield partial(HopperLanes if "Hopper" in env_id else HumanoidLanes, loaded)
        yield partial(BareLanes, loaded, width)
    yield partial(GymnasiumLanes, loaded, width)
