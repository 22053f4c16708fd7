"""Gymnasium's classic control environments: a case is the whole state, which the agent sees."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from prt_ray.campaign.settings import Campaign
from prt_ray.subjects.built_in import BuiltInSubject
from prt_ray.subjects.lanes import BareLanes, LanePlan, Lanes, is_stock


class ClassicControl(BuiltInSubject):
    reuse_env = True
    default_cases = 5000

    def fast_lanes(self, campaign: Campaign) -> Iterator[Callable[[LanePlan], Lanes]]:
        if is_stock(campaign):
            yield BareLanes

    def reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        env.reset(seed=seed)
        env.unwrapped.state = np.array(list(case.values()))
        return env.unwrapped.state.astype(np.float32)

    def drawn_case(self, env: Any, seed: int | None) -> tuple[Any, list[float]]:
        observation, _ = env.reset(seed=seed)
        return observation, [float(value) for value in env.unwrapped.state]
