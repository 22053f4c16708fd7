"""The help and the manual say what the product really takes."""

import re
import shlex

import pytest
import typer
from support import ROOT
from typer.testing import CliRunner

from prt_ray.campaign.settings import Campaign
from prt_ray.cli import app

COMMANDS = typer.main.get_command(app).commands
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def unknown_flags(line):
    verb, *words = shlex.split(line, comments=True)
    flags = {flag for taken in COMMANDS[verb].params for flag in taken.opts} | {"--help"}
    return [word for word in words if word.startswith("--") and word not in flags]


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_examples_that_use_its_own_flags(name):
    said = CliRunner().invoke(app, [name, "--help"]).output
    examples = re.findall(r"^ +prt-ray (.*)", said.partition("Examples:")[2], re.M)
    assert examples and "<bool>" not in said
    assert not any(map(unknown_flags, examples))


def test_each_setting_is_described_in_the_terminal_and_in_the_manual():
    said = CliRunner().invoke(app, ["settings"]).output
    (page,) = [page for page in PAGES if page.name == "settings.md"]
    for key in Campaign.known():
        assert re.search(rf"^{key}( = .*)?\n    \w", said, re.M), key
        assert f"`{key}`" in page.read_text(), key


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_links_lead_somewhere_and_its_commands_have_their_flags(page):
    text = page.read_text()
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
    code = "".join(text.split("```")[1::2])
    for line in re.findall(r"^prt-ray (\w.*?)\\?$", code, re.M):
        assert not unknown_flags(line), line
