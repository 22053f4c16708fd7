"""The central actor's books, and the store behind them, stay bounded and in order."""

import numpy as np
from support import TOYS, setup_of

from prt_ray.generators.sources import ListedSource
from prt_ray.records import FAIL, PASS, Case, Outcome
from prt_ray.runtime.backlog import DELIVERY, Backlog
from prt_ray.runtime.messages import Job
from prt_ray.store.folder import Folder
from prt_ray.store.run import FINISHED, PARTS_AT_ONCE, Run
from prt_ray.store.tally import Tally
from prt_ray.store.writer import Writer


def test_generation_waits_for_a_driver_that_falls_behind():
    backlog, source = Backlog(), ListedSource(np.zeros((10 * DELIVERY, 1)))
    backlog.open(0, Job(0, None, 0, 10 * DELIVERY))
    backlog.jobs[0].source = source
    is_urgent = False
    while room := backlog.room(0):
        assert not is_urgent
        backlog.add(0, source.take(room))
        orders = backlog.deal(room, held=0, workers=1)
        is_urgent = backlog.finish([(order[0], Outcome(PASS)) for order in reversed(orders)])
    rows = backlog.collect()[0]
    assert is_urgent and DELIVERY <= len(rows) < 2 * DELIVERY
    assert [case.case_id for case, _ in rows] == list(range(len(rows)))
    assert backlog.room(0) > 0


def test_a_tally_of_many_parts_is_the_one_kept_while_writing(tmp_path):
    setup = setup_of(f"{TOYS}:Corner", agent=f"{TOYS}:agent")
    writer, count = Writer.create(Folder(tmp_path), setup), 3 * (2 * PARTS_AT_ONCE + 1)
    for case_id in range(count):
        outcome = Outcome(FAIL, "fell", case_id, 0.5) if case_id % 7 == 4 else Outcome(PASS)
        writer.append([(Case(case_id, [0.0, 0.0], []), outcome)])
        if case_id % 3 == 2:
            writer.flush()
    writer.close(FINISHED, None)
    run = Run(tmp_path)
    assert Tally.of(run) == writer.tally
    assert (writer.tally.first_failure, writer.tally.cases) == (4, count)
    assert run.results(["case_id"])["case_id"].to_pylist() == list(range(count))
