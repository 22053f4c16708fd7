"""Measure `nearest` and `importance` against their targets, and print a row for each.

Cases are generated as in a launch, and played in this process. Every episode counts.
"""

import argparse
import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import planted_regions
from scipy.special import ndtri

from prt_ray.campaign.reading import read_campaign
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain, Real
from prt_ray.generators import default_lag, sources
from prt_ray.records import FAIL, PASS, Outcome
from prt_ray.store.manifest import FORMAT_VERSION, Manifest
from prt_ray.store.rate import BoxCounts, Rate, rate_interval, rate_of

HUMANOID_STEPS = 170
"""Episodes are cut here, so the Humanoid figures are of falls within this many steps."""
PAPER = {
    "cartpole": ("cartpole-ppo.zip", 226e-5),
    "lunar-lander": ("lunar-lander-ppo.zip", 164e-5),
    "mountain-car": ("mountain-car-tqc.zip", 56e-5),
}


class Problem(NamedTuple):
    domain: Domain
    play: Callable[[np.ndarray], list[Outcome]]


class Played(NamedTuple):
    verdicts: np.ndarray
    distances: np.ndarray
    weights: np.ndarray
    unmeasured: np.ndarray

    def nearest(self, cases: int) -> float:
        return self.distances[:cases][self.verdicts[:cases] == FAIL].min(initial=np.inf)

    def effective_failures(self) -> np.ndarray:
        """After each case, how many failures of equal weight would give as precise an estimate."""
        weights = np.nan_to_num(self.weights) * (self.verdicts == FAIL)
        return weights.cumsum() ** 2 / (weights**2).cumsum().clip(1e-300)

    def rate(self, campaign: Campaign) -> Rate:
        counts, cases = BoxCounts(), len(self.verdicts)
        counts.add(np.arange(cases), *self)
        manifest = Manifest.model_construct(
            format_version=FORMAT_VERSION,
            campaign=campaign.to_json() | {"cases": cases},
            domain=[{"kind": "Real"}],
        )
        rate, _ = rate_of(counts, cases, manifest)
        assert rate
        return rate


def campaign_of(generator: str, seed: int, lag: int | None, follow_up: bool = True) -> Campaign:
    lag = lag or default_lag(generator)
    return Campaign(generator=generator, seed=seed, lag=lag, follow_up=follow_up)


def run(
    problem: Problem,
    campaign: Campaign,
    cases: int,
    is_enough: Callable[[Played], bool] = lambda played: False,
) -> Played:
    source = sources.generated(campaign, problem.domain, None, sources.History())
    verdicts, distances, weights, unmeasured = [], [], [], []
    while source.next_id < cases:
        batch = source.take(min(campaign.lag, cases - source.next_id))
        values = np.array([case.values for case in batch])
        for outcome in problem.play(values):
            source.tell(outcome)
            verdicts.append(outcome.verdict)
        distances += problem.domain.distances(values).tolist()
        weights += [case.weight for case in batch]
        unmeasured += [case.unmeasured for case in batch]
        numbers = (np.array(column, float) for column in (distances, weights, unmeasured))
        played = Played(np.array(verdicts), *numbers)
        if is_enough(played):
            break
    return played


def formula(
    margin: Callable[[np.ndarray], Any], dimensions: int, widen: float = 1, shown: bool = False
) -> Problem:
    """Fails where `margin` is negative, in a box of ±1. Only if `shown` is the margin reported."""

    def play(cases: np.ndarray) -> list[Outcome]:
        return [
            Outcome(FAIL if value < 0 else PASS, None, 1, 0.0, value if shown else None)
            for value in margin(cases).tolist()
        ]

    return Problem(Domain({f"x{i}": Real(-1, 1) for i in range(dimensions)}).widened(widen), play)


def agent(subject: str, **settings: Any) -> Problem:
    from prt_ray.rollout.loaded import LoadedSetup, Request
    from prt_ray.rollout.self_check import self_check
    from prt_ray.setup import gather

    setup = gather(read_campaign(subject, settings))
    runner = self_check(LoadedSetup(setup))[0]

    def play(cases: np.ndarray) -> list[Outcome]:
        outcomes = runner.play(Request(key, case) for key, case in enumerate(cases.tolist()))
        return [outcomes[key] for key in range(len(cases))]

    return Problem(setup.domain, play)


def planted(shape: str, seed: int) -> tuple[Problem, float]:
    """A shape placed by `seed`, with no margin, and the distance of its nearest point."""
    random = np.random.default_rng([seed, 99])
    distance = random.uniform(1.1, 2.0)
    if shape == "slab":  # everything beyond a plane
        normal = random.normal(size=47)
        return formula(lambda x: distance - x @ normal / abs(normal).sum(), 47, 4), distance
    if shape == "corner":
        axes, signs = random.choice(20, 3, replace=False), random.choice([-1, 1], 3)
        return formula(lambda x: distance - (x[:, axes] * signs).min(axis=1), 20, 4), distance
    centre, radius = np.array([distance + 0.2, random.uniform(-1, 1)]), 0.2
    return formula(lambda x: np.linalg.norm(x - centre, axis=1) - radius, 2, 4), distance


def four_branches(cases: np.ndarray) -> np.ndarray:
    a, b = ndtri((cases + 1) / 2).T
    return np.minimum(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 7 / 2**0.5 - abs(a - b))


def four_modes(cases: np.ndarray) -> np.ndarray:
    return 12.5 - abs(ndtri((cases + 1) / 2).prod(axis=1))


def half_space(cases: np.ndarray) -> np.ndarray:
    return 4.75 - ndtri((cases + 1) / 2).sum(axis=1) / cases.shape[1] ** 0.5


def scattered(cases: np.ndarray) -> np.ndarray:
    return np.array([hashlib.sha256(case.tobytes()).digest()[0] - 2.5 for case in cases])


def row(name: str, found: str, target: str, is_met: bool) -> None:
    print(f"| {name} | {found} | {target} | {'met' if is_met else 'MISSED'} |", flush=True)


def coverage(name: str, rates: list[Rate], truth: float) -> None:
    covered = sum(rate.low <= truth <= rate.high for rate in rates)
    row(f"its interval, {name}", f"{covered} of {len(rates)}", "90%", covered >= 0.9 * len(rates))


def nearest_planted(shape: str, options: Any) -> None:
    ratios, cases = [], options.cases or 2000
    for seed in options.seeds(10):
        problem, truth = planted(shape, seed)
        played = run(problem, campaign_of("nearest", seed, options.lag), cases)
        ratios.append(played.nearest(cases) / truth)
    found = f"median {np.median(ratios):.3f}, worst {max(ratios):.3f} of {len(ratios)}"
    row(f"nearest, {shape}, {cases:,} cases", f"{found} × the truth", "1.1", max(ratios) <= 1.1)


def nearest_humanoid(options: Any) -> None:
    problem, cases = agent("humanoid", max_steps=HUMANOID_STEPS, widen=4), options.cases or 3000
    runs = []
    for seed in options.seeds(5):
        runs.append(run(problem, campaign_of("nearest", seed, options.lag), cases))
        print(
            f"seed {seed}:",
            *(f"{runs[-1].nearest(n):.3f}" for n in range(500, cases + 1, 500)),
            flush=True,
        )
    for played, target in ((1500, 1.35), (3000, 1.28)):
        if played <= cases:
            median = np.median([own.nearest(played) for own in runs])
            found = f"{median:.3f}, median of {len(runs)}"
            row(f"nearest, Humanoid, {played:,} cases", found, str(target), median <= target)


def rate_at(problem: Problem, cases: int, seed: int, options: Any) -> Rate:
    campaign = campaign_of("importance", seed, options.lag, not options.earlier)
    rate = run(problem, campaign, options.cases or cases).rate(campaign)
    if options.verbose:
        print(f"seed {seed}: {rate}", flush=True)
    return rate


def rates_of(
    problem: Problem, cases: int, runs: int, options: Any
) -> tuple[list[Rate], np.ndarray]:
    rates = [rate_at(problem, cases, seed, options) for seed in options.seeds(runs)]
    return rates, np.array([rate.estimate for rate in rates])


def false_alarms(name: str, rates: list[Rate]) -> None:
    marked = sum(rate.suspect for rate in rates)
    row(f"suspect, {name}", f"{marked} of {len(rates)}", "10%", marked <= 0.1 * len(rates))


def importance_regions(shapes: list[str], options: Any) -> None:
    """For each shape and for all: how often the rate is honest, and how often it is right."""

    def show(name: str, runs: list[tuple[Rate, float]]) -> None:
        covered = sum(rate.low <= truth <= rate.high for rate, truth in runs)
        honest = sum(rate.low <= truth <= rate.high or rate.suspect for rate, truth in runs)
        near = sum(truth / 1.3 <= rate.estimate <= truth * 1.3 for rate, truth in runs)
        found = (
            f"of {len(runs)} runs, {covered} cover, {sum(rate.suspect for rate, _ in runs)} are "
            f"suspect, {honest} do either, and {near} are within a factor of 1.3"
        )
        is_met = honest >= 0.9 * len(runs) and near >= 0.7 * len(runs)
        row(f"importance, {name}", found, "90% either, 70% within", is_met)

    runs = []
    for shape in shapes:
        seeds = options.seeds(10)
        for seed in seeds:
            planted = planted_regions.plant(shape, seed)
            problem = formula(planted.margin, planted.dimensions)
            runs.append((rate_at(problem, 10_000, seed, options), planted.rate))
        show(shape.replace("-", " "), runs[-len(seeds) :])
    if len(shapes) > 1:
        show("all planted regions", runs)


def importance_formula(margin: Any, dimensions: int, truth: float, options: Any) -> None:
    rates, estimates = rates_of(formula(margin, dimensions, shown=True), 10_000, 100, options)
    near = int(((estimates >= truth / 1.5) & (estimates <= truth * 1.5)).sum())
    error = np.sqrt(np.mean((estimates / truth - 1) ** 2))
    name, runs = margin.__name__.replace("_", " "), len(rates)
    found = f"{near} of {runs} within a factor of 1.5; error {error:.1%}"
    row(f"importance, {name}", found, "9 of 10", near >= 0.9 * runs)
    coverage(name, rates, truth)
    false_alarms(name, rates)


def importance_scattered(options: Any) -> None:
    truth, (rates, estimates) = 3 / 256, rates_of(formula(scattered, 4), 2000, 100, options)
    uniform = np.sqrt(truth * (1 - truth) / (options.cases or 2000))
    ratio = np.sqrt(np.mean((estimates - truth) ** 2)) / uniform
    bias, spread = estimates.mean() / truth - 1, estimates.std(ddof=1) / truth / len(rates) ** 0.5
    found = f"{ratio:.2f} × uniform's error; bias {bias:+.1%} ± {spread:.1%}; {len(rates)} runs"
    row("importance, scattered", found, "1.5, unbiased", ratio <= 1.5 and abs(bias) < 3 * spread)
    coverage("scattered", rates, truth)
    false_alarms("scattered", rates)


def importance_paper(subject: str, options: Any) -> None:
    if not options.paper_agents:
        print(f"| importance, {subject} | not run: give --paper-agents | | |")
        return
    file, published = PAPER[subject]
    problem = agent(subject, agent=str(options.paper_agents / file))
    rates, estimates = rates_of(problem, 2000, 100, options)
    # The published rate is itself off by 7 to 13%, which is more than the error to be measured.
    mean, error = estimates.mean(), estimates.std(ddof=1) / estimates.mean()
    target = (20 * (options.cases or 2000) * published) ** -0.5
    low, high = rate_interval(round(published * 1e5), 10**5)
    found = f"error {error:.1%} over {len(rates)} runs; mean {mean:.2e}"
    found += f", published {low:.2e} to {high:.2e}"
    row(f"importance, {subject}", found, f"{target:.1%}", error <= target and low <= mean <= high)
    coverage(f"{subject}, of the runs' mean", rates, mean)
    false_alarms(subject, rates)


def importance_humanoid(options: Any) -> None:
    settings = {"width": options.width, "widen": options.widen}
    problem = agent("humanoid", max_steps=HUMANOID_STEPS, **settings)
    (low, high), rates = rate_interval(*options.uniform), rates_of(problem, 20_000, 3, options)[0]
    honest = sum((rate.low <= high and low <= rate.high) or rate.suspect for rate in rates)
    inside = sum(low <= rate.estimate <= high for rate in rates)
    found = (
        f"of {len(rates)} runs, {honest} reach {low:.2e} to {high:.2e} or are suspect, "
        f"and {inside} estimates lie inside it"
    )
    is_met = honest == len(rates) and 3 * inside >= 2 * len(rates)
    row(f"importance, Humanoid at ±{options.width}", found, "all, and two thirds", is_met)


def uniform_humanoid(options: Any) -> None:
    """Not a target: the rate that `humanoid-rate` must agree with at the same width."""
    problem, falls = agent("humanoid", max_steps=HUMANOID_STEPS, width=options.width), 0
    for blocks, seed in enumerate(options.seeds(20), 1):
        falls += int((run(problem, campaign_of("random", seed, 500), 500).verdicts == FAIL).sum())
        low, high = rate_interval(falls, 500 * blocks)
        print(
            f"uniform at ±{options.width}: {falls} of {500 * blocks:,}, {low:.2e} to {high:.2e}",
            flush=True,
        )


def lags(options: Any) -> None:
    """The cases needed to come within 10% of the nearest failure, or to a rate's error of 15%."""

    def to_nearest(shape: str, seed: int, lag: int) -> float:
        problem, truth = planted(shape, seed)

        def is_near(played: Played) -> np.ndarray:
            return (played.verdicts == FAIL) & (played.distances <= 1.1 * truth)

        return cases_until(is_near, problem, "nearest", seed, lag)

    def to_rate(margin: Any, dimensions: int, seed: int, lag: int) -> float:
        def is_precise(played: Played) -> np.ndarray:
            return played.effective_failures() >= 0.15**-2

        problem = formula(margin, dimensions, shown=True)
        return cases_until(is_precise, problem, "importance", seed, lag)

    needs: dict[str, Any] = {f"nearest, {shape}": partial(to_nearest, shape) for shape in SHAPES}
    for name, (margin, dimensions, _) in FORMULAS.items():
        needs[f"importance, {name.replace('-', ' ')}"] = partial(to_rate, margin, dimensions)
    for name, need in needs.items():
        short, long = (np.median([need(s, lag) for s in options.seeds(9)]) for lag in (64, 512))
        found = f"median {long:,.0f} cases at lag 512, and {short:,.0f} at 64: {long / short:.1f}×"
        row(name, found, "2×", long <= 2 * short)


def cases_until(reached: Any, problem: Problem, generator: str, seed: int, lag: int) -> float:
    played = run(
        problem, campaign_of(generator, seed, lag), 10_000, lambda so_far: reached(so_far).any()
    )
    return reached(played).argmax() + 1 if reached(played).any() else np.inf


SHAPES = ("slab", "corner", "ball")
FORMULAS = {
    "four-branches": (four_branches, 2, 2.223e-3),
    "four-modes": (four_modes, 2, 8.0e-7),
    "half-space": (half_space, 47, 1.02e-6),
}
ROWS: dict[str, Callable[[Any], None]] = {
    **{shape: partial(nearest_planted, shape) for shape in SHAPES},
    "humanoid-nearest": nearest_humanoid,
    **{name: partial(importance_formula, *known) for name, known in FORMULAS.items()},
    "scattered": importance_scattered,
    "regions": partial(importance_regions, list(planted_regions.SHAPES)),
    **{shape: partial(importance_regions, [shape]) for shape in planted_regions.SHAPES},
    **{subject: partial(importance_paper, subject) for subject in PAPER},
    "lag": lags,
    "humanoid-rate": importance_humanoid,
    "humanoid-uniform": uniform_humanoid,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(ROWS))
    parser.add_argument("--runs", type=int, help="instead of each row's own number")
    parser.add_argument("--cases", type=int, help="instead of each row's own number")
    parser.add_argument("--lag", type=int, help="instead of the generator's default")
    parser.add_argument("--seed", type=int, default=1000, help="of the first run")
    parser.add_argument("--width", type=float, default=0.022, help="of Humanoid, for its rate")
    parser.add_argument("--widen", type=float, default=3, help="for Humanoid's rate")
    parser.add_argument(
        "--uniform",
        type=int,
        nargs=2,
        default=(37, 130_000),
        metavar=("FALLS", "CASES"),
        help="what uniform cases gave on Humanoid at that width",
    )
    parser.add_argument("--earlier", action="store_true", help="importance with follow_up = false")
    parser.add_argument("--paper-agents", type=Path, help="a folder with the paper's checkpoints")
    parser.add_argument("--verbose", action="store_true", help="print each run's rate")
    given = parser.parse_args()
    if unknown := set(given.names) - set(ROWS):
        parser.error(f"unknown: {', '.join(unknown)}. Choose from {', '.join(ROWS)}.")
    given.seeds = lambda runs: range(given.seed, given.seed + (given.runs or runs))
    print("| row | found | target | |\n| --- | --- | --- | --- |")
    for chosen in given.names or [name for name in ROWS if name not in planted_regions.SHAPES]:
        ROWS[chosen](given)
