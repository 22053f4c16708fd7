"""The functions that work on a stored run, and messages in Python's terms."""

import ast
import inspect
import json
import pkgutil
import re
from pathlib import Path

import gymnasium as gym
import pytest
from in_process import stored_run
from support import ROOT
from typer.testing import CliRunner

import prt_ray
from prt_ray import commands
from prt_ray.api.objects import Objects
from prt_ray.api.runs import _plan
from prt_ray.api.terms import in_python
from prt_ray.campaign.settings import Campaign
from prt_ray.cli import app


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The bundled CartPole agent, which passes these cases, and one that fails them."""
    folder, settings = tmp_path_factory.mktemp("runs"), {"generator": "random", "max_steps": 30}
    (folder / "left.py").write_text("def act(observation): return 0")
    for name, agent in (("good", None), ("bad", f"{folder}/left.py:act")):
        stored_run(folder / name, "cartpole", 4, agent=agent, control=False, **settings)
    return folder / "good", folder / "bad"


def test_no_module_can_shadow_a_public_name():
    assert not {found.name for found in pkgutil.iter_modules(prt_ray.__path__)} & {*prt_ray.__all__}


def test_each_function_gives_what_its_command_does_and_does_so_twice(runs):
    good, bad = runs
    printed = [
        json.loads(CliRunner().invoke(app, [*map(str, words), "--json"]).stdout)
        for words in (("status", bad), ("replay", bad, 2), ("diff", good, bad))
    ]
    for run in (bad, prt_ray.open_run(bad)):
        case_id = prt_ray.open_run(run)["case_id"][2]
        assert [
            prt_ray.status(run),
            prt_ray.replay(run, case_id),
            prt_ray.diff(good, run),
        ] == printed
        assert prt_ray.report(run) == f"{bad}/report.html" and (bad / "report.html").exists()
        found = prt_ray.triage(good)
        assert len(found["failures"]) == 0 and "0 failures" in found["summary"]
        assert len(prt_ray.resume(run)) == 4


def test_a_check_fails_with_the_command_that_replays_a_failure(runs):
    good, bad = runs
    prt_ray.resume(good, check=True)
    prt_ray.diff(bad, good, check=True)
    for failing in (prt_ray.resume, lambda run, check: prt_ray.diff(good, run, check=check)):
        with pytest.raises(AssertionError, match=f"(?s)4.*prt-ray replay {bad} 0") as raised:
            failing(bad, check=True)
        assert raised.type is prt_ray.CheckFailed


def test_progress_is_silent_in_a_log_unless_it_is_asked_for(runs, capsys):
    prt_ray.resume(runs[0])
    assert capsys.readouterr() == ("", "")
    prt_ray.resume(runs[0], progress=True)
    assert "4 cases, 0 failures" in capsys.readouterr().err


def test_a_run_of_a_live_agent_can_be_launched_again_with_another(tmp_path):
    def gathered(campaign, action):
        objects = Objects()
        return _plan(campaign, lambda seen: action, {}, objects, tmp_path).gather(objects.files)[0]

    run = stored_run(tmp_path / "run", None, 2, setup=gathered("cartpole", 0))
    assert gathered(str(run), 1).load_agent().policy()(None) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: prt_ray.launch("cartpole", workers=0), "^`workers` must be from 1"),
        (lambda run: prt_ray.launch("cartpole", workers="2"), "Give a whole number"),
        (lambda run: prt_ray.launch("cartpole", check="yes"), "Give True or False"),
        (lambda run: prt_ray.launch("cartpole", out=run), r"new `out`.*prt_ray\.resume\("),
        (lambda run: prt_ray.launch("cartpole", out=3), "`out` cannot be 3"),
        (lambda run: prt_ray.launch("cartpole", csaes=3), "Did you mean 'cases'"),
        (lambda run: prt_ray.launch("Hopper-v5"), 'Name it with `env="Hopper-v5"`'),
        (lambda run: prt_ray.launch(env=gym.make("CartPole-v1")), "env=lambda"),
        (lambda run: prt_ray.launch("cartpole", agent=3), "Give a path"),
        (lambda run: prt_ray.launch(fail_when=bool), "cannot be a function"),
        (lambda run: prt_ray.launch(wrappers=[gym.wrappers.ClipAction]), "takes names"),
        (lambda run: prt_ray.resume(run, agent=bool), "'agent' cannot change"),
        (lambda run: prt_ray.launch("cartpole", resume=True), r"call `prt_ray\.resume`"),
        (lambda run: prt_ray.launch("cartpole", out=Path("s3://b/r")), "Give s3://b/r as text"),
        (lambda run: prt_ray.replay(run, 99.0), "case 99\\b"),
        (lambda run: prt_ray.status(None), "Give a run's folder"),
        (lambda run: prt_ray.replay(run, 1.5), "`case_id` cannot be 1.5"),
        (lambda run: prt_ray.replay(run, 1, vidoe="a.mp4"), "Did you mean 'video'"),
        (lambda run: prt_ray.replay(run, 1, video="a.txt"), "^`video` must end in"),
        (lambda run: prt_ray.replay(run, 1, shrunk=True), r"First run: prt_ray\.triage\("),
        (lambda run: prt_ray.triage(run, budget=5), "^`budget` must be 100"),
        (lambda run: prt_ray.resume(run, cases=2), "`cases` is the total"),
    ],
)
def test_a_bad_argument_is_refused_in_pythons_terms(runs, call, message):
    with pytest.raises(prt_ray.BadInput, match=f"(?s){message}") as refusal:
        call(runs[1])
    assert "--" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("add --set vary.seed=true.", 'add `vary={"seed": True}`.'),
        ("`--set agent_args.squash=true` or `false`.", '`agent_args={"squash": True}` or `False`.'),
        ("as in `--set 'include=[\"a.py\"]'`, or", 'as in `include=["a.py"]`, or'),
        ("Add --generator random, or --cases 10.", 'Add `generator="random"`, or `cases=10`.'),
        ("add --seed to search", "add `seed` to search"),
        ("with `--agent file.py:name`.", 'with `agent="file.py:name"`.'),
        ("with 'ray start --address HOST:6379'.", None),
        ("runs/a--seed is not a run", None),
        ("Check it: prt-ray doctor --address auto", None),
        (
            commands.resume("my run", "auto", 5, check=True),
            'prt_ray.resume("my run", cases=5, check=True, address="auto")',
        ),
        (
            commands.relaunch("a", ["domain.x.low=-1", "domain.x.high=2", "lambda=3"]),
            'prt_ray.launch("a", domain={"x": {"low": -1, "high": 2}}, lam=3)',
        ),
        (commands.replay("7", 7, "f.mp4"), 'prt_ray.replay("7", 7, video="f.mp4")'),
    ],
)
def test_flags_become_keywords_and_commands_become_calls(text, expected):
    assert in_python(text) == (expected or text)


def test_every_flag_in_a_message_becomes_an_argument_that_exists():
    functions = [prt_ray.launch, prt_ray.replay, prt_ray.triage]
    known = {name for function in functions for name in inspect.signature(function).parameters}
    known |= {"lam", "KEY", *Campaign.known()}
    only_for_commands = re.compile(
        r"/(cli|study|templates|exports)/|(commands|doctor|generate|terms)\.py"
    )
    seen = 0
    for path in ROOT.glob("prt_ray/**/*.py"):
        if only_for_commands.search(str(path.relative_to(ROOT))):
            continue
        for text in messages(ast.parse(path.read_text())):
            said = in_python(text)
            seen += said != text
            prose = re.sub(r"'(ray|pip|python) [^']*'|--working-dir", "", said)
            assert not re.search(r"[ `]--[a-z]", prose), (path, said)
            keywords = re.findall(r"`(\w+)=", said) if said != text else []
            assert set(keywords) <= known, (path, said)
    assert seen > 80


def messages(node):
    """The texts in the source that are no docstrings, with X for each value that is filled in."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "X" for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from messages(child)
