"""Ways to step many episodes together."""

from collections.abc import Callable, Iterator
from functools import partial

from prt_ray.rollout.lanes.base import Lanes
from prt_ray.rollout.lanes.general import GymnasiumLanes
from prt_ray.rollout.stage import Stage

# Array lanes reserve a whole episode for each lane.
LONGEST_ARRAY_EPISODE = 20_000


def candidates(stage: Stage, step_s: float) -> Iterator[Callable[[], Lanes]]:
    """The lanes that may suit `stage`, fastest first. `step_s` is what a plain step takes."""
    is_stock = not (stage.setup.is_custom or stage.is_wrapped or stage.campaign.env_args)
    if is_stock and stage.max_steps <= LONGEST_ARRAY_EPISODE:
        env_id = stage.subject.env_id
        if env_id == "CartPole-v1":
            from prt_ray.rollout.lanes.cartpole import CartPoleLanes

            yield partial(CartPoleLanes, stage)
        elif env_id in ("Humanoid-v4", "Humanoid-v5", "Hopper-v4", "Hopper-v5"):
            from prt_ray.rollout.lanes.robots import HopperLanes, HumanoidLanes

            yield partial(HopperLanes if "Hopper" in env_id else HumanoidLanes, stage)
    # The slower the simulator, the less batching the policy gains, and the more a lane holds up.
    yield partial(GymnasiumLanes, stage, 64 if step_s < 3e-4 else 16 if step_s < 5e-3 else 2)
