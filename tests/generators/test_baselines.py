"""What defines each baseline, checked without Ray."""

import pickle
from collections import Counter, deque
from types import SimpleNamespace

import numpy as np
import pytest
from gymnasium import spaces
from scipy.stats import multivariate_normal

from prt_ray import Categorical, Integer, Real, Subject
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators import find
from prt_ray.generators.base import Proposal
from prt_ray.generators.baselines import mixture
from prt_ray.generators.baselines.behaviour import behaviour
from prt_ray.generators.baselines.curefuzz import Curiosity, visited_states
from prt_ray.generators.baselines.diffusion import Diffusion
from prt_ray.generators.baselines.mdpfuzz import Freshness, transitions
from prt_ray.generators.baselines.mutation import Mutation
from prt_ray.generators.baselines.states import unpack
from prt_ray.generators.sources import History, generated
from prt_ray.records import ERROR, FAIL, PASS, Outcome
from prt_ray.subjects.base import Episode
from prt_ray.subjects.lunar_lander import LunarLander

FUZZERS = ["mdpfuzz", "curefuzz"]
SQUARE = Domain.unit_cube(2)
WIDE = np.zeros((2, 376))
STILL = np.zeros((2, 1))


@pytest.fixture
def random():
    return np.random.default_rng(0)


def episode(observations, actions=None, action_space=None):
    steps = len(observations) - 1
    actions = np.zeros(steps, int) if actions is None else actions
    env = SimpleNamespace(action_space=action_space or spaces.Discrete(2))
    return Episode({}, observations, actions, np.zeros(steps), False, {}, env)


def outcome(learner, episode_return=0.0, observations=STILL, verdict=PASS):
    summary = learner.summarise and learner.summarise(Subject(), episode(observations))
    return Outcome(verdict, episode_return=episode_return, summary=summary)


def source_of(generator, domain=SQUARE, is_valid=None, history=None, **settings):
    campaign = Campaign(generator=generator, **({"lag": 1} | settings))
    return generated(campaign, domain, is_valid, history or History())


def run(source, count, play):
    """The next cases, each answered with `play(values)`."""
    cases = []
    for _ in range(count):
        cases += source.take(1)
        source.tell(play(np.array(cases[-1].values)))
    return cases


def points(cases):
    return np.array([case.values for case in cases])


def near(cases, centre):
    """Which cases lie within one mutation of `centre`."""
    return np.abs(points(cases) - centre).max(axis=1) <= 0.05


def warmed_up(generator, returns, observations=STILL):
    """A fuzzer after a warm-up with these (seed's, mutant's) returns, and its seeds."""
    source = source_of(generator, Domain.unit_cube(10), warmup=len(returns))
    answers = deque(np.ravel(returns))
    cases = run(source, len(answers), lambda _: outcome(source, answers.popleft(), observations))
    return source, points(cases[::2])


def test_a_mutation_reaches_five_percent_and_is_clipped(random):
    mutate = Mutation(SQUARE, random)
    mutants = np.array([mutate(np.array([0.5, 1.0])) for _ in range(1000)])
    assert mutants.min(axis=0) == pytest.approx([0.45, 0.95], abs=1e-3)
    assert mutants.max(axis=0) == pytest.approx([0.55, 1.0], abs=1e-3)


def test_a_mutation_can_leave_the_middle_of_a_discrete_value(random):
    domain = Domain({"gear": Integer(1, 3), "road": Categorical(["dry", "wet", "icy"])})
    mutate = Mutation(domain, random)
    gears, roads = domain.from_unit(np.array([mutate(np.full(2, 0.5)) for _ in range(500)])).T
    assert (set(gears), set(roads)) == ({1, 2, 3}, {0, 1, 2})
    assert (gears == 2).mean() > 0.85


def test_a_mixture_learns_a_known_density(random):
    truth = multivariate_normal([3, -2], [[1, 0.9], [0.9, 1]])
    model = mixture.Mixture(truth.rvs(32, random))
    across = np.array([[4.0, -3.0]])
    before = model.log_density(across)
    for _ in range(600):
        model.update(truth.rvs(32, random))
    rows = truth.rvs(1000, random)
    assert np.abs(model.log_density(rows) - truth.logpdf(rows)).mean() < 0.15
    assert model.log_density(across) < before - 3


def test_a_sequence_is_fresh_until_learnt_and_its_reverse_stays_so():
    states = np.linspace([0, 0], [4, 2], 21)
    forward, backward = (transitions(Subject(), episode(path)) for path in (states, states[::-1]))
    freshness = Freshness(forward)
    visits = [freshness.visit(forward) for _ in range(600)]
    assert visits[0] and not visits[-1]
    assert freshness.visit(backward)
    assert freshness.visit(transitions(Subject(), episode(states + 9)))


def test_curiosity_falls_on_seen_states_only(random):
    seen, unseen = random.normal([[[1, 0]], [[-1, 0]]], 0.1, (2, 8, 2))
    curiosity, untrained = (Curiosity(2, np.random.default_rng(1)) for _ in range(2))
    errors = [curiosity.visit(seen) for _ in range(2500)]
    assert errors[-1] < errors[0] / 5
    assert curiosity.visit(unseen) > untrained.visit(unseen) / 2


def test_diffusion_learns_two_clusters_and_their_shares(random):
    centres = np.array([[0.2, 0.8], [0.8, 0.3]])
    model = Diffusion(2, random)
    model.train(random.normal(centres[np.arange(1000) // 750], 0.04), 1200, 5e-3)
    distances = np.linalg.norm(model.sample(500)[:, None] - centres, axis=2)
    assert (distances < 0.15).mean(axis=0) == pytest.approx([0.75, 0.25], abs=0.07)


def test_g_model_covers_the_box_and_tunes_on_played_cases():
    heard, deaf = source_of("g-model"), source_of("g-model")
    cases = points(run(heard, 500, lambda _: Outcome(PASS)))
    others = points(run(deaf, 100, lambda _: Outcome(ERROR)))
    assert (cases[:50] == others[:50]).all() and (cases[50:100] != others[50:]).any()
    assert np.quantile(cases, [0.1, 0.5, 0.9]) == pytest.approx([0.1, 0.5, 0.9], abs=0.05)


@pytest.mark.parametrize("generator", FUZZERS)
def test_warm_up_runs_each_passing_seed_with_one_mutant(generator):
    source = source_of(generator, warmup=20)
    cases = run(source, 50, lambda _: outcome(source))
    assert [case.warmup for case in cases] == [True] * 40 + [False] * 10
    assert near(cases[1:40:2], points(cases[:40:2])).all()


@pytest.mark.parametrize("generator", FUZZERS)
@pytest.mark.parametrize("passing", [0.0, 0.05])
def test_a_warm_up_of_failures_ends(generator, passing):
    source = source_of(generator, warmup=20)
    cases = run(source, 900, lambda x: outcome(source, verdict=PASS if x[0] < passing else FAIL))
    assert [case.warmup for case in cases] == [True] * 200 + [False] * 700
    assert len(np.unique(points(cases), axis=0)) > 850


def test_mdpfuzz_picks_in_proportion_to_sensitivity():
    source, seeds = warmed_up("mdpfuzz", [(5, 5), (5, 6), (5, 2)] * 10)
    cases = run(source, 800, lambda _: outcome(source, verdict=FAIL))
    picks = np.reshape([near(cases, seed).mean() for seed in seeds], (10, 3)).sum(axis=0)
    assert picks == pytest.approx([0, 0.25, 0.75], abs=0.04)


def test_curefuzz_picks_the_lowest_return_twice_as_often():
    source, seeds = warmed_up("curefuzz", [(-70, 0), (300, 0)] * 10)
    cases = run(source, 800, lambda _: outcome(source, verdict=FAIL))
    share = sum(near(cases, seed).mean() for seed in seeds[::2])
    assert share == pytest.approx(2 / (3 + np.exp(-5)), abs=0.04)


@pytest.mark.parametrize("generator", FUZZERS)
def test_a_seed_retires_after_100_picks_and_the_corpus_is_refilled(generator):
    source, seeds = warmed_up(generator, [(0, 1), (0, 9)], WIDE)
    cases = run(source, 250, lambda _: outcome(source, 1.0, WIDE))
    assert [near(cases[:200], seed).sum() for seed in seeds] == [100, 100]
    assert not any(near(cases[200:], seed).any() for seed in seeds)
    assert not any(case.warmup for case in cases)


@pytest.mark.parametrize(
    ("generator", "episode_return", "observations", "verdict", "is_kept"),
    [
        *((generator, -1.0, STILL, PASS, True) for generator in FUZZERS),
        *((generator, -1.0, STILL, FAIL, False) for generator in FUZZERS),
        *((generator, 0.0, STILL, PASS, False) for generator in FUZZERS),
        *((generator, 1.0, np.array([[20.0], [0]]), PASS, True) for generator in FUZZERS),
    ],
)
def test_a_lower_or_novel_passing_mutant_takes_its_parents_place(
    generator, episode_return, observations, verdict, is_kept
):
    source, [seed] = warmed_up(generator, [(0, 0)])
    [mutant] = run(source, 1, lambda _: outcome(source, episode_return, observations, verdict))
    later = run(source, 50, lambda _: Outcome(ERROR))
    assert (near(later, mutant.values).all(), near(later, seed).all()) == (is_kept, not is_kept)


def test_of_siblings_in_flight_the_lowest_return_keeps_the_place():
    campaign = Campaign(generator="mdpfuzz", warmup=1)
    fuzzer = find(campaign).build(Domain.unit_cube(10), campaign)
    for _ in range(2):
        fuzzer.learn(fuzzer.propose(), outcome(fuzzer))
    siblings = [fuzzer.propose() for _ in range(3)]
    for sibling, episode_return in zip(siblings, [-1, -3, -2], strict=True):
        fuzzer.learn(sibling, outcome(fuzzer, episode_return))
    assert all(np.abs(fuzzer.propose().point - siblings[1].point).max() <= 0.05 for _ in range(50))


def test_map_elites_mutates_each_cells_lowest_return_equally_often():
    source = source_of("map-elites", Domain.unit_cube(10))

    def play(x):
        return Outcome(FAIL, episode_return=x[1], summary=np.float32([x[0] > 0.8, 7]))

    survey = run(source, 100, play)
    cases = run(source, 400, lambda _: Outcome(ERROR))
    assert not any(case.warmup for case in survey)
    for side in (False, True):
        elite = min((x for x in points(survey) if (x[0] > 0.8) == side), key=lambda x: x[1])
        assert near(cases, elite).mean() == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize(
    ("generator", "measures", "cells"),
    [
        ("map-elites", [-0.5, 1.5, 7, 300], 2),
        ("map-elites-unbounded", [-0.5, 1.5, 7, 300], 6),
        ("map-elites-unbounded", [7.01, 7.02, 7.03, 7.06], 4),
    ],
)
def test_outliers_share_the_outer_cells_unless_the_grid_is_unbounded(generator, measures, cells):
    campaign = Campaign(generator=generator)
    search = find(campaign).build(SQUARE, campaign)
    # Each return is lower than the last, so each cell has one elite. They lie far apart.
    played = np.vstack([np.zeros((98, 2)), np.linspace([0, 0.2], [1, 0.2], 6)])
    for step, (point, measure) in enumerate(zip(played, [0, 1] * 50 + measures, strict=True)):
        summary = np.float32([measure, 0])
        search.learn(Proposal(point), Outcome(PASS, episode_return=-step, summary=summary))
    assert len({round(5 * search.propose().point[0]) for _ in range(200)}) == cells


@pytest.mark.parametrize(
    ("space", "actions", "counts"),
    [
        (spaces.Discrete(2), np.array([0, 1, 1]), [1, 2]),
        (spaces.Discrete(3, start=5), np.array([5, 6, 5]), [2, 0]),
        (spaces.Box(-np.inf, np.inf, (2,)), np.array([[-1, 2], [0, 3], [1, 1]]), [1, 4]),
        (spaces.Box(0, 1, (1,)), np.array([[0.1], [0.2], [0.9]]), [2, 1]),
        (spaces.MultiDiscrete([2, 3]), np.array([[0, 1]] * 3), [3, 0]),
        (spaces.Dict(a=spaces.Tuple([spaces.MultiBinary(2)])), [{"a": ([0, 1],)}] * 3, [3, 3]),
    ],
)
def test_the_default_behaviour_counts_left_and_right_actions(space, actions, counts):
    assert behaviour(Subject(), episode(np.zeros(4), actions, space)).tolist() == counts


def test_the_lander_is_measured_at_first_contact():
    observations = np.zeros((4, 8))
    observations[1, [0, 3]], observations[2:, 7] = (0.25, -0.5), 1
    assert behaviour(LunarLander(), episode(observations)).tolist() == [0.25, -0.5]


@pytest.mark.parametrize("measures", [(1.0,), (1.0, float("nan"))])
def test_a_malformed_behaviour_is_named(measures):
    with pytest.raises(ValueError, match="return two finite numbers"):
        behaviour(SimpleNamespace(behaviour=lambda _: measures), episode(STILL))


def test_summaries_span_a_long_episode_in_little_space():
    long = episode(np.arange(5001.0))
    states, pairs = (unpack(read(Subject(), long))[0] for read in (visited_states, transitions))
    assert (len(states), states[0, 0], states[-1, 0]) == (32, 0, 5000)
    assert (len(pairs), pairs[0, 0], pairs[-1, 0]) == (64, 0, 5000)
    assert (pairs[1::2] - pairs[::2] == 1).all()
    assert transitions(Subject(), episode(WIDE)).size == 0


OBSERVATIONS = {
    "discrete": lambda x: (x * 9).astype(int),
    "image": lambda x: np.full((3, 84, 84, 3), x[0] * 255, np.uint8),
    "humanoid": lambda x: np.full((9, 376), x[0] * 1e3),
    "infinite": lambda x: np.array([[x[0], np.inf, 1], [-np.inf, 1e300, x[1]]]),
    "nested": lambda x: [{"b": (v, np.full(2, v)), "a": {"on": True}} for v in x],
    "text": lambda x: np.array(["word"[: int(v * 5)] for v in x]),
    "sequence": lambda x: [tuple(range(int(v * 5))) for v in x],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("generator", FUZZERS)
@pytest.mark.parametrize("kind", OBSERVATIONS)
def test_fuzzers_take_any_observations(generator, kind):
    source = source_of(generator, warmup=5)
    source.summarise = pickle.loads(pickle.dumps(source.summarise))
    cases = run(source, 40, lambda x: outcome(source, x[0], OBSERVATIONS[kind](x)))
    summary = outcome(source, 0, OBSERVATIONS[kind](np.ones(2))).summary
    assert (summary.dtype, summary.ndim) == (np.float32, 1) and summary.nbytes < 8300
    assert np.isfinite(summary).all() and np.isfinite(points(cases)).all()
    assert Counter(case.warmup for case in cases) == {True: 10, False: 30}


@pytest.mark.parametrize("generator", [*FUZZERS, "map-elites"])
@pytest.mark.parametrize("lag", [1, 300])
def test_errors_invalid_cases_and_lag_leave_a_run_repeatable(generator, lag):
    domain = Domain({"a": Real(0, 1), "gear": Integer(1, 5)})
    options = {"domain": domain, "is_valid": lambda case: case["a"] > 0.2, "lag": lag, "warmup": 3}
    source = source_of(generator, **options)

    def play(x):
        return Outcome(ERROR) if x[1] == 2 else outcome(source, x[0], x)

    cases = run(source, 700, play)
    draws = np.concatenate([case.draws for case in cases[:650]])
    history = History(650, draws, tuple(map(play, points(cases[:650]))))
    resumed = run(source_of(generator, history=history, **options), 50, play)
    assert [case[:4] for case in resumed] == [case[:4] for case in cases[650:]]
    assert not cases[-1].warmup
