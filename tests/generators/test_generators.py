"""The contract that every generator keeps, and what is special to the samplers."""

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import toys
from hypothesis import given
from hypothesis import strategies as st
from prt_oracle import oracle
from scipy import stats
from support import TOYS, cli, results, setup_of, toy

from prt_ray import BadInput, Categorical, Episode, Integer, PrtSampler, Real, Subject
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain, Seed
from prt_ray.generators import METHODS, sources
from prt_ray.generators.sources import History
from prt_ray.records import FAIL, PASS, Outcome
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.store.run import Run

CASES = 160
SAMPLERS = [name for name, method in METHODS.items() if not method.learns]


def play(subject, generator, count, history=None, seed=1, batch=1):
    """A campaign without Ray."""
    setup = setup_of(
        f"{TOYS}:{subject}", agent=f"{TOYS}:agent", generator=generator, seed=seed, warmup=10
    )
    loop = PlainLoop(LoadedSetup(setup))
    source = sources.generated(setup.campaign, setup.domain, setup.validity, history or History())
    rows = []
    while source.next_id < count:
        for case in source.take(min(batch, count - source.next_id)):
            outcome = loop.play(Request(case.case_id, case.values, source.summarise))
            source.tell(outcome)
            rows.append((case, outcome))
    return rows


def values(rows):
    return np.array([case.values for case, _ in rows])


def play_formula(dimensions, generator, count, earlier=()):
    """Rows after `earlier`, with no subject. Low values of `a` are invalid, and high ones fail."""
    campaign = Campaign(generator=generator, warmup=10, prior="high")
    domain = campaign.adjusted(Domain(dimensions))
    draws = np.array([value for case, _ in earlier for value in case.draws])
    history = History(len(earlier), draws, tuple(outcome for _, outcome in earlier))
    source = sources.generated(campaign, domain, lambda case: case.get("a", 1) > 0.1, history)
    rows = []
    while source.next_id < count:
        for case in source.take(1):
            margin = 0.9 - domain.decode(case.values).get("a", 0)
            verdict = FAIL if margin < 0 else PASS
            states, actions = np.full((3, 2), margin), np.zeros(2, int)
            episode = Episode({}, states, actions, np.ones(2), False, {}, toys.Echo(2))
            summary = source.summarise and source.summarise(Subject(), episode)
            source.tell(outcome := Outcome(verdict, None, 2, margin, margin, summary=summary))
            rows.append((case, outcome))
    return rows


@pytest.mark.parametrize("generator", METHODS)
class TestContract:
    def test_cases_lie_in_the_domain(self, generator):
        cases = values(play("Mixed", generator, CASES))
        for column, dimension in zip(cases.T, toys.Mixed.domain.values(), strict=True):
            assert dimension.admits(column).all()
            assert len(set(column)) > 1
        assert cases[:, :2].min() >= 0 and cases[:, :2].max() <= 1

    def test_the_seed_alone_decides(self, generator):
        one_by_one = values(play("Corner", generator, CASES))
        assert np.array_equal(values(play("Corner", generator, CASES, batch=8)), one_by_one)
        assert not np.array_equal(values(play("Corner", generator, 20, seed=2)), one_by_one[:20])

    def test_it_resumes_exactly_past_invalid_cases(self, generator):
        whole = play("Triangle", generator, CASES)
        assert [case.case_id for case, _ in whole] == list(range(CASES))
        assert (values(whole)[:, 0] >= values(whole)[:, 1]).all()
        for stop in (3, 131):
            draws = np.array([value for case, _ in whole[:stop] for value in case.draws])
            history = History(stop, draws, tuple(outcome for _, outcome in whole[:stop]))
            rest = play("Triangle", generator, CASES, history)
            assert np.array_equal(values(rest), values(whole[stop:]))


@pytest.mark.parametrize(
    "generator", ["prt", "corners", "random", "sobol", "guided", "map-elites", "importance"]
)
class TestSeeds:
    def test_seeds_are_uniform_change_no_other_value_and_resume(self, generator):
        plain = {"a": Real(0, 1), "b": Real(0, 1)}
        seeded = {"a": Real(0, 1), "seed": Seed(), "b": Real(0, 1)}
        whole = play_formula(seeded, generator, CASES)
        assert np.array_equal(values(whole)[:, ::2], values(play_formula(plain, generator, CASES)))
        seeds = values(whole)[:, 1]
        assert len(set(seeds)) == CASES
        assert stats.kstest(seeds / 2**31, "uniform").pvalue > 0.01
        rest = play_formula(seeded, generator, CASES, whole[:70])
        assert np.array_equal(values(rest), values(whole[70:]))

    def test_a_domain_may_be_a_seed_alone(self, generator):
        whole = play_formula({"seed": Seed()}, generator, 30)
        assert np.array_equal(values(whole), values(play_formula({"seed": Seed()}, "random", 30)))
        rest = play_formula({"seed": Seed()}, generator, 30, whole[:12])
        assert np.array_equal(values(rest), values(whole[12:]))
        assert len(np.unique(values(whole))) == 30


def test_every_generator_is_independent_of_workers_and_resumes_from_the_store(tmp_path):
    """One study plays all of them side by side; the stop and the resume go through real files."""
    words = ["study", *toy("Triangle"), "--generators", ",".join(METHODS), "--repeats", 0]
    words += ["--set", "warmup=10", "--set", f"survey={CASES}"]
    cli(*words, "--workers", 3, "--out", tmp_path / "study")
    for generator in METHODS:
        run = tmp_path / "study/runs/triangle" / generator / "survey-0"
        stored, seed = results(run), Run(run).manifest.campaign["seed"]
        alone = play("Triangle", generator, len(stored) + 30, seed=seed)
        assert np.array_equal(np.column_stack([stored["x_a"], stored["x_b"]]), values(alone[:-30]))
        assert stored["warmup"].to_pylist() == [case.warmup for case, _ in alone[:-30]]
        history = Run(run).history(METHODS[generator].learns)
        resumed = play("Triangle", generator, len(alone), history, seed=seed)
        assert np.array_equal(values(resumed), values(alone[-30:]))


def test_a_filter_that_rejects_everything_ends_with_a_message():
    with pytest.raises(BadInput, match="rejected 10,000 cases in a row"):
        play("Impossible", "random", 1, batch=1000)


def test_the_sampler_gives_the_oracles_sequence():
    expected = oracle(np.random.SeedSequence(5), np.full(3, 20.0), np.zeros(3, int), 200)
    assert np.array_equal(PrtSampler(3, seed=5).sample(200), expected)


@pytest.mark.parametrize(
    ("prior", "favoured"), [("low", 2), ("high", 6), ("middle", 4), (3.0, 3), (5, 5)]
)
def test_a_prior_draws_early_cases_to_its_place_and_keeps_the_spread(prior, favoured):
    domain = {"a": Real(2, 6, prior=prior), "b": Real(0, 1), "c": Real(0, 1), "d": Real(0, 1)}
    early = np.concatenate([PrtSampler(domain, seed=seed).sample(16)[:, 0] for seed in range(20)])
    places = np.array([2, 3, 4, 5, 6])
    assert places[(abs(early[:, None] - places) < 0.02).sum(axis=0).argmax()] == favoured
    counts = np.histogram(PrtSampler(domain).sample(2000)[:, 0], 4, (2, 6))[0]
    assert counts.min() > 300


def test_lambda_is_set_for_each_dimension():
    domain = {"sharp": Real(0, 1, lam=50), "soft": Real(0, 1, lam=1), "c": Real(0, 1)}
    on_bound = (abs(PrtSampler(domain).sample(300) - 0.5) > 0.5 - 1e-6).sum(axis=0)
    assert on_bound[0] > 10 > on_bound[1]


@given(block=st.integers(1, 12), stop=st.integers(0, 30))
def test_blocks_restart_prt_and_resume_anywhere(block, stop):
    domain = Domain.unit_cube(2)
    blocked = Campaign.parse({"block": block})
    whole = sources.generated(blocked, domain, None, History()).take(40)
    exact = PrtSampler(2).sample(block + 1)
    cases = np.array([case.values for case in whole])
    assert np.array_equal(cases[:block], exact[:block])
    assert not np.array_equal(cases[block], exact[block])
    assert not np.array_equal(cases[block], cases[0])
    rest = sources.generated(blocked, domain, None, History(stop, cases[:stop].ravel()))
    assert [case.values for case in rest.take(40 - stop)] == cases[stop:].tolist()


@given(unit=st.floats(0, 1), low=st.floats(-1e6, 1e6), span=st.floats(1e-6, 1e6))
def test_any_unit_value_maps_into_its_dimension(unit, low, span):
    choices = Categorical(["a", "b", "c"])
    domain = Domain({"r": Real(low, low + span), "i": Integer(-2, 3), "c": choices})
    case = domain.decode(domain.from_unit(np.full(3, unit)).tolist())
    assert low <= case["r"] <= low + span
    assert case["i"] == min(-2 + int(unit * 6), 3)
    assert case["c"] == "abc"[min(int(unit * 3), 2)]


@pytest.mark.parametrize("generator", SAMPLERS)
def test_generate_writes_the_same_cases_as_parquet_and_csv(tmp_path, generator):
    for name in ("a.parquet", "a.csv"):
        cli(
            "generate",
            "--dims",
            3,
            "--cases",
            50,
            "--generator",
            generator,
            "--out",
            tmp_path / name,
        )
    table = pq.read_table(tmp_path / "a.parquet")
    assert (table.column_names, len(table)) == (["x_0", "x_1", "x_2"], 50)
    assert pyarrow.csv.read_csv(tmp_path / "a.csv").equals(table)
