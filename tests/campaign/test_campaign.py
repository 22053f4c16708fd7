"""Campaign files, `--set`, and the code that travels with a campaign."""

import pickle
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TOYS, loaded_setup, setup_of

from prt_ray import BadInput, Categorical, Integer, Real, agents, limits
from prt_ray.campaign.reading import parse_assignments, read_campaign
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain

CLEAN = 'subject = "cartpole"  # é\ncases = 7\n\n[domain.angle]\nprior = "low"\n'


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
    ],
)
def test_a_campaign_file_reads_the_same_however_it_was_saved(tmp_path, data):
    (tmp_path / "c.toml").write_bytes(data)
    campaign = read_campaign(tmp_path / "c.toml", {})
    assert (campaign.subject, campaign.cases, campaign.domain["angle"].prior) == (
        "cartpole",
        7,
        "low",
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("casses = 5", "Did you mean 'cases'"),
        ("max-failures = 5", "Did you mean 'max_failures'"),
        ("domain.angel.prior = 'low'", "Did you mean 'angle'"),
        ("domain.angle.priors = 'low'", "domain.angle.*Did you mean 'prior'"),
        ("domain.angle.prior = 'midle'", "Did you mean 'middle'"),
        ("domain.angle.prior = 3", "nor a value in it"),
        ("domain.angle.low = 3", "must be below high"),
        ("generator = 'ptr'", "Did you mean 'prt'"),
        ("cases = 0", "'cases' cannot be 0"),
        ("cases = true", "'cases' cannot be True"),
        ("cases = 1e12", "less than or equal to 100000000"),
        ("lambda = 0.5", "greater than or equal to 1"),
        ("min_return = nan", "finite"),
        ("time_limit = 'soon'", "such as 90s"),
        ("width = 0.1", "MuJoCo"),
        ("agent = 'missing.zip'", "missing.zip"),
        ("cases = ", "line 2"),
        ('agent = "C:\\Users\\me"', "with / and not"),
    ],
)
def test_a_mistake_in_a_campaign_is_named(tmp_path, line, message):
    (tmp_path / "c.toml").write_text(f"subject = 'cartpole'\n{line}\n")
    with pytest.raises(BadInput, match=message):
        setup_of(tmp_path / "c.toml")


@given(
    st.sampled_from(Campaign.known()),
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=6),
        lambda inner: (
            st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=4), inner, max_size=2)
        ),
    ),
)
def test_any_value_of_any_setting_is_refused_or_survives_storing(key, value):
    try:
        campaign = read_campaign(None, {key: value})
    except BadInput as refusal:
        assert key in str(refusal)
    else:
        assert Campaign.parse(campaign.to_json()).to_json() == campaign.to_json()


@pytest.mark.parametrize(
    ("text", "seconds"), [("90", 90), ("10m", 600), ("1h 30m", 5400), ("0.5s", 0.5)]
)
def test_durations(text, seconds):
    assert Campaign.parse({"time_limit": text}).time_limit == seconds


def test_set_reads_numbers_words_and_nested_keys():
    pairs = ["a=1", "b = .5", "c=False", "d=low", "e.f=[1, 2]", "e.g=x=y", '"h.i" = "j"']
    expected = {"a": 1, "b": 0.5, "c": False, "d": "low", "e": {"f": [1, 2], "g": "x=y"}}
    assert parse_assignments(pairs) == expected | {"h.i": "j"}


def test_paths_start_from_the_file_and_flags_from_the_current_folder(tmp_path, monkeypatch):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/c.toml").write_text("agent = 'a.zip'\nvecnormalize = 'n.pkl'")
    monkeypatch.chdir(tmp_path)
    assert read_campaign("sub/c.toml", {}).vecnormalize == f"{tmp_path}/sub/n.pkl"
    other = read_campaign("sub/c.toml", {"agent": "b.zip"})
    assert (other.agent, other.vecnormalize) == (f"{tmp_path}/b.zip", None)


@pytest.mark.parametrize("reference", ["entry.py:Mine", "entry:Mine", "kit.inner:Mine"])
def test_a_subjects_code_and_data_travel_without_their_folder(tmp_path, reference):
    home = tmp_path / "home"
    (home / "kit").mkdir(parents=True)
    shutil.copy(TOYS, home / "kit/base.py")
    (home / "kit/__init__.py").touch()
    (home / "kit/inner.py").write_text(
        "from pathlib import Path\nfrom . import base\n"
        "class Mine(base.Corner):\n"
        "    def secret(self):\n"
        "        import late\n"
        "        return late.WORD + (Path(__file__).parents[1] / 'data/n.txt').read_text()\n"
    )
    (home / "entry.py").write_text("from kit.inner import Mine")
    (home / "late.py").write_text(f"WORD = {reference!r}")
    (home / "unrelated.py").touch()
    (home / "data").mkdir()
    (home / "data/n.txt").write_text("!")
    (home / "c.toml").write_text(
        f"subject = '{reference}'\nagent = 'kit.base:agent'\ninclude = ['data']"
    )
    sent = pickle.dumps(setup_of(home / "c.toml"))
    shutil.rmtree(home)
    setup = pickle.loads(sent)
    assert setup.subject.secret() == f"{reference}!"
    assert "code/unrelated.py" not in setup.files


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("class Mine(", "not valid Python"),
        ("import nowhere", r"No module named 'nowhere' \(s.py, line 1\)"),
        ("class Mien: pass", "Did you mean 'Mien'"),
        ("class Mine: pass", "Derive it from prt_ray.Subject"),
        ("import prt_ray\nclass Mine(prt_ray.Subject): pass", "Add reset"),
        ("import prt_ray\nclass Mine(prt_ray.Subject):\n reset = env_id = 'x'", "needs a domain"),
    ],
)
def test_a_mistake_in_a_subject_is_named(tmp_path, source, message):
    (tmp_path / "s.py").write_text(source)
    with pytest.raises(BadInput, match=message):
        setup_of(f"{tmp_path}/s.py:Mine")


@pytest.mark.parametrize(
    "dimensions",
    [
        {"a": (0, 1)},
        {"a": Real(1, 1)},
        {"a": Real(0, float("inf"))},
        {"a": Integer(0, 1.5)},
        {"a": Categorical(["x", "x"])},
        {"a": Categorical("xy")},
        {"a": Real(0, 1, nominal=2)},
        {"a": Real(0, 1), "A": Real(0, 1)},
        {str(i): Real(0, 1) for i in range(limits.DIMENSIONS + 1)},
    ],
)
def test_a_domain_that_cannot_work_is_refused(dimensions):
    with pytest.raises(BadInput):
        Domain(dimensions)


def test_a_file_past_its_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(50 * 2**30)
    with pytest.raises(BadInput, match="over the limit of 1024 MiB"):
        setup_of("cartpole", from_file=str(tmp_path / "huge.csv"))


def test_a_zoo_agents_environment_arguments_apply_unless_the_campaign_has_its_own(tmp_path):
    shutil.copytree(agents.bundled("lunar-lander"), tmp_path / "zoo")
    (tmp_path / "zoo/config.yml").write_text("env_kwargs: {gravity: -5.0, wind_power: 3.0}")
    loaded = loaded_setup("lunar-lander", agent=str(tmp_path / "zoo"), env_args={"wind_power": 9.0})
    lander = loaded.make_env()[0].unwrapped
    assert (lander.gravity, lander.wind_power) == (-5, 9)


def test_an_empty_campaign_file_does_not_run_the_default(tmp_path):
    (tmp_path / "c.toml").write_text("# nothing yet")
    with pytest.raises(BadInput, match="holds no settings"):
        read_campaign(tmp_path / "c.toml", {})
