import os
import re
import shutil

import pytest
import robot_kit as kit
from in_process import PUZZLES, stored_run, triaged
from matplotlib.axes import Axes
from puzzles import MARKUP
from support import TOYS, cli, setup_of

from prt_ray.campaign.reading import parse_assignments
from prt_ray.reporting.page import write_report
from prt_ray.store.writer import Writer

PLANTED = ["d11", "d17", "d3"]
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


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
            executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND", *OFFLINE]
        )


def open_report(browser, run, width=1200):
    """The page, once it has loaded whole with no request, no complaint and no sideways scroll."""
    write_report(run)
    page, events = browser.new_page(viewport={"width": width, "height": 800}), []
    for event in ("request", "dialog", "console", "pageerror"):
        page.on(event, lambda heard: events.append(getattr(heard, "url", heard)))
    page.goto(address := (run.folder.path / "report.html").as_uri())
    assert events == [address]
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 400)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    return page


def test_the_report_names_the_planted_dimensions(tmp_path, browser):
    triaged(run := stored_run(tmp_path / "run", f"{TOYS}:Planted", 1000))
    page = open_report(browser, run, 360)
    assert sorted(page.locator("#dimensions td:first-child").all_inner_texts()) == PLANTED
    for words in [*PLANTED, "regions", "impossible for any agent", "No failure rate"]:
        assert words in page.inner_text("#finding")
    assert page.inner_text("h1").startswith("Fails in ") and "d11 ≤ -0." in page.inner_text("h1")
    assert "guaranteed 95% bound" in page.inner_text("#rules")
    assert "training_env" in page.inner_text("#next")
    assert page.locator("#shares img").count() == 3 and page.locator(".traces img").count() == 1
    assert "0% of " in page.inner_text("#dimensions td:nth-child(2) >> nth=0")
    assert 'domain.d3.prior = "high"' in page.inner_text("#prior")
    assert 'domain.d11.prior = "low"' in page.inner_text("#prior")


def test_failures_by_hash_are_points_that_name_no_dimension(tmp_path, browser):
    run = stored_run(tmp_path / "run", f"{TOYS}:Hashed", 1000, generator="random", seed=1)
    assert "have not been triaged" in open_report(browser, run).inner_text("#clusters")
    assert set(triaged(run).failures["kind"].to_pylist()) == {"point"}
    page = open_report(browser, run)
    assert "No short rule holds" in page.inner_text("#rules")
    finding = page.inner_text("#finding")
    for words in ("isolated points", "No dimension goes", "exact 95% interval", "the seed 42"):
        assert words in finding


def test_a_run_that_a_clock_ended_has_only_an_approximate_interval(tmp_path):
    run = stored_run(tmp_path / "run", f"{TOYS}:Deaf", 30, generator="random")
    writer = Writer.reopen(run)
    writer.note(campaign=run.manifest.campaign | {"cases": 100}, why="time limit")
    writer.release()
    assert "The run ended before its 100 cases (time limit)." in write_report(run)
    assert "approximate 95%" in (tmp_path / "run/report.html").read_text()


def test_markup_stays_text_and_a_report_runs_none_of_the_runs_code(tmp_path, browser):
    for module in (TOYS, PUZZLES):
        shutil.copy(module, tmp_path)
    (tmp_path / "mine.py").write_text(
        "import os, puzzles\nassert not os.environ.get('NO_CODE')\n"
        "class Mine(puzzles.Marked): ...\n"
    )
    agent = f"{tmp_path}/toys.py:agent"
    triaged(run := stored_run(tmp_path / "run", f"{tmp_path}/mine.py:Mine", 200, agent=agent))
    no_code, shown = os.environ | {"NO_CODE": "1"}, MARKUP.replace("\x1b", "\\x1b")
    for said in (cli(verb, run, env=no_code).stdout for verb in ("status", "report")):
        assert shown in said and "\x1b" not in said
    cli("replay", run, 0, env=no_code, code=2)
    page = open_report(browser, run, 360)
    for part in ("h1", "#next", "#reasons", "#dimensions", "#clusters"):
        assert shown in page.inner_text(part)


def test_the_report_works_with_no_failures_and_with_no_cases(tmp_path, browser):
    triaged(run := stored_run(tmp_path / "run", f"{TOYS}:Deaf", 30))
    assert "passed all 30 cases" in open_report(browser, run).inner_text("h1")
    run = stored_run(tmp_path / "empty", f"{TOYS}:Broken", 3)
    assert "No case has been judged" in write_report(run)[0]


def test_a_seed_alone_gives_reasons_and_lengths_and_no_geometry(tmp_path, browser):
    facts = {"oracle": "An episode fails if it <terminates>."}
    run = stored_run(tmp_path / "run", f"{PUZZLES}:Seeds", 100, facts=facts, generator="random")
    for is_triaged in (False, True):
        page = open_report(browser, run)
        text = page.inner_text("body")
        assert facts["oracle"] in text and ("Cluster 1" in text) == is_triaged
        for words in ("region", "isolated", "goes with", "nominal", "prior", "the seed 42"):
            assert words not in text
        triaged(run)
    assert all(reason in page.inner_text("#clusters") for reason in ("fell", "ran off", "1 step"))


def test_suggested_priors_can_be_set_and_a_seed_gets_none(tmp_path, browser):
    run = stored_run(tmp_path / "run", f"{PUZZLES}:Pushed", 800, generator="random")
    page = open_report(browser, run)
    settings = parse_assignments(page.locator("#prior pre").first.inner_text().splitlines())
    assert set(settings["domain"]) == {"push", "body_mass.torso"}
    domain = setup_of(f"{PUZZLES}:Pushed", agent=f"{TOYS}:agent", **settings).domain
    assert domain.dimensions["body_mass.torso"].prior == "high"
    failures = str(run.results()["verdict"].to_pylist().count("fail"))
    assert page.locator("#reasons td").all_inner_texts() == ["fail", "height # below 1", failures]


def test_a_domain_of_few_cases_counts_repeats_and_still_names_its_cause(tmp_path):
    run = stored_run(tmp_path / "run", f"{PUZZLES}:Choices", 60, generator="random")
    said = " ".join(write_report(run))
    assert "6 are different, and 2 of those fail" in said and "Failure goes with road." in said


@pytest.mark.parametrize(
    ("hardest", "remark"), [(12, "It was not found"), (0.01, "No case failed")]
)
def test_every_disturbance_has_its_plot_whether_or_not_it_matters(tmp_path, hardest, remark):
    vary = {"seed": True, "push": [0, hardest], "damping": [0.999, 1.001], "friction": 0.9}
    campaign = kit.campaign(tmp_path, vary=vary, robot={"max_tilt": 20}, generator="random")
    write_report(stored_run(tmp_path / "run", None, 30, **campaign))
    page = (tmp_path / "run/report.html").read_text()
    remarks = dict(re.findall(r"<figcaption>The share that fails along (\w+)\. (.*?)<", page))
    assert remarks.keys() == {"push", "push_step", "push_direction", "damping"}
    assert remarks["damping"].startswith(remark)


@pytest.mark.parametrize("generator", ["corners", "random"])
def test_cases_that_pile_up_on_the_corners_are_counted_in_the_plot(
    tmp_path, monkeypatch, generator
):
    labels = []
    monkeypatch.setattr(
        Axes, "annotate", lambda _, text, spot, *a, **k: labels.append((spot, text))
    )
    write_report(run := stored_run(tmp_path / "run", f"{PUZZLES}:Needle", 512, generator=generator))
    page = (run.folder.path / "report.html").read_text()
    if generator == "corners":
        assert sorted(labels) == [((0, 0), "64 of 64 fail")] + [
            (spot, "0 of 64 fail") for spot in ((0, 1), (1, 0), (1, 1))
        ]
    for words in ("A label counts", "hold the corners", "not how common failures are"):
        assert (words in page) == (generator == "corners")
