import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from in_process import PUZZLES, stored_run, triaged
from puzzles import MARKUP
from support import TOYS, cli, results

from prt_ray import Categorical, Integer, Real
from prt_ray.analysis.sample import Sample
from prt_ray.campaign import case_file
from prt_ray.domain import Domain
from prt_ray.triaging.findings import findings
from prt_ray.triaging.results import SCHEMA, Triage
from prt_ray.triaging.shrink import Shrinker


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    return stored_run(tmp_path_factory.mktemp("triage") / "run", f"{TOYS}:Planted", 1000)


def puzzle(folder, name, cases, **settings):
    return stored_run(folder / "run", f"{PUZZLES}:{name}", cases, generator="random", **settings)


def rows(run, triage):
    return triage.failures.to_pandas().merge(results(str(run)).to_pandas())


def said(triage):
    return " ".join(findings(triage))


def test_a_planted_box_is_a_region_that_shrinks_to_its_three_dimensions(planted):
    found = triaged(planted)
    failures = results(str(planted)).to_pandas().query("verdict == 'fail'")
    triage, shrunk = found.failures.to_pandas(), found.shrunk.to_pandas()
    assert list(triage.case_id) == list(failures.case_id) and len(triage) > 15
    assert triage.confirmed.all() and set(triage.kind) == {"region"} and set(triage.cluster) == {0}
    case = shrunk.filter(like="x_").iloc[0]
    assert sorted(case.index[case != 0]) == ["x_d11", "x_d17", "x_d3"]
    assert case[["x_d3", "x_d11", "x_d17"]].tolist() == pytest.approx([0.4, -0.4, 0.2], abs=0.02)
    assert "fail" in cli("replay", planted, shrunk.case_id[0], "--shrunk").stdout
    ready = case_file.read(planted.folder.path / "shrunk.parquet", planted.domain)
    assert ready.tolist() == [case.tolist()]


def test_triage_keeps_to_its_budget_and_says_so(planted):
    found = triaged(planted, budget=100)
    assert found.effort.episodes <= 100 and found.failures["kind"].drop_null().length() == 4
    assert "ran out" in said(found) and "4 of the 4 that were nudged" in said(found)


def test_two_regions_are_two_clusters_on_any_workers_and_a_second_agent_avoids_one(tmp_path):
    run, second = puzzle(tmp_path, "Marked", 200), f"{PUZZLES}:second"
    again = shutil.copytree(tmp_path / "run", tmp_path / "again")
    table = rows(run, triaged(run, second_agent=second))
    is_low = table[f"x_{MARKUP}"] < 0.5
    assert (table.avoidable == is_low).all() and table.cluster.nunique() == 2
    assert table.groupby(is_low).cluster.nunique().tolist() == [1, 1]

    printed = cli("triage", again, "--agent", second, "--workers", 2).stdout
    assert MARKUP.replace("\x1b", "\\x1b") in printed and "\x1b" not in printed
    assert f"passes {is_low.sum()} of the {len(table)}" in printed
    assert printed.startswith("Fails in ")
    assert (again / "rules.json").read_text() == (tmp_path / "run/rules.json").read_text()
    for name in ("triage.parquet", "shrunk.parquet"):
        assert pd.read_parquet(again / name).equals(pd.read_parquet(tmp_path / "run" / name))


def test_a_second_agent_that_raises_shows_nothing(tmp_path):
    found = triaged(puzzle(tmp_path, "Choices", 30), second_agent=f"{PUZZLES}:broken")
    assert "in an error" in said(found) and "passes" not in said(found)
    assert {cluster.avoidable for cluster in found.clusters} == {None}


def test_whole_numbers_are_nudged_to_their_neighbours_and_no_case_is_played_twice(tmp_path):
    run = puzzle(tmp_path, "Grid", 1000)
    table = rows(run, found := triaged(run, budget=100))
    assert len(table) > 50 and "ran out" not in said(found)
    assert list(table.kind) == ["region" if n >= 7 else "point" for n in table.x_n]


def test_choices_are_neither_regions_nor_points(tmp_path):
    run = puzzle(tmp_path, "Choices", 3000)
    found = triaged(run, budget=100)
    assert set(found.failures["kind"].to_pylist()) == {"unknown"}
    assert not any(words in said(found) for words in ("region", "isolated", "ran out"))

    as_of_release_1 = found.failures.to_pandas().assign(kind="point")
    table = pa.Table.from_pandas(as_of_release_1, SCHEMA)
    Triage(table, found.shrunk, found.effort, found.sample).save(run)
    assert said(Triage.of(run, Sample.of(run))) == said(found)


@pytest.mark.parametrize(
    ("far", "near"),
    [("fell", "stalled"), ("leg1 at {:.3f}", "leg2 at {:.3f}"), ("motor 1 hot", "motor 2 hot")],
)
def test_shrinking_holds_the_reason(tmp_path, far, near):
    found = triaged(puzzle(tmp_path, "TwoReasons", 100, subject_args={"far": far, "near": near}))
    shrunk = found.shrunk.to_pandas()
    started = results(tmp_path / "run").to_pandas().x_a[shrunk.case_id]
    assert list(shrunk.x_a) == pytest.approx(list(np.where(started > 0.8, 0.8, 0.3)), abs=0.02)
    assert set(started > 0.8) == {True, False} and not shrunk.x_b.any()


def test_a_seed_is_neither_nudged_nor_shrunk_nor_clustered_on(tmp_path):
    run = puzzle(tmp_path, "Pushed", 300)
    table = rows(run, found := triaged(run))
    assert table.persistence.mean() > 0.95 and "nothing about seed, action_delay" in said(found)
    for cluster in found.clusters:
        assert set(cluster.moved) == {"push", "body_mass.torso"}
        source = table[table.case_id == cluster.shrunk["case_id"]].iloc[0]
        assert cluster.seeds == {"seed": str(int(source.x_seed))}
    assert table.cluster.nunique() <= table.x_action_delay.nunique()


def test_a_seed_alone_is_grouped_by_reason(tmp_path):
    run = puzzle(tmp_path, "Seeds", 100)
    table = rows(run, found := triaged(run))
    assert sorted(cluster.reasons for cluster in found.clusters) == [["fell"], ["ran off"]]
    assert found.effort.episodes == len(table) and table.confirmed.all()


@given(st.sets(st.integers(0, 11)), st.integers(0, 2**32))
def test_shrinking_keeps_exactly_the_dimensions_that_the_failure_needs(needed, seed):
    reals = {str(i): Real(-1, 1) for i in range(10)}
    domain = Domain(reals | {"n": Integer(-9, 9), "c": Categorical(["a", "b", "c"], nominal="a")})
    case = np.array([*np.random.default_rng(seed).uniform(0.5, 1, 10), 9, 2])
    shrinker = Shrinker(case, domain)
    search = shrinker.search()
    with pytest.raises(StopIteration):
        batch = next(search)
        while True:
            batch = search.send([all(tried[i] > 0.3 for i in needed) for tried in batch])
    assert set(shrinker.moved) == needed
    assert all(0.3 < shrinker.best[i] <= {10: 1, 11: 2}.get(i, 0.32) for i in needed)
