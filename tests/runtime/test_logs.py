"""What the actors send of their logs: nothing unless asked, and never without bound."""

import logging

from prt_ray.runtime import logs


def test_actors_send_nothing_until_a_logger_of_ours_would_show_it(caplog):
    caplog.set_level(logging.WARNING)
    assert logs.wanted_level() is None
    caplog.set_level(logging.INFO, "prt_ray.rollout")
    assert logs.wanted_level() == logging.INFO
    logs.emit(
        logs.Line(name, level, "worker 1", "100%s")
        for name in ("prt_ray.rollout.plain", logs.PRINTED)
        for level in (logging.DEBUG, logging.INFO)
    )
    assert caplog.record_tuples == [("prt_ray.rollout.plain", logging.INFO, "[worker 1] 100%s")]


def test_a_flood_of_prints_is_cut_short_and_drowns_no_record():
    collector = logs.Collector("worker 1")
    collector.add(logs.printed("worker 1", ("x" * 5000 + "\n") * 5000))
    collector.add([record := logs.Line("prt_ray.rollout", logging.INFO, "worker 1", "why")])
    *prints, last, apology = collector.drain()
    assert logs.BURST_LINES <= len(prints) < 2 * logs.BURST_LINES
    assert {len(line.text) for line in prints} == {logs.LONGEST_TEXT}
    assert last == record and f"{5000 - len(prints):,} more lines were left out" in apology.text
