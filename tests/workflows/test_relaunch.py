"""`launch RUN`, `launch --resume`, `--check` and the summary's advice, mostly without Ray."""

import json
import shlex
import shutil
from dataclasses import replace

import numpy as np
import pytest
import typer
from support import TOYS, cli, results

from prt_ray import BadInput, RunAborted, agents
from prt_ray.campaign import case_file
from prt_ray.campaign.reading import parse_assignments
from prt_ray.cli import campaigns
from prt_ray.display.summary import next_steps
from prt_ray.domain import Categorical, Domain, Real, Seed
from prt_ray.errors import CheckFailed, LockstepDiffers
from prt_ray.records import ERROR, FAIL, PASS, Case, Outcome
from prt_ray.runtime.connection import Connection
from prt_ray.setup import CASES
from prt_ray.store.folder import Folder
from prt_ray.store.run import ABORTED, FINISHED, RUNNING, STOPPED, Run
from prt_ray.store.status import read_status
from prt_ray.store.widening import wider_box
from prt_ray.store.writer import Writer
from prt_ray.workflows import session
from prt_ray.workflows.campaign_task import CampaignTask
from prt_ray.workflows.plan import campaign_from

CORNER, AGENT = f"{TOYS}:Corner", f"{TOYS}:agent"


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "new.py").write_text("def agent(observation):\n    return 1\n")
    (tmp_path / "cases.csv").write_text("a,b\n" + "".join(f"0.{n},0.5\n" for n in range(10)))


def store(source=CORNER, verdicts=(PASS,) * 6, end=(FINISHED, "all cases"), out="run", **settings):
    """A run as `launch` stores it, with made-up results."""
    defaults = {"agent": AGENT} if source == CORNER else {}
    setup, facts = campaign_from(source, defaults | settings).gather()
    writer = Writer.create(Folder(out), setup, facts=facts)
    cases = setup.domain.from_unit(np.random.default_rng(0).random((99, len(setup.domain))))
    for case_id, verdict in enumerate(verdicts):
        outcome = Outcome(verdict, "made up", 1, 0.0)
        writer.append([(Case(case_id, cases[case_id].tolist(), []), outcome)])
    writer.played_s = 60.0
    writer.close(*end)
    return cases[: len(verdicts)]


def again(run="run", **settings):
    return campaign_from(run, settings).gather()[0]


def listed(setup):
    return np.vstack([*case_file.blocks(setup.files[CASES])]) if CASES in setup.files else None


def test_a_new_agent_plays_the_cases_that_a_learning_generator_chose(tmp_path):
    (tmp_path / "drift.py").write_text(
        "import toys\nclass Drift(toys.Corner):\n    def margin(self, episode):\n"
        "        return episode.case['a'] * (1 - 2 * episode.actions[0]) + 2\n"
    )
    shutil.copy(TOYS, tmp_path)
    words = ["--generator", "guided", "--cases", 150, "--workers", 1]
    cli("launch", "drift.py:Drift", "--agent", "toys.py:agent", *words, "--out", "a")
    cli("launch", "a", "--agent", "new.py:agent", "--workers", 1, "--check", "--out", "b")
    first, second = results("a"), results("b")
    assert first.select(["x_a", "x_b"]).equals(second.select(["x_a", "x_b"]))
    assert first["margin"] != second["margin"]


@pytest.mark.parametrize(
    "change",
    [{"agent": "new.py:agent"}, {"max_steps": 2}, {"exec_seed": 1}, {"domain": {"a": {"high": 1}}}],
)
def test_whatever_changes_the_results_lists_a_learners_cases(change):
    cases = store(generator="guided", cases=1000)
    setup = again(**change)
    assert np.array_equal(listed(setup), cases) and setup.campaign.cases == len(cases)


def test_a_run_of_another_runs_cases_passes_them_on():
    store(generator="guided")
    store("run", agent="new.py:agent", out="second")
    assert np.array_equal(listed(again("second", agent=AGENT)), listed(again(max_steps=2)))
    searching = again("second", seed=5)
    assert listed(searching) is None and not searching.campaign.from_file


def test_a_sampler_draws_the_same_cases_again_and_so_keeps_its_meaning():
    store(generator="random", seed=7)
    setup = again(agent="new.py:agent")
    assert listed(setup) is None and not setup.notes
    assert (setup.campaign.generator, setup.campaign.seed, setup.campaign.cases) == ("random", 7, 6)


@pytest.mark.parametrize(
    "change",
    [{"seed": 1}, {"generator": "guided"}, {"domain": {"a": {"high": 2}}}, {"prior": "middle"}],
)
def test_another_search_gets_new_cases_and_a_note(change):
    store(generator="guided")
    setup = again(agent="new.py:agent", **change)
    assert listed(setup) is None
    assert f"not the cases of run, since '{min(change)}' was given" in setup.notes[-1]


def test_cases_that_cannot_be_the_runs_own_are_refused():
    store(generator="guided")
    with pytest.raises(BadInput, match="only 6 cases"):
        again(agent="new.py:agent", cases=7)
    with pytest.raises(BadInput, match="other dimensions"):
        again(subject=f"{TOYS}:Mixed")
    assert again(agent="new.py:agent", cases=7, seed=0).campaign.cases == 7


@pytest.mark.parametrize("says_what_was_given", [True, False])
def test_nothing_of_the_old_agent_reaches_the_new_one(tmp_path, says_what_was_given):
    old = shutil.copytree(agents.bundled("lunar-lander"), tmp_path / "old")
    (old / "config.yml").write_text("env_kwargs: {gravity: -5.0}")
    store("lunar-lander", agent="old", trust_agent=True, env_args={"wind_power": 1.0})
    manifest = json.loads((tmp_path / "run/manifest.json").read_text())
    assert manifest["campaign"]["env_args"] == {"gravity": -5.0, "wind_power": 1.0}
    if says_what_was_given:
        store("run", out="between")  # the same agent again, whose settings stay its own
    else:
        del manifest["given"]
        (tmp_path / "run/manifest.json").write_text(json.dumps(manifest))
    setup = again("between" if says_what_was_given else "run", agent="new.py:agent")
    assert setup.campaign.env_args == {"wind_power": 1.0} and not setup.campaign.trust_agent
    assert not [name for name in setup.files if name.startswith("agent/")]
    assert "'gravity': -5.0" in setup.notes[-1]


def retry(source=CORNER, **flags):
    """The exit code of `launch --resume`, where that needs no Ray."""
    try:
        campaigns.launch(source, out="run", may_resume=True, **({"agent": AGENT} | flags))
    except typer.Exit as ended:
        return ended.exit_code
    except CheckFailed:
        return 1
    return 0


@pytest.fixture
def no_ray(monkeypatch):
    """A retry that would go on playing raises LookupError."""

    def refuse(connection):
        raise LookupError("Ray would be used")

    monkeypatch.setattr(Connection, "_start_private", lambda connection: None)
    monkeypatch.setattr(Connection, "__enter__", refuse)


def test_a_retry_repeats_a_failed_check(no_ray):
    store(verdicts=[PASS, FAIL], cases=2)
    assert (retry(cases=2, check=True), retry(cases=2)) == (1, 0)
    with pytest.raises(LookupError):
        retry(cases=3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"seed": 1}, "'seed' is 1, where the run has 0"),
        ({"agent": "new.py:agent"}, "'agent' is"),
        ({"source": f"{TOYS}:Triangle"}, "'subject' is"),
        ({"from_file": "cases.csv"}, "cases.parquet differs"),
        ({"assignments": ["domain.a.high=2"]}, "'domain' is"),
    ],
)
def test_a_retry_refuses_another_campaign(no_ray, flags, message):
    store(cases=6)
    with pytest.raises(BadInput, match=message):
        retry(cases=6, **flags)


def test_a_retry_knows_files_by_their_content(no_ray, tmp_path):
    shutil.copytree(agents.bundled("cartpole"), tmp_path / "one")
    store("cartpole", agent="one", cases=6)
    (tmp_path / "one").rename(tmp_path / "moved")
    assert retry("cartpole", agent="moved", cases=6) == 0
    shutil.copy(agents.bundled("mountain-car") / "model.zip", tmp_path / "moved")
    with pytest.raises(BadInput, match=r"model\.zip differs"):
        retry("cartpole", agent="moved", cases=6)


@pytest.mark.parametrize(
    "end", [(STOPPED, "asked to stop"), (STOPPED, "interrupted"), (RUNNING, None)]
)
def test_a_retry_does_not_undo_a_stop_but_resume_does(no_ray, capsys, end):
    store(cases=9, end=end)
    if end[1] != "asked to stop":
        with pytest.raises(LookupError):
            retry(cases=9)
        campaigns.stop("run")  # between two attempts
    assert retry(cases=9) == retry(cases=9) == 130
    assert "Stopped (asked to stop)" in capsys.readouterr().out
    with pytest.raises(LookupError):
        campaigns.resume("run")


def test_a_retry_gets_only_what_is_left_of_the_time_limit(no_ray):
    store(time_limit="1m", end=(RUNNING, None))
    assert retry(time_limit="1m", check=True) == 0 and Run("run").manifest.why == "time limit"
    with pytest.raises(LookupError):
        retry(time_limit="2m")


@pytest.mark.parametrize("source", ["run", "copy"])
def test_a_retry_from_the_run_itself_does_not_end_it_at_the_cases_played(no_ray, source):
    store(cases=600, end=(RUNNING, None))
    shutil.copytree("run", "copy")
    with pytest.raises(LookupError):  # It goes on to play.
        retry(source, agent=None, check=True)
    assert Run("run").manifest.settings.cases == 600


def test_a_retry_of_a_run_with_only_errors_does_not_succeed(no_ray):
    store(verdicts=[ERROR] * 3, cases=3, end=(ABORTED, "errors"))
    with pytest.raises(RunAborted, match="ended in an error"):
        retry(cases=3)


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"from_file": "cases.csv", "time_limit": "1m"}, "resume run --check"),
        ({"cases": 10, "time_limit": "1m"}, "resume run --check"),
        ({"from_file": "cases.csv", "cases": 6}, "resume run --cases 10 --check"),
    ],
)
def test_check_does_not_pass_with_cases_unplayed(no_ray, capsys, settings, advice):
    store(**settings)
    with pytest.raises(RunAborted, match=f"4 of 10 cases were not played.\n.*{advice}"):
        retry(check=True, **settings)
    assert "failed none" not in capsys.readouterr().out


def test_a_run_that_failed_its_audit_says_so_and_never_goes_on(no_ray, monkeypatch):
    def fail(*_):
        raise LockstepDiffers("Not to be trusted.\nAdd --set lockstep=false.")

    store(cases=6, end=(RUNNING, None))
    writer = Writer.reopen(Run("run"))
    monkeypatch.setattr(session, "Runtime", fail)
    with pytest.raises(LockstepDiffers):
        session.play(CampaignTask(writer, setup := again()), setup, None, lambda status: None)
    status = read_status(Run("run"))
    assert "lockstep=false" in status.notices[-1] and "resume" not in str(next_steps(status, None))
    for go_on in (lambda: retry(cases=6, check=True), lambda: campaigns.resume("run", check=True)):
        with pytest.raises(RunAborted, match="Not to be trusted"):
            go_on()


@pytest.mark.parametrize("seed", [False, True, 7, [7, 7], [3, 90]])
def test_the_stored_exec_seed_is_the_one_that_was_played(seed):
    cases, run = store(vary={"seed": seed}), Run("run")
    played = [run.setup().conditions(case).seed for case in cases.tolist()]
    assert run.results()["exec_seed"].to_pylist() == played


def test_the_oracle_and_the_notes_are_stored_and_shown(capsys):
    setup = replace(again(CORNER, agent=AGENT), notes=("Mind this.",), oracle="Corners fail.")
    Writer.create(Folder("run"), setup).close(STOPPED, None)
    campaigns.status("run")
    assert {"Corners fail.", "Note: Mind this."} <= set(capsys.readouterr().out.splitlines())
    campaigns.status("run", as_json=True)
    assert json.loads(capsys.readouterr().out)["oracle"] == "Corners fail."


@pytest.mark.parametrize(
    ("source", "settings"),
    [
        (CORNER, {}),
        ("cartpole", {}),
        ("mountain-car", {}),
        ("humanoid", {"width": 0.15}),
        ("humanoid", {"vary": {"start": False, "friction": [0.5, 1.5]}}),
    ],
)
def test_the_advice_gives_a_wider_box(source, settings):
    store(source, **settings)
    _, command, run, *flags = shlex.split(next_steps(read_status(Run("run")), None)[-1])
    wider = again(run, **parse_assignments(flags[1::2])).domain.dimensions
    growth = [
        (wider[name].high - wider[name].low) / (old.high - old.low)
        for name, old in Run("run").domain.dimensions.items()
    ]
    assert command == "launch" and min(growth) >= 1 and max(growth) == pytest.approx(2)


def test_only_bounds_are_widened():
    fixed = {"seed": Seed(), "road": Categorical(["a", "b"]), "share": Real(0, 1, limits=(0, 1))}
    assert wider_box(None, Domain(fixed)) == []
    advice = wider_box(None, Domain(fixed | {"body_mass.foot": Real(1, 2, limits=(0, 2.5))}))
    assert parse_assignments(advice) == {"domain": {"body_mass.foot": {"high": 2.5}}}
