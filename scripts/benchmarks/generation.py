"""The speed of `prt` and `corners`."""

import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import mean

import numpy as np
import pyarrow.parquet as pq
from support import cli

from benchmarks import Ratio, Repeat
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators import sources
from prt_ray.generators.prt import Prt, plain

ORACLE_SAMPLES = 200
BLOCK = 1000


def against_numpy() -> Repeat:
    _draw_seconds(47, 100)  # so that compiling, which happens once, is not measured

    def repeat() -> list[Ratio]:
        with tempfile.TemporaryDirectory() as folder:
            out, started = Path(folder) / "cases.parquet", time.perf_counter()
            cli("generate", "--dims", 47, "--cases", 10_000, "--out", out)
            ours, cases = time.perf_counter() - started, np.column_stack(pq.read_table(out).columns)
        # NumPy needs minutes for all, so it is timed on evenly spaced cases of the same history.
        stride, draws = (
            len(cases) // ORACLE_SAMPLES,
            np.random.default_rng(0).uniform(-1, 1, (len(cases), 47)),
        )
        started = time.perf_counter()
        for n in range(stride // 2, len(cases), stride):
            plain.next_case(cases[:n], np.zeros(47), draws[n] * abs(draws[n]) ** 19)
        numpy_s = (time.perf_counter() - started) * stride
        return [
            Ratio("PRT, 10,000 × 47 / NumPy", len(cases) / ours, len(cases) / numpy_s, "cases/s")
        ]

    return repeat


def growth() -> Repeat:
    _draw_seconds(2, 100)

    def ratio(dimensions: int) -> Ratio:
        # The short run takes a moment, so it is repeated on both sides of the long one.
        short = [_draw_seconds(dimensions, 10_000) for _ in range(5)]
        long = _draw_seconds(dimensions, 100_000)
        short += [_draw_seconds(dimensions, 10_000) for _ in range(5)]
        return Ratio(f"PRT in {dimensions} dimensions, 100,000 / 10,000", long, mean(short), "s")

    return lambda: [ratio(2), ratio(4)]


def blocks() -> Repeat:
    campaign, domain = Campaign.parse({"block": BLOCK}), Domain.unit_cube(47)
    fresh = partial(sources.generated, campaign, domain, None, sources.History())
    _draw_seconds(47, 100)

    def repeat() -> list[Ratio]:
        # A fresh start follows each tenth of the long run, so that a drift cancels.
        long, long_s, short_s = fresh(), 0.0, 0.0
        for _ in range(10):
            long_s += _take_seconds(long, 100_000)
            short_s += _take_seconds(fresh(), 10_000)
        name = f"PRT in blocks of {BLOCK}, 1,000,000 / first 10,000"
        return [Ratio(name, 1_000_000 / long_s, 100_000 / short_s, "cases/s")]

    return repeat


def corners() -> Repeat:
    _draw_seconds(47, 100)

    def fresh(generator: str) -> sources.Source:
        campaign = Campaign(generator=generator, block=BLOCK)
        return sources.generated(campaign, Domain.unit_cube(47), None, sources.History())

    def repeat() -> list[Ratio]:
        # They take turns, so that a drift cancels.
        both = [fresh("corners"), fresh("prt")]
        turns = [[_take_seconds(source, 10_000) for source in both] for _ in range(10)]
        name = f"corners / PRT, 100,000 × 47 in blocks of {BLOCK}"
        return [Ratio(name, *np.sum(turns, axis=0), "s")]

    return repeat


def _take_seconds(source: sources.Source, count: int) -> float:
    started = time.process_time()
    for _ in range(count // 100):
        source.take(100)
    return time.process_time() - started


def _draw_seconds(dimensions: int, count: int) -> float:
    generator, started = Prt(Domain.unit_cube(dimensions), Campaign()), time.process_time()
    generator.draw(count)
    return time.process_time() - started
