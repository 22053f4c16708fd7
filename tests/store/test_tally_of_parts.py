"""A run's tally is the same whether it is kept while writing or read back."""

from support import TOYS, setup_of

from prt_ray.records import FAIL, PASS, Case, Outcome
from prt_ray.store.folder import Folder
from prt_ray.store.run import FINISHED, PARTS_AT_ONCE, Run
from prt_ray.store.tally import Tally
from prt_ray.store.writer import Writer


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
