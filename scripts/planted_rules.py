"""Measure how well triage's rules recover planted failures, and print a row for each shape.

Each repeat places the shape anew in 20 dimensions, generates 2,000 cases, and searches for rules.
The verdicts come from a formula, so no episode is simulated.
"""

import argparse
import zlib
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyarrow as pa

from prt_ray.analysis.sample import Sample
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators import default_lag, sources
from prt_ray.records import FAIL, PASS, Outcome
from prt_ray.triaging.episodes import Episodes
from prt_ray.triaging.rules.search import RuleSearch
from prt_ray.triaging.rules.survey import Survey

DOMAIN, CASES, TOLERANCE = Domain.unit_cube(20), 2000, 0.05

Conditions = dict[str, list[float]]
Fails = Callable[[np.ndarray], Any]


def planted_boxes(count: int, random: np.random.Generator) -> list[Conditions]:
    """Each in three dimensions of its own, with ranges at either end or in the middle."""
    boxes = []
    for names in random.choice(DOMAIN.names, (count, 3), replace=False).tolist():
        widths = random.uniform(0.15, 0.45, 3)
        starts = [random.choice([0, 1 - w, random.uniform(0, 1 - w)]) for w in widths]
        boxes.append({n: [s, s + w] for n, s, w in zip(names, starts, widths, strict=True)})
    return boxes


def inside(boxes: list[Conditions]) -> Fails:
    return lambda case: any(
        all(low <= case[int(name)] <= high for name, (low, high) in box.items()) for box in boxes
    )


def survey(fails: Fails, generator: str, seed: int) -> tuple[Survey, int] | None:
    """With the episodes that it took. None if the run finds no failure."""

    def play(doing: str, cases: np.ndarray, *_: Any) -> list[Outcome]:
        return [Outcome(FAIL if fails(case) else PASS, None, 1, 0.0) for case in cases]

    campaign = Campaign(generator=generator, seed=seed, lag=default_lag(generator))
    source = sources.generated(campaign, DOMAIN, None, sources.History())
    cases, verdicts = [], []
    while len(cases) < CASES:
        batch = [case.values for case in source.take(min(campaign.lag, CASES - len(cases)))]
        for outcome in play("", np.array(batch)):
            source.tell(outcome)
            verdicts.append(outcome.verdict)
        cases += batch
    if FAIL not in verdicts:
        return None
    table = pa.table(
        {"verdict": verdicts, **dict(zip(DOMAIN.columns, np.transpose(cases), strict=True))}
    )
    episodes = Episodes(SimpleNamespace(validity=None, domain=DOMAIN), play)  # type: ignore[arg-type]
    return RuleSearch(Sample(table, DOMAIN), episodes, 20_000, seed).survey(), len(episodes)


def is_recovered(box: Conditions, found: Survey) -> bool:
    return any(
        rule.conditions.keys() == box.keys()
        and all(np.allclose(rule.conditions[name], box[name], 0, TOLERANCE) for name in box)
        for rule in found.rules
    )


def measure(count: int, generator: str, seeds: range, verbose: bool) -> None:
    exact, costs = [], []
    for seed in seeds:
        boxes = planted_boxes(count, np.random.default_rng([seed, count]))
        fails = inside(boxes) if boxes else lambda case: zlib.crc32(case.tobytes()) % 20 == 0
        if result := survey(fails, generator, seed):
            found, episodes = result
            costs.append(episodes)
            exact.append(len(found.rules) == count and all(is_recovered(b, found) for b in boxes))
            if verbose and not exact[-1]:
                print(f"seed {seed}: planted {boxes}, found {found.rules}")
    shape = ("a hash of the case", "one box", "two boxes")[count]
    print(f"| {shape} | {generator} | {sum(exact)} of {len(exact)} | {np.median(costs):,.0f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1000, help="of the first run")
    parser.add_argument("--verbose", action="store_true", help="print each miss")
    given = parser.parse_args()
    print("| failures | generator | exactly recovered | median episodes |")
    print("| --- | --- | --- | --- |")
    for boxes in (1, 2, 0):
        for name in ("random", "prt"):
            measure(boxes, name, range(given.seed, given.seed + given.runs), given.verbose)
