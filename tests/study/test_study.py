import signal

import pandas as pd
import pytest
from support import ROOT, TOYS, cli, results, start, wait_for

from prt_ray import BadInput
from prt_ray.study.plan import read_study

STUDY = f"""
repeats = 8
budget = 25
survey = 60
generators = [
    "prt", "random", "prt:prior=wrong", {{ generator = "mdpfuzz", repeats = 3, warmup = 20 }}
]
subjects = ["{TOYS}:Corner", {{ name = "<b>never</b>", subject = "{TOYS}:Deaf" }}]
settings = {{ agent = "{TOYS}:agent" }}
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(STUDY)
    said = cli("study", "study.toml", "--workers", 1, "--out", "out", cwd=folder).stdout
    return folder, pd.read_parquet(folder / "out/first_failure.parquet"), said


def test_each_row_counts_its_own_run(study):
    folder, table, _ = study
    assert list(table) == [
        *("subject", "generator", "repeat", "cases_to_first_failure", "seconds_to_first_failure"),
        *("censored", "warmup_cases", "cases_including_warmup"),
    ]
    assert len(table) == 2 * (3 * 8 + 3) and (table.seconds_to_first_failure > 0).all()
    corner = table[table.subject == "corner"]
    for row in corner.itertuples():
        run = folder / "out/runs/corner" / row.generator.replace(":", "-") / f"repeat-{row.repeat}"
        cases = results(run).to_pandas()
        failed, counted = cases.verdict == "fail", ~cases.warmup
        assert list(failed[counted]) == [False] * (row.cases_to_first_failure - 1) + [
            not row.censored
        ]
        assert row.warmup_cases == cases.warmup.sum()
        assert row.cases_including_warmup == (failed.idxmax() + 1 if failed.any() else len(cases))
    assert set(corner.censored) == {True, False}
    assert (table[table.censored].cases_to_first_failure == 25).all()
    assert ((table.warmup_cases >= 40) == (table.generator == "mdpfuzz")).all()


def test_the_tables_and_the_page_show_censoring_and_the_three_questions(study):
    folder, table, said = study
    assert table[table.subject != "corner"].censored.all()
    page = (folder / "out/report.html").read_text()
    for words in (
        "Cases to the first failure",
        "Entropy",
        "The effect of λ",
        "no mean cost is known",
    ):
        assert words in said and words in page
    assert "> 25" in said and "&lt;b&gt;never" in page and "<b>never" not in page


def test_an_interrupted_and_then_grown_study_equals_an_undisturbed_one(study):
    folder, table, _ = study
    words = ["study", "study.toml", "--set", "subject_args.sleep=0.003", "--out", "again"]
    first = start(*words, "--repeats", 3, "--workers", 1, cwd=folder)
    wait_for(lambda: list(folder.glob("again/runs/*/*/*/results/part-*")))
    first.send_signal(signal.SIGINT)
    assert first.wait(60) == 130
    cli(*words, "--workers", 3, cwd=folder)
    again, timed = (
        pd.read_parquet(folder / "again/first_failure.parquet"),
        "seconds_to_first_failure",
    )
    assert again.drop(columns=timed).equals(table.drop(columns=timed))
    assert "change in its budget" in cli(*words, "--budget", 9, cwd=folder, code=2).stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("subjects = ['cartpole']\nrepeat = 3", "Did you mean 'repeats'"),
        ("subjects = ['cartpole']\ngenerators = ['ptr']", "Did you mean 'prt'"),
        ("subjects = ['cartpole']\ngenerators = ['prt', 'prt']", "twice"),
        ("subjects = ['cartpole']\ngenerators = ['prt:max_steps=3']", "cannot set 'max_steps'"),
        ("subjects = [3]", "must be a name"),
        ("generators = ['prt']", "'subjects' is missing"),
    ],
)
def test_a_mistake_in_a_study_is_named(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(BadInput, match=message):
        read_study(str(tmp_path / "s.toml"), {}, {})


@pytest.mark.parametrize(
    "config", sorted(ROOT.glob("configs/study-*.toml")), ids=lambda it: it.stem
)
def test_each_shipped_study_loads(config):
    setups, experiments = read_study(str(config), {}, {})
    assert len(experiments) > len(setups) > 0
