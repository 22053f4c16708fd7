"""PRT's speed."""

import tempfile
import time
from pathlib import Path

import numpy as np
import prt_oracle
import pyarrow.parquet as pq
from support import cli

from benchmarks import Ratio, Repeat
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.generators import sources
from prt_ray.generators.prt import Prt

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
            prt_oracle.next_case(cases[:n], np.zeros(47), draws[n] * abs(draws[n]) ** 19)
        numpy_s = (time.perf_counter() - started) * stride
        return [
            Ratio("PRT, 10,000 × 47 / NumPy", len(cases) / ours, len(cases) / numpy_s, "cases/s")
        ]

    return repeat


def growth() -> Repeat:
    _draw_seconds(2, 100)
    return lambda: [
        Ratio(
            f"PRT in {m} dimensions, 100,000 / 10,000",
            _draw_seconds(m, 100_000),
            _draw_seconds(m, 10_000),
            "s",
        )
        for m in (2, 4)
    ]


def blocks() -> Repeat:
    def repeat() -> list[Ratio]:
        campaign, domain = Campaign.parse({"block": BLOCK}), Domain.unit_cube(47)
        _draw_seconds(47, 100)
        source, started = (
            sources.generated(campaign, domain, None, sources.History()),
            time.process_time(),
        )
        rates = []
        for total in (10_000, 1_000_000):
            while source.next_id < total:
                source.take(100)
            rates.append(total / (time.process_time() - started))
        return [
            Ratio(
                f"PRT in blocks of {BLOCK}, 1,000,000 / first 10,000", rates[1], rates[0], "cases/s"
            )
        ]

    return repeat


def _draw_seconds(dimensions: int, count: int) -> float:
    generator, started = Prt(Domain.unit_cube(dimensions), Campaign()), time.process_time()
    generator.draw(count)
    return time.process_time() - started
