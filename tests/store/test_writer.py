"""Writing rows and reading them back, without Ray."""

import itertools
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa
import pytest
from support import TOYS, setup_of

from prt_ray import BadInput, RunAborted
from prt_ray.records import FAIL, PASS, Case, Outcome
from prt_ray.store import folder, outage, parts
from prt_ray.store.filesystem import Disk
from prt_ray.store.folder import Folder
from prt_ray.store.run import FINISHED, STOPPED, Run
from prt_ray.store.s3 import S3
from prt_ray.store.status import Activity, follow, read_status
from prt_ray.store.tally import Tally
from prt_ray.store.writer import Writer, holds_run, require_unused
from prt_ray.study.folder import StudyFolder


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


class Killed(BaseException):
    pass


def killed_at(moment, action, monkeypatch):
    """Whether `action` came to its `moment`-th change of the storage, from which on all fail."""
    changes = itertools.count()

    def dying(change):
        def attempt(*arguments, **options):
            if next(changes) >= moment:
                raise Killed
            return change(*arguments, **options)

        return attempt

    with monkeypatch.context() as patch, suppress(Killed):
        for kind, name in ((Disk, "_rename"), (Disk, "clear"), (Disk, "remove"), (S3, "_put")):
            patch.setattr(kind, name, dying(getattr(kind, name)))
        patch.setattr(S3, "remove", dying(S3.remove))
        action()
    return next(changes) > moment


def test_a_kill_at_any_moment_of_making_or_discarding_a_run_lets_the_retry_go_on(
    location, monkeypatch
):
    monkeypatch.setattr("prt_ray.store.lock._has_died_here", lambda holder: True)
    setup = setup_of(f"{TOYS}:Corner", agent=f"{TOYS}:agent")
    killed_setup = replace(setup, files={**setup.files, "code/stale.py": b""})
    for moment in itertools.count(step=1 if Folder(location).path else 3):  # S3 is slow
        place = Folder(f"{location}/{moment}")

        def make_and_discard(place=place):
            made = Writer.create(place, killed_setup)
            made.close(STOPPED, None)
            made.discard()

        was_killed = killed_at(moment, make_and_discard, monkeypatch)
        is_whole = holds_run(place)
        retry = Writer.reopen(Run(place)) if is_whole else Writer.create(place, setup)
        retry.release()
        assert retry.run.setup().files == (killed_setup if is_whole else setup).files
        assert place.exists("inputs/code/stale.py") == is_whole and not len(retry.run.results())
        if not was_killed:
            break
    assert moment > 15


@pytest.mark.parametrize(
    "names",
    [
        ["inputs/mine.csv"],
        ["inputs/mine.csv", ".lock-of-another-program"],
        ["inputs"],
        ["progress.json"],
        ["results/empty.parquet", "notes.txt"],
        ["results/empty.parquet", f"results/{parts.part_name(0)}"],
    ],
)
def test_a_users_files_and_stored_results_are_never_taken_for_a_half_made_run(tmp_path, names):
    for name in names:
        Folder(tmp_path).write(name, b"mine")
    with pytest.raises(BadInput, match="is not empty"):
        require_unused(Folder(tmp_path))


@on_s3
def test_expired_credentials_end_a_run_at_once_and_it_resumes(writer, s3, location):
    add_parts(writer, 1)
    s3.intercept = lambda request: (400, "ExpiredToken")
    with pytest.raises(RunAborted, match=r"no longer valid.*first 3 cases are safe. Renew the"):
        writer.publish(Activity())
    for command in (
        lambda: Run(location),
        writer.run.request_stop,
        StudyFolder(location).format_settings,
    ):
        with pytest.raises(RunAborted, match=r"ExpiredToken.*Renew the credentials"):
            command()
    s3.intercept = None
    writer.release()
    add_parts(resumed := Writer.reopen(Run(location)), 1)
    resumed.close(FINISHED, None)
    assert len(Run(location).results()) == 6


@on_s3
def test_a_run_that_its_server_does_not_list_is_neither_empty_nor_free(writer, monkeypatch):
    add_parts(writer, 1)
    monkeypatch.setattr(S3, "names", lambda *arguments: [])
    with pytest.raises(BadInput, match="does not list the files"):
        writer.run.results()
    with pytest.raises(BadInput, match="is not empty"):
        require_unused(writer.run.folder)
