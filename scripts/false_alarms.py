"""Measure how often the report names a dimension that does not matter, and finds those that do.

    python scripts/false_alarms.py [RUNS [GENERATOR ...]]

Every generator searches subjects whose verdict is a formula of a few known dimensions, RUNS times
each with other seeds. Nothing is simulated, and Ray is not used.
"""

import hashlib
import itertools
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from prt_ray import Subject, generators
from prt_ray.analysis.association import associations
from prt_ray.analysis.sample import Sample
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators import sources
from prt_ray.records import FAIL, PASS, Outcome
from prt_ray.subjects.base import Episode

CASES, WARMUP = 700, 100


class Formula(NamedTuple):
    dimensions: int
    deciding: int
    """The first this many dimensions decide the verdict."""
    margin: Callable[[np.ndarray], float]
    """Below 0 is a failure. It is also the episode's return, so learning generators follow it."""


def chance(x: np.ndarray) -> float:
    """A uniform number that no dimension says anything about."""
    # A checksum such as CRC is linear, so on corners it is a parity of the dimensions.
    return int.from_bytes(hashlib.sha256(x.tobytes()).digest()[:4]) / 2**32


FORMULAS = {
    "scattered, 47": Formula(47, 0, lambda x: chance(x) - 0.05),
    "scattered, 4": Formula(4, 0, lambda x: chance(x) - 0.05),
    "box, 47": Formula(47, 2, lambda x: max(x[0] - 0.15, x[1] - 0.3)),
    "slanted edge, 47": Formula(47, 3, lambda x: 2.3 - x[:3].sum()),
    "blurred edge, 47": Formula(47, 2, lambda x: 1.3 - x[:2].sum() + 0.8 * chance(x)),
    "ten faint causes, 47": Formula(47, 10, lambda x: 6.6 - x[:10].sum()),
    "two discs, 10": Formula(
        10, 2, lambda x: min(np.hypot(*(x[:2] - 0.25)), np.hypot(*(x[:2] - 0.7))) - 0.12
    ),
}


class Measured(Subject):
    def behaviour(self, episode: Episode) -> Any:
        return episode.observations[-1]


def search(generator: str, formula: Formula, seed: int) -> Sample:
    domain = Domain.unit_cube(formula.dimensions)
    campaign = Campaign.parse({"generator": generator, "seed": seed, "warmup": WARMUP})
    source = sources.generated(campaign, domain, None, sources.History())
    learns, subject = generators.find(campaign).learns, Measured()
    # Which dimensions decide changes with the seed, since generators treat them differently.
    order = np.random.default_rng(seed).permutation(formula.dimensions)
    points, verdicts = [], []
    while len(points) < CASES:
        for case in source.take(1 if learns else CASES):
            x = np.array(case.values)[order]
            margin = float(formula.margin(x))
            states = np.array([x[:2], [margin, x[0]]])
            episode = Episode({}, states, np.zeros(1), np.array([margin]), False, {}, None)
            summary = source.summarise and source.summarise(subject, episode)
            verdicts.append(FAIL if margin < 0 else PASS)
            source.tell(Outcome(verdicts[-1], None, 1, margin, margin, summary=summary))
            points.append(x)
    columns = dict(zip(domain.columns, np.array(points).T, strict=True))
    return Sample(pa.table({"case_id": range(len(points)), "verdict": verdicts, **columns}), domain)


def main() -> None:
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 10
    cells = list(itertools.product(sys.argv[2:] or generators.METHODS, FORMULAS))
    totals: dict[tuple[str, str], Counter[str]] = {cell: Counter() for cell in cells}
    for seed in range(1, runs + 1):
        for (generator, name), total in totals.items():
            sample, deciding = search(generator, FORMULAS[name], seed), FORMULAS[name].deciding
            named = [found.index for found in associations(sample) if found.matters]
            total["runs that name a bystander"] += any(index >= deciding for index in named)
            total["deciding dimensions named"] += sum(index < deciding for index in named)
            total["deciding dimensions"] += deciding
            total["failures"] += len(sample.failures)
        print(f"After {seed} of {runs} runs each:")
        for (generator, name), total in totals.items():
            print(f"  {generator}; {name}; {dict(total)}", flush=True)


if __name__ == "__main__":
    main()
