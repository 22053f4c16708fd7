"""Wherever a subject keeps its state, lockstep gives the plain loop's verdicts or stops."""

import numpy as np
import pytest
from support import loaded_setup

from prt_ray.errors import LockstepDiffers
from prt_ray.rollout import audit
from prt_ray.rollout import self_check as checks
from prt_ray.rollout.loaded import Request
from prt_ray.rollout.self_check import self_check

FENCE = """
import os
import random
import types

import numpy as np

from prt_ray import Real, Subject

NOTES, LIMIT, HOLDER = {{}}, 0, types.SimpleNamespace(inner=[0])


def remember(value=None, memory=[0]):
    memory[0] = value or memory[0]
    return memory[0]


class Fence(Subject):
    env_id, bundled_agent, max_steps, reuse_env = "CartPole-v1", "cartpole", 5, True
    domain = {{"limit": Real(0.01, 1), "x": Real(0, 1)}}

    def reset(self, env, case, seed):
        global LIMIT
        env.reset(seed=seed)
        limit = case["limit"]
        {keep}
        env.unwrapped.state = np.array([case["x"], 0, 0, 0.0])
        return env.unwrapped.state.astype(np.float32)

    def failure(self, episode):
        return episode.observations[0, 0] > {read}


instance = Fence()
"""
CASES = np.random.default_rng(0).uniform(0.01, 1, (200, 2))
REQUESTS = [Request(key, case) for key, case in enumerate(CASES.tolist())]


def checked(tmp_path, keep, read, name="Fence"):
    (tmp_path / "fence.py").write_text(FENCE.format(keep=keep, read=read))
    return self_check(loaded_setup(f"{tmp_path}/fence.py:{name}"))


def assert_right(runner):
    count = runner.width + 20
    outcomes = runner.play(REQUESTS[:count])
    failed = [outcomes[key].verdict == "fail" for key in range(count)]
    assert failed == (CASES[:count, 1] > CASES[:count, 0]).tolist()


@pytest.mark.parametrize("name", ["Fence", "instance"])
def test_state_on_the_subject_stays_in_its_lane(tmp_path, name):
    runner, found = checked(tmp_path, "self.limit = limit", "self.limit", name)
    assert runner.width > 1 and not found.notices
    assert_right(runner)


@pytest.mark.parametrize(
    ("keep", "read", "named"),
    [
        ("LIMIT = limit", "LIMIT", "LIMIT"),
        ("NOTES['limit'] = limit", "NOTES['limit']", "NOTES"),
        ("HOLDER.inner[0] = limit", "HOLDER.inner[0]", "HOLDER"),
        ("Fence.limit = limit", "self.limit", "Fence.limit"),
        ("remember(limit)", "remember()", "remember"),
        ("np.random.seed(seed)", "episode.case['limit'] + 0 * np.random.rand()", "np.random"),
        ("random.seed(seed)", "episode.case['limit'] + 0 * random.random()", "Python's random"),
    ],
)
def test_state_that_lanes_would_share_is_named_and_played_alone(tmp_path, keep, read, named):
    runner, found = checked(tmp_path, keep, read)
    assert runner.width == 1 and named in found.notices[0]
    assert_right(runner)


def test_state_that_the_trials_miss_stops_the_run(tmp_path, monkeypatch):
    monkeypatch.setenv("FENCE", "")
    monkeypatch.setattr(audit, "HEAD_START_S", 60)  # so that a slow machine replays enough too
    # Only some cases use it, and the three trial cases are not among them.
    read = "(float(os.environ['FENCE']) if episode.case['x'] > 0.95 else 0.5)"
    runner, found = checked(tmp_path, "os.environ['FENCE'] = str(2 * (limit > 0.5))", read)
    assert runner.width > 1 and not found.notices
    requests = [Request(key, [limit, 0.99]) for key, limit in enumerate(CASES[:, 0].tolist() * 3)]
    with pytest.raises(LockstepDiffers, match=r"(?s)cannot be trusted.*share some.*lockstep=false"):
        runner.play(requests)


def test_the_audit_keeps_to_its_share_of_the_time(monkeypatch):
    loaded = loaded_setup("cartpole", max_steps=2)
    plain = self_check(loaded)[0].plain
    request, clock = Request(0, [0] * 4), iter(range(10**6))
    played = [(request, plain.play(request))]
    monkeypatch.setattr(audit, "time", type("Clock", (), {"perf_counter": lambda: next(clock)}))
    auditor, replays = audit.Audit(loaded, plain, 0.0), 0
    for _ in range(1000):  # each replay takes a second by that clock, and so does each slice
        if not auditor.sample(played, 1.0):
            replays += bool(auditor.replay())
    assert 9 <= replays <= 11


def test_randomness_in_the_agent_is_not_blamed_on_the_subject(tmp_path):
    (tmp_path / "a.py").write_text("import random\ndef act(_): return [random.random()]")
    loaded = loaded_setup("mountain-car", agent=f"{tmp_path}/a.py:act", max_steps=5)
    assert checks.RANDOM_AGENT in self_check(loaded)[1].notices
