"""The central actor's state stays bounded and in order."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from prt_ray.records import FAIL, PASS, Outcome
from prt_ray.runtime import backlog as module
from prt_ray.runtime.backlog import DELIVERY, LARGEST_DELIVERY, Backlog
from prt_ray.runtime.messages import Job


def listing(count, first_id=0):
    backlog = Backlog()
    backlog.open(0, Job(0, None, first_id, count))
    return backlog


def generate(backlog):
    """Case i has the value i. Blocks arrive only when they are asked for."""
    source = backlog.jobs[0].source
    if backlog.running_low:
        stop_id = min(source.stop_id + 700, backlog.jobs[0].job.stop_id)
        backlog.extend_list(0, np.arange(source.stop_id, stop_id, dtype=float)[:, None])
    if (room := backlog.room(0)) > 0:
        backlog.add(0, source.take(room))
    return room > 0


def passed(orders):
    return [(order[0], Outcome(PASS)) for order in orders]


def test_generation_waits_for_a_driver_that_falls_behind():
    backlog, is_urgent = listing(10 * DELIVERY), False
    while generate(backlog):
        assert not is_urgent
        is_urgent = backlog.finish(passed(reversed(backlog.deal(1000, held=0, workers=1))))
    rows = backlog.collect()[0]
    assert is_urgent and DELIVERY <= len(rows) < 2 * DELIVERY
    assert [case.case_id for case, _ in rows] == list(range(len(rows)))
    assert backlog.room(0) > 0


def test_a_failure_is_shown_while_it_waits_for_earlier_cases():
    generate(backlog := listing(10))
    first, _, third = backlog.deal(3, held=0, workers=1)
    backlog.finish([(third[0], Outcome(FAIL, "fell", 69, 1.5))])
    shown = {"case_id": 2, "reason": "fell", "steps": 69, "episode_return": 1.5}
    assert backlog.unstored_failures == [shown] and not backlog.collect()
    backlog.finish([(first[0], Outcome(PASS)), ((0, 1), Outcome(PASS))])
    assert not backlog.unstored_failures and len(backlog.collect()[0]) == 3


def test_others_play_on_behind_a_hung_case_until_their_results_fill_the_memory(monkeypatch):
    window = 25_000
    monkeypatch.setattr(module, "WINDOW_BYTES", window * (module.ROW_BYTES + module.VALUE_BYTES))
    backlog = listing(10**8)
    generate(backlog)
    hung, played = backlog.deal(1, held=0, workers=1), 0
    while generate(backlog) or backlog.has_cases:
        played += len(orders := backlog.deal(1000, held=0, workers=1))
        backlog.finish(passed(orders))
    assert played == window - 1 and backlog.is_next(hung[0][0]) and not backlog.collect()
    assert backlog.jobs[0].source.stop_id < window + LARGEST_DELIVERY
    backlog.finish(passed(hung))
    deliveries = [len(backlog.collect()[0]) for _ in range(3)]
    assert sum(deliveries) == window and max(deliveries) == LARGEST_DELIVERY


@settings(max_examples=40)
@given(st.integers(0, 50), st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3)), max_size=60))
def test_each_case_is_released_once_and_in_order_whatever_is_lost(first_id, events):
    backlog, held, rows = listing(120, first_id), [[], [], []], []
    endless_success = ((turn % 3, 0) for turn in range(1000))
    for worker, event in (*events, *endless_success):
        if not backlog.jobs:
            break
        generate(backlog)
        orders = held[worker]
        orders += [backlog.deal_suspect()] if backlog.has_suspects else backlog.deal(9, 0, 3)
        keys = {order[0] for order in orders}
        if event == 0:
            backlog.finish(passed(orders))
        elif event > 1:
            backlog.count_loss(keys if event == 2 else ())
            backlog.take_back(keys)
        held[worker] = orders if event == 1 else []
        rows += backlog.collect().get(0, [])
    assert [(case.case_id, case.values) for case, _ in rows] == [
        (case_id, [case_id]) for case_id in range(first_id, 120)
    ]
