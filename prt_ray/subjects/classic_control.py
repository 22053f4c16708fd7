"""Gymnasium's classic control environments: a case is the whole state, which the agent sees."""

from typing import Any

import numpy as np

from prt_ray.subjects.base import Subject


class ClassicControl(Subject):
    reuse_env = True
    default_cases = 5000

    def reset(self, env: Any, case: dict[str, Any], seed: int) -> Any:
        env.reset(seed=seed)
        env.unwrapped.state = np.array(list(case.values()))
        return env.unwrapped.state.astype(np.float32)
