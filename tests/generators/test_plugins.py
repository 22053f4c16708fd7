"""Users' own generators, beginning with the example in the manual."""

import re

import numpy as np
import pyarrow.csv
import pytest
from support import ROOT, TOYS, cli, results, setup_of, toy

from prt_ray import BadInput
from prt_ray.campaign.reading import read_campaign
from prt_ray.generators import sources
from prt_ray.generators.sources import History
from prt_ray.records import FAIL, PASS, Outcome
from prt_ray.reporting.page import write_report
from prt_ray.store.run import Run
from prt_ray.store.status import read_status
from prt_ray.study.plan import read_study
from prt_ray.workflows.generate import generate

EXAMPLE = re.findall(
    r"```python\n(.*?)```", (ROOT / "docs/custom-generators.md").read_text(), re.S
)[0]
HEAD = "import random\nimport numpy as np\nfrom prt_ray import Generator\n"


def play(generator, count, history=None, subject="Corner", **settings):
    setup = setup_of(f"{TOYS}:{subject}", agent=f"{TOYS}:agent", generator=generator, **settings)
    history = history or History()
    source = sources.generated(setup.campaign, setup.domain, setup.validity, history, setup.code)
    rows = []
    while source.next_id < count:
        for case in source.take(1):
            margin = 0.8 - min(case.values)
            source.tell(outcome := Outcome(FAIL if margin < 0 else PASS, margin=margin))
            rows.append((case, outcome))
    return rows


def values(rows):
    return [case.values for case, _ in rows]


@pytest.fixture
def write(tmp_path):
    def write(*methods):
        body = "".join(f"    def {method}\n" for method in methods) or "    pass\n"
        (tmp_path / "mine.py").write_text(f"{HEAD}class Mine(Generator):\n{body}")
        return f"{tmp_path}/mine.py:Mine"

    return write


def test_the_example_runs_in_a_study_and_resumes_from_the_runs_own_copy(tmp_path):
    marker = tmp_path / "imported"
    (tmp_path / "helper.py").write_text(f"open({str(marker)!r}, 'w').close()\n")
    (tmp_path / "climb.py").write_text("import helper\n" + EXAMPLE)
    words = ["study", *toy("Corner"), "--generators", "random,climb.py:Climb:step=0.3:lag=4"]
    cli(*words, "--repeats", 0, "--set", "survey=60", "--workers", 2, "--out", "s", cwd=tmp_path)
    run = tmp_path / "s/runs/corner/climb.py-climb-step=0.3-lag=4/survey-0"
    settings = {"seed": Run(run).manifest.campaign["seed"], "lag": 4}
    expected = play(f"{tmp_path}/climb.py:Climb", 120, generator_args={"step": 0.3}, **settings)
    assert values(expected) != values(play(f"{tmp_path}/climb.py:Climb", 120, **settings))
    assert sum(outcome.verdict == FAIL for _, outcome in expected) > 20  # uniform cases give 5

    for name in ("climb.py", "helper.py", "imported"):
        (tmp_path / name).unlink()
    assert read_status(Run(run)).generator == "climb.py:Climb"
    write_report(Run(run))
    assert not marker.exists()

    cli("resume", run, "--cases", 120, "--workers", 1)
    stored = results(run)
    assert np.array_equal(np.column_stack([stored["x_a"], stored["x_b"]]), values(expected))


@pytest.mark.parametrize("tell", [[], ["tell(self, point, result): point[:] = 0"]])
def test_it_resumes_past_invalid_cases_though_it_reuses_its_arrays(write, tell):
    name = write(
        "__init__(self, domain, rng): self.rng, self.point = rng, np.zeros(len(domain))",
        "ask(self): return self.rng.random(out=self.point)",
        *tell,
    )
    whole = play(name, 40, subject="Triangle")
    draws = np.array([value for case, _ in whole[:25] for value in case.draws])
    history = History(25, draws, tuple(outcome for _, outcome in whole[:25]))
    assert values(play(name, 40, history, "Triangle")) == values(whole[25:])
    with pytest.raises(BadInput, match=r"its rng|the rng"):
        play(name, 40, history, "Triangle", seed=5)


def test_generate_takes_one_without_tell_and_refuses_one_with_it(write, tmp_path):
    ask = "ask(self): return self.rng.integers(0, 2, len(self.domain))"
    campaign = read_campaign(None, {"generator": write(ask), "cases": 300})
    generate(campaign, 3, tmp_path / "corners.csv", lambda done: None)
    table = pyarrow.csv.read_csv(tmp_path / "corners.csv")
    assert (len(table), set(table["x_2"].to_pylist())) == (300, {0, 1})
    write(ask, "tell(self, point, result): pass")
    with pytest.raises(BadInput, match="learns from results"):
        generate(campaign, 3, tmp_path / "other.csv", lambda done: None)


ASK = "ask(self): return self.rng.random(2)"


@pytest.mark.parametrize(
    ("methods", "arguments", "message"),
    [
        ([], {}, "not a class with an ask method"),
        ([ASK], {"step": 1}, "no parameter 'step'. Add it"),
        ([ASK, "__init__(self, domain, rng, step=1): pass"], {"stepp": 1}, "Did you mean 'step'"),
        ([ASK, "__init__(self, domain, rng, step): pass"], {}, "missing .* 'step'.*generator_args"),
        ([ASK, "__init__(self): pass"], {}, r"must take \(self, domain, rng\)"),
        ([ASK, "__init__(self, domain, rng): 1 / 0"], {}, r"mine.py, line 6\) in __init__"),
        (["ask(self): raise SystemExit(1)"], {}, r"SystemExit.*line 5\) in ask"),
        ([ASK, "tell(self, point, result): result.reward"], {}, r"'reward'.*line 6\) in tell"),
        (["ask(self): pass"], {}, "returned None from ask.*length 2"),
        (["ask(self): return [0.5] * 3"], {}, "length 2"),
        (["ask(self): return np.zeros((4, 2))"], {}, r"shape \(4, 2\)"),
        (["ask(self): return {'a': 0, 'b': 1}"], {}, "a list or array"),
        (["ask(self): return [0.5, 1.5]"], {}, "value 1.5 .* clip"),
        (["ask(self): return [np.nan, 0]"], {}, "value nan"),
        (["ask(self): return np.random.rand(2)"], {}, "different cases from the same seed"),
        (
            [
                "ask(self): return [0.5, getattr(self, 'b', 0)]",
                "tell(self, point, result): self.b = random.random()",
            ],
            {},
            "different cases from the same seed",
        ),
    ],
)
def test_a_mistake_gets_a_message(write, methods, arguments, message):
    with pytest.raises(BadInput, match=message):
        play(write(*methods), 20, generator_args=arguments)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("mine.py", {}, "mine.py:Name"),
        ("mine.py:Main", {}, "Did you mean 'Mine'"),
        ("other.py:Mine", {}, "does not exist"),
        ("mine.py:Mine:step=1", {}, "--set generator_args.step=1"),
        ("prt:lambda=1", {}, "--set lambda=1"),
        ("prt", {"step": 1}, "takes no generator_args"),
    ],
)
def test_a_wrong_name_gets_a_message(write, tmp_path, monkeypatch, name, arguments, message):
    write(ASK)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(BadInput, match=message):
        play(name, 1, generator_args=arguments)


def test_files_find_it_from_their_own_folder_and_keep_its_arguments_to_it(tmp_path):
    (tmp_path / "climb.py").write_text(EXAMPLE)
    (tmp_path / "c.toml").write_text(
        f"subject = '{TOYS}:Corner'\nagent = '{TOYS}:agent'\n"
        "generator = 'climb.py:Climb'\ngenerator_args = { step = 0.2 }"
    )
    assert "code/climb.py" in setup_of(tmp_path / "c.toml").files
    assert setup_of(tmp_path / "c.toml", generator="prt").campaign.generator_args == {}
    (tmp_path / "s.toml").write_text(
        "subjects = ['c.toml']\ngenerators = ['prt', 'climb.py:Climb:generator_args.step=0.4', "
        "{ generator = 'climb.py:Climb', generator_args = { step = 0.5 } }]"
    )
    _, experiments = read_study(str(tmp_path / "s.toml"), {}, {})
    arguments = [experiment.setup.campaign.generator_args for experiment in experiments]
    assert arguments == [{}, {"step": 0.4}, {"step": 0.5}]
    assert "code/climb.py" not in experiments[0].setup.files
