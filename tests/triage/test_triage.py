"""From a failure to its cause: replay, triage, report and diff."""

import json
import os
import shlex
import shutil

import imageio_ffmpeg
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TOYS, cli, results, toy

from prt_ray import BadInput, Categorical, Integer, Real
from prt_ray.domain import Domain
from prt_ray.rollout.rendering import mujoco_backend
from prt_ray.triage.shrink import Shrinker

PLANTED = ["d11", "d17", "d3"]
HOSTILE = "<img src=x onerror=alert(1)> [bold]$\\oops$[/bold] \x1b[31m"


def launched(factory, *words, triage=()):
    run = factory.mktemp("triage") / "run"
    cli("launch", *words, "--out", run)
    said = cli("triage", run, *triage).stdout
    cli("report", run)
    return run, said


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    return launched(tmp_path_factory, *toy("Planted"), "--cases", 1000)[0]


@pytest.fixture(scope="module")
def hashed(tmp_path_factory):
    return launched(
        tmp_path_factory, *toy("Hashed"), "--cases", 1000, "--generator", "random", "--seed", 1
    )[0]


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    """Two failing regions, one of which the second agent passes, and names full of markup."""
    folder = tmp_path_factory.mktemp("hostile")
    shutil.copy(TOYS, folder)
    (folder / "mine.py").write_text(
        "import os, toys, prt_ray\n"
        "assert not os.environ.get('NO_CODE')\n"
        "def second(observation): return 1\n"
        "class Mine(toys.Corner):\n"
        f"    domain = {{{HOSTILE!r}: prt_ray.Real(0, 1), 'b': prt_ray.Real(0, 1)}}\n"
        "    def margin(self, episode): return None\n"
        "    def failure(self, episode):\n"
        "        a, b = episode.case.values()\n"
        f"        return (a > 0.85 or a < 0.1 and not episode.actions[0]) and {HOSTILE!r}\n"
    )
    words = [f"{folder}/mine.py:Mine", "--agent", f"{folder}/toys.py:agent", "--cases", 200]
    return launched(tmp_path_factory, *words, triage=["--agent", f"{folder}/mine.py:second"])


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if not program:
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )


def open_report(browser, run, width=1200):
    """The page, once it has loaded whole with no request, no complaint and no sideways scroll."""
    page, events = browser.new_page(viewport={"width": width, "height": 800}), []
    for event in ("request", "dialog", "console", "pageerror"):
        page.on(event, lambda it: events.append(getattr(it, "url", it)))
    page.goto(address := (run / "report.html").as_uri())
    assert events == [address]
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 400)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    return page


def test_a_planted_box_is_a_region_that_shrinks_to_its_three_dimensions(planted):
    failures = results(planted).to_pandas().query("verdict == 'fail'")
    triage, shrunk = (pd.read_parquet(planted / it) for it in ("triage.parquet", "shrunk.parquet"))
    assert list(triage.case_id) == list(failures.case_id) and len(triage) > 15
    assert triage.confirmed.all() and set(triage.kind) == {"region"} and set(triage.cluster) == {0}
    case = shrunk.filter(like="x_").iloc[0]
    assert sorted(case.index[case != 0]) == [f"x_{name}" for name in PLANTED]
    assert case[["x_d3", "x_d11", "x_d17"]].tolist() == pytest.approx([0.4, -0.4, 0.2], abs=0.02)
    assert "fail" in cli("replay", planted, shrunk.case_id[0], "--shrunk").stdout


def test_shrunk_cases_are_ready_to_play_and_triage_repeats_on_any_workers(planted, tmp_path):
    cli(
        "launch",
        planted,
        "--from-file",
        planted / "shrunk.parquet",
        "--check",
        "--out",
        tmp_path / "s",
        code=1,
    )
    again = shutil.copytree(planted, tmp_path / "again")
    cli("triage", again, "--workers", 3)
    for name in ("triage.parquet", "shrunk.parquet"):
        assert pd.read_parquet(again / name).equals(pd.read_parquet(planted / name))


def test_triage_keeps_to_its_budget_and_says_so(planted, tmp_path):
    run = shutil.copytree(planted, tmp_path / "run")
    said = cli("triage", run, "--budget", 100).stdout
    assert int(said.partition("triaged with ")[2].split()[0]) <= 100 and "ran out" in said
    assert pd.read_parquet(run / "triage.parquet").kind.notna().sum() == 4


@pytest.mark.parametrize("width", [1200, 360])
def test_the_report_names_the_planted_dimensions(planted, browser, width):
    page = open_report(browser, planted, width)
    assert sorted(page.locator("#dimensions td:first-child").all_inner_texts()) == PLANTED
    finding = page.inner_text("#finding")
    assert all(
        it in finding for it in [*PLANTED, "regions", "impossible for any agent", "No failure rate"]
    )
    assert 'domain.d3.prior = "high"' in page.inner_text("#prior")
    assert 'domain.d11.prior = "low"' in page.inner_text("#prior")


def test_failures_by_hash_are_points_that_name_no_dimension(hashed, browser):
    assert set(pd.read_parquet(hashed / "triage.parquet").kind) == {"point"}
    finding = open_report(browser, hashed).inner_text("#finding")
    assert all(
        it in finding for it in ("isolated points", "No dimension goes", "exact 95% interval")
    )


def test_two_regions_are_two_clusters_and_a_second_agent_shows_which_is_avoidable(hostile):
    table = pd.read_parquet(hostile[0] / "triage.parquet").merge(results(hostile[0]).to_pandas())
    is_low = table[f"x_{HOSTILE}"] < 0.5
    assert (table.avoidable == is_low).all()
    assert (
        table.groupby(is_low).cluster.nunique().tolist() == [1, 1] and table.cluster.nunique() == 2
    )


def test_markup_stays_text_and_looking_at_a_run_runs_none_of_its_code(hostile, browser):
    run, triaged = hostile
    no_code, shown = os.environ | {"NO_CODE": "1"}, HOSTILE.replace("\x1b", "\\x1b")
    for said in (triaged, *(cli(verb, run, env=no_code).stdout for verb in ("status", "report"))):
        assert shown in said and "\x1b" not in said
    cli("replay", run, 0, env=no_code, code=2)
    page = open_report(browser, run, 360)
    assert shown in page.inner_text("#reasons") and shown in page.inner_text("#dimensions")


def test_the_report_works_with_no_triage_and_with_no_failures(hashed, browser, tmp_path):
    run = shutil.copytree(hashed, tmp_path / "run")
    (run / "triage.parquet").unlink()
    cli("report", run)
    assert "have not been triaged" in open_report(browser, run).inner_text("#clusters")
    said = cli("launch", *toy("Deaf"), "--cases", 30, "--out", tmp_path / "none")
    assert "No failures found" in said.stdout and "ignore its case" in said.stderr
    cli("triage", tmp_path / "none")
    cli("report", tmp_path / "none")
    assert "passed all 30 cases" in open_report(browser, tmp_path / "none").inner_text("h1")
    for part in (tmp_path / "none/results").glob("part-*"):
        part.unlink()
    assert "No case has been judged" in cli("report", tmp_path / "none").stdout


def test_diff_pairs_shared_cases_and_tells_how_to_get_some(planted, hashed, tmp_path):
    advice = cli("diff", planted, hashed, code=2).stderr.splitlines()
    cli(*shlex.split(advice[1])[1:])
    found = json.loads(cli(*shlex.split(advice[2])[1:], "--json", "--check", code=1).stdout)
    a, b = (results(it)["verdict"].to_numpy() == "fail" for it in (planted, f"{hashed}-paired"))
    counts = [found[key] for key in ("fixed", "newly_failing", "still_failing", "still_passing")]
    assert counts == [sum(a & ~b), sum(~a & b), sum(a & b), sum(~a & ~b)] and min(counts[:2]) > 0
    assert not any("flatters" in it for it in found["warnings"])

    results(planted).to_pandas()[a].to_parquet(tmp_path / "failures.parquet")
    cli("launch", hashed, "--from-file", tmp_path / "failures.parquet", "--out", tmp_path / "b")
    done = cli("diff", planted, tmp_path / "b", "--check")
    assert "B fails less often" in done.stdout and "flatters" in done.stderr


def test_replay_says_when_a_case_differs_and_which_versions_do(planted, tmp_path):
    assert json.loads(cli("replay", planted, 7, "--json").stdout)["matches"]
    assert "cases 0 to 999" in cli("replay", planted, 1000, code=2).stderr
    run = shutil.copytree(planted, tmp_path / "run")
    part = min(run.glob("results/part-*"))
    pd.read_parquet(part).assign(trajectory_hash="other").to_parquet(part)
    for later in set(run.glob("results/part-*")) - {part}:
        later.unlink()
    manifest = json.loads((run / "manifest.json").read_text())
    manifest["versions"]["mujoco"] = "3.0.0"
    (run / "manifest.json").write_text(json.dumps(manifest))
    assert "instead of 3.0.0" in cli("replay", run, 0, code=1).stdout


@pytest.mark.parametrize(("subject", "video"), [("humanoid", "a.mp4"), ("cartpole", "a.gif")])
def test_a_video_shows_the_episode_on_a_machine_with_no_screen(tmp_path, subject, video):
    if subject == "humanoid":
        try:
            mujoco_backend()
        except BadInput as reason:
            pytest.skip(str(reason))
    cli("launch", subject, "--cases", 1, "--set", "max_steps=12", "--out", "run", cwd=tmp_path)
    headless = {key: it for key, it in os.environ.items() if key != "DISPLAY"}
    done = cli("replay", "run", 0, "--video", video, cwd=tmp_path, env=headless)
    assert "hash matches" in done.stdout and not done.stderr
    _, *frames = imageio_ffmpeg.read_frames(str(tmp_path / video))
    assert (
        len(frames) > 10
        and frames[0] != frames[-1]
        and np.frombuffer(frames[0], np.uint8).std() > 5
    )
    assert (
        "never overwritten"
        in cli("replay", "run", 0, "--video", video, cwd=tmp_path, code=2).stderr
    )


def test_missing_rendering_names_what_to_install(monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "nothing")
    with pytest.raises(BadInput, match="libosmesa6"):
        mujoco_backend()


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
            batch = search.send([all(it[i] > 0.3 for i in needed) for it in batch])
    assert set(shrinker.moved) == needed
    assert all(0.3 < shrinker.best[i] <= {10: 1, 11: 2}.get(i, 0.32) for i in needed)
