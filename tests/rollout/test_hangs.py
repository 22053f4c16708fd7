"""A case that is too slow for the plain loop times out in lockstep too, and costs one time-out."""

import numpy as np
import pytest
from fault_toys import MARK, TIMEOUT_S
from support import TOYS, loaded_setup

from prt_ray.rollout import plain, runner
from prt_ray.rollout.deadline import deadline
from prt_ray.rollout.loaded import Request
from prt_ray.rollout.self_check import self_check


@pytest.mark.parametrize(("how", "max_steps"), [("hangs", 4), ("crawls", 4), ("swallows", 1)])
def test_a_slow_case_gets_the_plain_loops_verdict(monkeypatch, how, max_steps):
    wrappers = [{"name": f"{TOYS.parent}/fault_toys.py:Slow", "args": {"how": how}}]
    loaded = loaded_setup(
        "cartpole", wrappers=wrappers, max_steps=max_steps, case_timeout=TIMEOUT_S
    )
    episodes, _ = self_check(loaded)
    full_time_outs = []

    def counting(seconds, key=None):
        if seconds >= TIMEOUT_S:
            full_time_outs.append(key)
        return deadline(seconds, key)

    for module in (plain, runner):
        monkeypatch.setattr(module, "deadline", counting)
    for key, values in enumerate(np.random.default_rng(0).uniform(-0.02, 0.02, (12, 4)).tolist()):
        episodes.add(Request(key, [MARK, *values[1:]] if key == 5 else values))
    verdicts = {}
    while episodes.has_work:
        verdicts |= {key: outcome.verdict for key, outcome in episodes.advance(0.05)}
    assert episodes.width > 1 and verdicts == dict.fromkeys(range(12), "pass") | {5: "timeout"}
    assert full_time_outs.count(5) == 1 and None not in full_time_outs
