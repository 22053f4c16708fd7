import json
import shutil
import signal

import numpy as np
import pandas as pd
import pytest
from in_process import PUZZLES, stored_run
from support import ROOT, TOYS, cli, odd_env, results, start, wait_for

from prt_ray import BadInput
from prt_ray.store.run import Run
from prt_ray.study.coverage import cells_covered
from prt_ray.study.folder import StudyFolder
from prt_ray.study.plan import read_study
from prt_ray.study.results import conclude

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


def test_seconds_price_every_repeats_steps_alike(study):
    folder, table, _ = study
    step_s = json.loads((folder / "out/study.json").read_text())["seconds_per_step"]["corner"]
    for row in table.query("subject == 'corner' and generator == 'random'").itertuples():
        facts = pd.read_parquet(folder / f"out/runs/corner/random/repeat-{row.repeat}/generator")
        assert row.seconds_to_first_failure == pytest.approx(
            row.cases_to_first_failure * 3 * step_s + facts.generation_s.sum()
        )


def test_rows_past_a_trials_end_do_not_count(study, tmp_path):
    folder, table, _ = study
    shutil.copytree(folder / "out", tmp_path / "out")
    # A survey is what a repeat becomes when it is resumed past its failure and its budget.
    runs = tmp_path / "out/runs/corner/prt"
    shutil.rmtree(runs / "repeat-0")
    shutil.copytree(runs / "survey-0", runs / "repeat-0")
    failed = results(runs / "repeat-0").to_pandas().verdict == "fail"
    assert failed.sum() > 1 and failed.idxmax() < 25

    copy, (_, experiments) = (
        StudyFolder(tmp_path / "out"),
        read_study(f"{folder}/study.toml", {}, {}),
    )
    conclude(copy.trials(experiments[:1]), copy)
    again = pd.read_parquet(tmp_path / "out/first_failure.parquet")
    assert list(again.cases_to_first_failure) == [
        failed.idxmax() + 1,
        *table.cases_to_first_failure[1:8],
    ]


def test_a_study_of_seeds_alone_claims_no_spread(tmp_path):
    settings = {"agent": f"{TOYS}:agent", "repeats": 0, "survey": 40}
    _, experiments = read_study(f"{PUZZLES}:Seeds", {"generators": ["prt:prior=wrong"]}, settings)
    folder = StudyFolder(tmp_path)
    trials = folder.trials(experiments)
    stored_run(str(trials[0].folder), f"{PUZZLES}:Seeds", 50)
    conclude(trials, folder)
    survey = pd.read_parquet(tmp_path / "surveys.parquet").iloc[0]
    assert survey.cases == 40 and survey.failures > 0
    assert survey[["cells_5", "entropy_5"]].isna().all()


def test_a_study_whose_results_may_be_wrong_does_not_go_on(tmp_path):
    (folder := StudyFolder(tmp_path)).distrust("Lockstep differs.")
    with pytest.raises(BadInput, match="Lockstep differs"), folder.claimed([]):
        pass


def test_a_study_that_is_given_up_spares_other_experiments_and_can_be_begun_again(tmp_path):
    folder, flags = StudyFolder(tmp_path), {"generators": ["random", "sobol"], "repeats": 1}
    experiments = read_study(f"{TOYS}:Corner", flags, {"agent": f"{TOYS}:agent"})[1]
    with folder.claimed(experiments):
        earlier = stored_run(folder.trials(experiments[:1])[0].folder.path, f"{TOYS}:Corner", 1)
        folder.discard(folder.trials(experiments[1:]))
        assert len(earlier.results()) == 1
        folder.discard(folder.trials(experiments))
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "runs").mkdir()  # as a kill at the end of that may leave it
    with folder.claimed(experiments):
        assert (tmp_path / "study.json").exists()


def test_a_seed_counts_however_it_is_given(tmp_path):
    def seed(text, flags, settings):
        (tmp_path / "s.toml").write_text(f"subjects = ['cartpole']\n{text}")
        return read_study(str(tmp_path / "s.toml"), flags, settings)[1][0].seed

    assert seed("", {}, {"seed": 5}) == seed("seed = 1", {}, {"seed": 5}) == 5
    assert seed("settings.seed = 5", {}, {}) == seed("", {"seed": 5}, {"seed": 1}) == 5
    assert seed("", {}, {"seed": 5, "behave_as": "0.1.0"}) == 0


def test_cells_tell_a_spread_of_failures_from_near_copies_in_any_number_of_dimensions():
    rng = np.random.default_rng(0)
    for dimensions in (1, 2, 47):
        diagonal = np.linspace(0, 1, 50)[:, None].repeat(dimensions, 1)
        assert [cells_covered(diagonal, side) for side in (5, 15, 45)] == [5, 15, 45]
        copies = rng.random(dimensions) + rng.normal(0, 0.01, (50, dimensions))
        assert cells_covered(copies, 5) <= 2
        assert cells_covered(np.empty((0, dimensions)), 5) == 0


def test_an_interrupted_and_then_grown_study_equals_an_undisturbed_one(study):
    folder, table, _ = study
    words = ["study", "study.toml", "--set", "subject_args.sleep=0.003", "--out", "again"]
    first = start(*words, "--repeats", 3, "--workers", 1, cwd=folder)
    wait_for(lambda: list(folder.glob("again/runs/*/*/*/results/part-*")))
    first.send_signal(signal.SIGINT)
    assert first.wait(60) == 130
    cli(*words, "--workers", 2, cwd=folder)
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
        ("subjects = [{ subject = 'cartpole', generators = [] }]", "at least one"),
        ("subjects = [{ subject = 'cartpole', repeats = -1 }]", "'repeats' cannot be -1"),
        ("subjects = [3]", "must be a name"),
        ("generators = ['prt']", "'subjects' is missing"),
    ],
)
def test_a_mistake_in_a_study_is_named(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(BadInput, match=message):
        read_study(str(tmp_path / "s.toml"), {}, {})


def test_a_subject_may_have_its_own_extent_and_generators_and_flags_beat_those(tmp_path):
    own = "subject = 'mountain-car', repeats = 3, generators = ['corners', 'prt:repeats=2']"
    (tmp_path / "s.toml").write_text(f"repeats = 9\nsubjects = [{{ {own} }}, 'cartpole']")

    def planned(**flags):
        _, experiments = read_study(str(tmp_path / "s.toml"), flags, {})
        return [(e.setup.campaign.generator, e.extent.repeats) for e in experiments]

    assert planned() == [("corners", 3), ("prt", 2), ("prt", 9), ("random", 9)]
    assert planned(repeats=5, generators=["sobol"]) == [("sobol", 5)] * 2


@pytest.mark.parametrize(
    "config", sorted(ROOT.glob("configs/study-*.toml")), ids=lambda path: path.stem
)
def test_each_shipped_study_loads(config):
    setups, experiments = read_study(str(config), {}, {})
    assert len(experiments) > len(setups) > 0


def test_a_note_on_one_subject_is_not_put_on_another(tmp_path):
    shared = odd_env("Tunable", "balance") | {"fail_when": "terminated"}
    (tmp_path / "two.toml").write_text(
        'generators = ["random"]\nrepeats = 1\nbudget = 2\nsurveys = 0\n'
        'subjects = [{ name = "idle", vary.env_args.unused = [0.5, 2.0] }, { name = "plain" }]\n'
        "[settings]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in shared.items())
    )
    cli("study", "two.toml", "--workers", 1, "--out", "out", cwd=tmp_path)
    runs = [Run(str(folder)) for folder in sorted(tmp_path.glob("out/runs/*/random/repeat-0"))]
    noted = ["no effect" in " ".join(run.manifest.notices) for run in runs]
    assert noted == ["idle" in str(run) for run in runs] and sum(noted) == 1 < len(runs)


def test_a_subject_that_is_added_does_not_free_the_others_from_their_canary(tmp_path):
    def grow(subjects, repeats, code=0):
        entries = ", ".join(f'"{TOYS}:{name}"' for name in subjects)
        plan = f'subjects = [{entries}]\nsettings.agent = "{TOYS}:agent"\nsurveys = 0\nbudget = 3'
        (tmp_path / "study.toml").write_text(plan)
        words = ["study.toml", "--generators", "random", "--repeats", repeats, "--workers", 1]
        return cli("study", *words, "--out", "out", cwd=tmp_path, code=code)

    grow(["Corner"], 1)
    (path,) = tmp_path.glob("out/runs/*/*/*/manifest.json")
    manifest = json.loads(path.read_text())
    manifest["canary"]["hash"] = "of another CPU"
    path.write_text(json.dumps(manifest))
    assert "a canary episode with another hash" in grow(["Corner", "Deaf"], 2, code=2).stderr
