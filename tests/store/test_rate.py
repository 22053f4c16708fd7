"""The nearest failure, the rate and `--check`, from stored runs that formulas played."""

import json
import math
import zlib

import duckdb
import numpy as np
import pyarrow.parquet as pq
import pytest
from formulas import rows_of
from scipy import stats
from support import TOYS, cli, setup_of

from prt_ray import BadInput, CheckFailed, RunAborted
from prt_ray.display.summary import summary
from prt_ray.generators.sources import History, generated
from prt_ray.reporting.gate import check, unmet_rate
from prt_ray.reporting.page import write_report
from prt_ray.runtime.connection import Placement
from prt_ray.store.folder import Folder
from prt_ray.store.rate import BoxCounts, rate_of
from prt_ray.store.run import FINISHED, Run
from prt_ray.store.status import Activity, read_status, status_of
from prt_ray.store.writer import Writer
from prt_ray.study.plan import read_study
from prt_ray.workflows.launch import launch_or_resume
from prt_ray.workflows.plan import campaign_from

TOY = {"agent": f"{TOYS}:agent"}


def corner(edge):
    """The toy's box is 0 to 1, so this fails from distance 2 × edge − 1 on."""
    return lambda x: edge - min(x)


@pytest.fixture
def store(tmp_path):
    def store(margin, why="all cases", played=None, subject=f"{TOYS}:Corner", **settings):
        setup = setup_of(subject, **TOY, **settings)
        source = generated(setup.campaign, setup.domain, None, History())
        writer = Writer.create(Folder(tmp_path / f"run{len(list(tmp_path.iterdir()))}"), setup)
        rows = rows_of(source, margin, played or setup.campaign.cases)
        for start in range(0, len(rows), 77):
            writer.append(rows[start : start + 77])
        writer.close(FINISHED, why)
        stored = read_status(Run(writer.run.folder))
        live = status_of(writer.run, FINISHED, writer.tally, Activity())
        for key in ("rate", "rate_basis", "nearest_failure", "in_box"):
            assert json.dumps(live.to_json()[key]) == json.dumps(stored.to_json()[key])
        return stored

    return store


def sql(status, columns):
    return duckdb.sql(f"SELECT {columns} FROM '{status.run}/results/*.parquet'").fetchall()[0]


def test_a_failure_beyond_the_box_is_reported_and_passes_the_check(store):
    status = store(corner(1.15), generator="nearest", widen=4, cases=500, lag=16)
    nearest = sql(status, "min((distance, case_id)) FILTER (verdict = 'fail')")[0]
    assert status.nearest_failure == {"distance": nearest[0], "case_id": nearest[1]}
    a, b = status.nearest_case.values()
    said = (
        f"No failure inside the box. The nearest found is 1.30 times as far out: "
        f"case {nearest[1]}, with a {a:.3g}, b {b:.3g}."
    )
    assert said in summary(status, None, True)
    assert write_report(Run(status.run))[0] == said
    assert status.rate is None
    check(status, None)
    with pytest.raises(CheckFailed):
        check(store(corner(0.9), generator="nearest", widen=4, cases=200, lag=16), None)


def test_the_estimate_is_one_line_of_sql(store):
    status = store(corner(0.97), generator="importance", cases=1200, lag=32)
    rate = status.rate
    assert rate.estimate == pytest.approx(sql(status, "avg(weight * (verdict = 'fail')::int)")[0])
    assert rate.low < 0.03**2 < rate.high < 2 * rate.low < rate.guaranteed_high
    uniform = sql(status, "count(*) FILTER (case_id % 5 = 0 AND verdict = 'fail')")[0]
    assert stats.binom.cdf(uniform, 240, rate.guaranteed_high) == pytest.approx(0.05)
    said = summary(status, None, True)
    assert "approximate 95% interval" in said and "Too few" not in said
    assert "covers only the regions of failures that were found" in said
    assert not rate.suspect and "suspect" not in said
    write_report(Run(status.run))
    assert b"How the answer settled" in Run(status.run).folder.read("report.html")


def test_a_faint_region_beside_a_sharp_one_makes_the_rate_suspect(store):
    def is_sharp(x):
        return x[:4].sum() > 3.85

    def margin(x):
        chance = 0.1 * np.exp(-12 * (x[0] + x[1] + x[2]))
        return -int(is_sharp(x) or zlib.crc32(x.tobytes()) / 2**32 < chance)

    settings = {"generator": "importance", "cases": 4500, "lag": 32}
    status = store(margin, subject=f"{TOYS}:Wide", **settings)
    named = status.rate_basis.unmeasured_case
    assert status.rate.suspect and status.rate_basis.weighted_cases
    row = Run(status.run).results().to_pylist()[named]
    assert row["verdict"] == "fail"
    assert not is_sharp(np.array([row[f"x_x{i}"] for i in range(4)]))
    said = summary(status, None, True)
    assert f"could not be measured, such as case {named}." in said
    assert f"replay {status.run} {named} " in said
    rate, doubt, *_ = write_report(Run(status.run))
    assert rate.startswith("The failure rate") and f"such as case {named}." in doubt
    page = Run(status.run).folder.read("report.html").decode()
    assert f"<strong>{doubt}</strong>" in page and f" {named} --video" in page


def test_a_failure_of_another_cause_among_a_regions_cases_is_not_taken_for_it(store):
    # Only the corner's cases are dense enough to meet the slot, and there its weight is small.
    def margin(x):
        return -int(x[:4].sum() < 0.3 or (abs(x[4] - 0.5) < 0.01 and abs(x[5] - 0.3) < 0.02))

    for seed in range(3):
        settings = {"generator": "importance", "cases": 4000, "seed": seed}
        status = store(margin, subject=f"{TOYS}:Wide", **settings)
        assert status.rate.suspect or status.rate.low < 0.3**4 / 24 + 8e-4 < status.rate.high


@pytest.mark.parametrize(
    ("row", "verdict", "names", "unmeasured"),
    [(99, "pass", 7, 7), (95, "fail", 95, 95), (95, "pass", 95, None), (50, "fail", 50, None)],
    ids=["still in doubt", "too late to be heard", "did not fail", "measured since"],
)
def test_the_last_rows_decide_whether_the_rate_is_suspect(store, row, verdict, names, unmeasured):
    manifest = Run(store(corner(2), generator="importance", cases=5, lag=10).run).manifest
    verdicts, named, counts = np.full(100, "pass"), np.full(100, np.nan), BoxCounts()
    verdicts[[7, row]], named[row] = ["fail", verdict], names
    counts.add(np.arange(100), verdicts, np.zeros(100), np.ones(100), named)
    rate, basis = rate_of(counts, 100, manifest)
    assert (rate.suspect, basis.unmeasured_case) == (unmeasured is not None, unmeasured)


def test_the_earlier_method_is_suspect_unless_uniform_cases_fail_often(store):
    earlier = {"generator": "importance", "follow_up": False, "cases": 1000, "lag": 16}
    rare, common = store(corner(0.97), **earlier), store(corner(0.6), **earlier)
    assert rare.rate.suspect and "method of prt-ray 0.2.0" in summary(rare, None, True)
    assert not common.rate.suspect
    assert campaign_from(rare.run, {"seed": 1}).campaign.follow_up
    assert not campaign_from(rare.run, {"cases": 2000}).campaign.follow_up


def test_an_estimate_of_zero_is_suspect_if_the_box_held_a_failure(store):
    status = store(corner(0.97), generator="importance", cases=100, lag=16)
    assert status.failures and not status.rate.estimate and status.rate.suspect
    assert status.rate_basis.unmeasured_case is not None
    assert not store(corner(2), generator="importance", cases=100).rate.suspect


def test_a_thin_estimate_says_so_and_a_failure_limit_gives_none(store):
    assert "Too few failures" in summary(
        store(corner(0.97), generator="importance", cases=150), None, True
    )
    cut = store(corner(0.9), "failure limit", 300, generator="importance", max_failures=9)
    assert cut.rate is None
    assert "--max-failures would bias it" in summary(cut, None, True)


def test_random_counts_only_the_box_and_errors_count_against_the_bound(store):
    def margin(x):
        return math.nan if 0 < x[0] < 0.1 else corner(0.8)(x)

    status = store(margin, generator="random", widen=2, cases=800)
    counts = [
        f"count(*) FILTER (distance <= 1 AND verdict = '{v}')" for v in ("fail", "pass", "error")
    ]
    failures, passes, errors = sql(status, ", ".join(counts))
    assert 0 < failures < status.failures and errors
    assert (status.rate.estimate, status.rate.exact) == (failures / (failures + passes), True)
    chance = stats.binom.cdf(
        failures + errors, failures + passes + errors, status.rate.guaranteed_high
    )
    assert chance == pytest.approx(0.05)


@pytest.mark.parametrize(("generator", "needed"), [("random", 59), ("importance", 295)])
def test_max_rate_says_how_many_cases_it_needs_and_passes_with_those(store, generator, needed):
    status = store(corner(2), generator=generator, max_rate=0.05)
    assert status.cases == needed
    assert any(f"needs {needed} cases" in notice for notice in status.notices)
    check(status, None)
    assert unmet_rate(status) is None
    too_few = store(corner(2), generator=generator, max_rate=0.05, cases=needed - 5)
    with pytest.raises(CheckFailed, match=f"--cases {needed}"):
        check(too_few, None)
    assert "max_rate is not met" in unmet_rate(too_few)


def test_max_rate_allows_failures_below_it_and_not_above(store):
    status = store(corner(0.9), generator="random", max_rate=0.05, cases=500)
    assert status.failures
    check(status, None)
    with pytest.raises(CheckFailed):
        check(store(corner(0.7), generator="random", max_rate=0.05, cases=500), None)


def test_a_check_needs_a_case_inside_the_box(store):
    with pytest.raises(RunAborted, match="no case lay inside"):
        check(store(corner(999), generator="random", widen=100, cases=20), None)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_rate": 0.01}, "--generator random"),
        ({"max_rate": 0.01, "generator": "random", "widen": 2}, "Leave out widen"),
        ({"max_rate": 1e-12, "generator": "random"}, "over the limit"),
        ({"max_rate": 0.01, "generator": "importance", "max_failures": 1}, "Remove max_failures"),
        ({"widen": 0.5}, "'widen' cannot be 0.5"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(BadInput, match=message):
        setup_of(f"{TOYS}:Corner", **TOY, **settings)


def test_the_advice_after_no_failure_searches_further_at_the_generators_own_lag(store):
    status = store(corner(2), generator="random", max_rate=0.1)
    assert "--generator nearest --set widen=4" in summary(status, None, True)
    further = {"generator": "nearest", "widen": 4}
    setup, _ = campaign_from(status.run, further).gather()
    assert (setup.campaign.lag, setup.domain.dimensions["a"].high) == (128, 2.5)
    assert any("below zero" in note for note in setup.notes)
    assert campaign_from(status.run, further | {"lag": 8}).gather()[0].campaign.lag == 8
    _, experiments = read_study(f"{TOYS}:Corner", {"generators": ["guided", "nearest"]}, TOY)
    assert [experiment.setup.campaign.lag for experiment in experiments] == [8, 128]


def test_the_advised_corners_lie_on_the_bounds_although_a_prior_favours_the_middle(store):
    said = summary(store(corner(2), generator="corners", prior="middle", cases=5), None, True)
    assert "--generator corners --set prior=boundary" in said
    said = summary(store(corner(2), generator="corners", prior="boundary", cases=5), None, True)
    assert "--generator corners" not in said


def test_an_explorer_without_guided_is_noted():
    def notes(generator):
        return setup_of(f"{TOYS}:Corner", **TOY, explorer="corners", generator=generator).notes

    assert any("Only guided" in note for note in notes("prt")) and not notes("guided")


def test_generate_takes_the_campaign_of_an_earlier_run(store, tmp_path):
    run = store(corner(2), generator="corners", seed=3, cases=7).run
    cli("generate", run, "--out", "again.parquet", cwd=tmp_path)
    columns = ["x_a", "x_b"]
    assert pq.read_table(tmp_path / "again.parquet", columns=columns) == Run(run).results(columns)


def test_a_retry_sees_the_same_campaign_at_the_generators_own_lag(store):
    settings = {"generator": "nearest", "widen": 2, "cases": 20}
    status = store(corner(2), **settings)
    plan = campaign_from(f"{TOYS}:Corner", TOY | settings)
    assert launch_or_resume(plan, status.run, Placement(), lambda status: None).cases == 20
