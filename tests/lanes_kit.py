"""The contract of a subject's own lanes: they give what the plain loop gives."""

from collections import deque

import numpy as np

from prt_ray.rollout.lanes import candidates
from prt_ray.rollout.loaded import Request
from prt_ray.rollout.lockstep import LockstepLoop
from prt_ray.rollout.plain import PlainLoop


def assert_faithful(loaded, kind):
    """Three lanes play eight cases. Returns their outcomes."""
    domain, lanes = loaded.setup.domain, next(candidates(loaded, 1))()
    assert type(lanes) is kind
    cases = domain.from_unit(np.random.default_rng(0).random((8, len(domain)))).tolist()
    loop, waiting = (
        LockstepLoop(loaded, lanes, loaded.agent.lane_policy(lanes.width)),
        deque(map(Request, range(8), cases)),
    )
    del loop._free[:-3]
    endings, plain = [], PlainLoop(loaded)
    while waiting or loop.is_busy:
        endings += loop.step(waiting)
    assert [got.result for _, got in endings] == [plain.play(own).result for own, _ in endings]
    return [outcome for _, outcome in endings]
