"""Writing rows and reading them back, without Ray."""

import json

import pyarrow as pa
import pytest
from support import TOYS, setup_of

from prt_ray import BadInput, RunAborted
from prt_ray.records import FAIL, PASS, Case, Outcome
from prt_ray.store import folder, outage, parts
from prt_ray.store.folder import Folder
from prt_ray.store.run import FINISHED, STOPPED, Run
from prt_ray.store.status import Activity, follow, read_status
from prt_ray.store.tally import Tally
from prt_ray.store.writer import Writer, holds_run


@pytest.fixture
def writer(location):
    made = Writer.create(Folder(location), setup_of(f"{TOYS}:Corner", agent=f"{TOYS}:agent"))
    yield made
    made.release()


on_s3 = pytest.mark.parametrize("location", ["s3"], indirect=True)


def add_parts(writer, count):
    for _ in range(count):
        ids = range(writer.tally.cases, writer.tally.cases + 3)
        outcomes = [Outcome(FAIL, "fell", n, 0.5) if n % 7 == 4 else Outcome(PASS) for n in ids]
        writer.append([(Case(n, [0.0, 0.0], []), outcomes[n - ids[0]]) for n in ids])
        writer.flush()


def test_a_resumed_run_keeps_the_columns_that_it_began_with(writer, location, monkeypatch):
    add_parts(writer, 1)
    writer.close(STOPPED, None)
    before, build = Run(location).results().schema, parts.results_table

    def with_a_new_column(rows, *rest):
        return build(rows, *rest).add_column(3, "later", pa.nulls(len(rows)))

    monkeypatch.setattr(parts, "results_table", with_a_new_column)
    add_parts(resumed := Writer.reopen(Run(location)), 1)
    resumed.close(FINISHED, None)
    assert [part.schema for part in Run(location).result_parts()] == [before, before]


def test_a_twin_whose_part_never_came_is_replaced(writer, location):
    writer.run.folder.write(f"generator/{parts.part_name(0)}", b"left by a killed writer")
    writer.release()
    add_parts(resumed := Writer.reopen(Run(location)), 2)
    resumed.close(FINISHED, None)
    assert Run(location).generator_facts(["case_id"], 6)["case_id"].to_pylist() == list(range(6))


@on_s3
def test_status_and_watching_cost_the_same_for_a_small_run_and_a_large(writer, s3, monkeypatch):
    monkeypatch.setattr(folder, "REMOTE_POLL_S", 0)

    def requests_of_a_watcher():
        writer.publish(Activity())
        statuses, counts = follow(Run(str(writer.run))), []
        for new_parts in (0, 0, 1):
            add_parts(writer, new_parts)
            s3.requests.clear()
            assert next(statuses).cases == writer.tally.cases
            counts.append(len(s3.requests))
        return counts

    writer._lock._released.set()  # so that no heartbeat is counted
    add_parts(writer, 2)
    small = requests_of_a_watcher()
    add_parts(writer, 20)
    assert requests_of_a_watcher() == small and small[1:] == [4, 5]
    assert Tally.of(writer.run) == writer.tally


@on_s3
def test_the_published_tally_is_not_trusted_once_parts_are_removed(writer):
    add_parts(writer, 4)
    writer.close(STOPPED, None)
    writer.run.folder.remove(f"results/{parts.part_name(9)}")
    assert read_status(writer.run).cases == 9
    writer.run.folder.remove(f"results/{parts.part_name(3)}")
    with pytest.raises(BadInput, match="has a hole"):
        read_status(writer.run)


@on_s3
def test_an_outage_delays_only_parts_and_ends_with_what_is_safe(writer, s3):
    add_parts(writer, 1)
    s3.intercept = lambda request: 503
    writer.publish(Activity())
    assert "S3 answered 503" in writer.outage and not writer.is_asked_to_stop()
    with outage.observed_by(lambda why: False), pytest.raises(RunAborted, match="first 3 cases"):
        add_parts(writer, 1)
    s3.intercept = None
    writer.close(STOPPED, None)
    assert writer.outage is None and read_status(Run(str(writer.run))).cases == 6


def test_only_what_a_killed_launch_left_is_cleared_for_its_retry(writer, location, monkeypatch):
    place, name = Folder(location), writer._lock._name
    assert holds_run(place)
    record = json.loads(place.read(name))
    writer.release()
    place.remove("manifest.json")
    assert not holds_run(place) and "inputs" in place.names()  # no launch died here
    place.write(name, json.dumps(record).encode())
    monkeypatch.setattr("prt_ray.store.lock._has_died_here", lambda holder: True)
    assert not holds_run(place) and place.names() == []
