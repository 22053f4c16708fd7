"""Rows as Parquet: each part of the results has a twin that holds the generator's facts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from prt_ray.domain import Domain, Seed
from prt_ray.records import Row

RESULTS, GENERATOR = "results", "generator"
EMPTY = "empty.parquet"
"""A part with no rows, so that the results can be read before the first case ends."""
FIRST_FILE = f"{RESULTS}/{EMPTY}"
"""It is written first and removed last, and so tells a half-made run from a user's own files."""


def part_name(first_id: int) -> str:
    return f"part-{first_id:09d}.parquet"


def results_table(rows: Sequence[Row], domain: Domain, campaign: Mapping[str, Any]) -> pa.Table:
    """Every column of the results, also for no rows. `campaign` is as a manifest holds it.

    A new column goes here, and in records.py if a case or an outcome carries it. A run that was
    stored without it goes on without it.
    """

    def outcomes(field: str, kind: pa.DataType) -> pa.Array:
        return pa.array([getattr(outcome, field) for _, outcome in rows], kind)

    values = np.array([case.values for case, _ in rows], dtype=float).reshape(-1, len(domain))
    microseconds = np.array([outcome.finished_at * 1e6 for _, outcome in rows]).astype(np.int64)
    return pa.table(
        {
            "case_id": pa.array([case.case_id for case, _ in rows], pa.int64()),
            "verdict": outcomes("verdict", pa.string()),
            "reason": outcomes("reason", pa.string()),
            "steps": outcomes("steps", pa.int32()),
            "episode_return": outcomes("episode_return", pa.float64()),
            "margin": outcomes("margin", pa.float64()),
            "exec_seed": _exec_seeds(values, domain, campaign),
            "trajectory_hash": outcomes("trajectory_hash", pa.string()),
            **dict(zip(domain.columns, values.T, strict=True)),
            "distance": domain.distances(values),
            "weight": pa.array([case.weight for case, _ in rows], pa.float64()),
            "unmeasured": pa.array([case.unmeasured for case, _ in rows], pa.int64()),
            "warmup": pa.array([case.warmup for case, _ in rows], pa.bool_()),
            "duration_s": outcomes("duration_s", pa.float64()),
            # UTC, with no zone attached: DuckDB's Python client needs pytz for a zoned one.
            "finished_at": pa.array(microseconds, pa.timestamp("us")),
            "node": outcomes("node", pa.string()),
        }
    )


def _exec_seeds(values: np.ndarray, domain: Domain, campaign: Mapping[str, Any]) -> np.ndarray:
    """The seed that each episode was reset with, which [vary] may have chosen."""
    varied = campaign.get("vary", {}).get("seed", False)
    is_custom = ":" in str(campaign["subject"])  # its own dimension called seed is only a number
    if isinstance(domain.dimensions.get("seed"), Seed) and (varied is not False or not is_custom):
        return values[:, domain.names.index("seed")].astype(np.int64)
    seed = campaign["exec_seed"] if varied is False else np.ravel(varied)[0]
    return np.full(len(values), seed, np.int64)


def generator_table(rows: Sequence[Row]) -> pa.Table:
    summaries = [outcome.summary for _, outcome in rows]
    return pa.table(
        {
            "case_id": pa.array([case.case_id for case, _ in rows], pa.int64()),
            "draws": pa.array([case.draws for case, _ in rows], pa.large_list(pa.float64())),
            "summary": pa.array(summaries, pa.large_list(pa.float32())),
            "generation_s": pa.array([case.generation_s for case, _ in rows], pa.float64()),
        }
    )


def encode(content: pa.Table | str) -> pa.Buffer:
    """A table as Parquet, or a text as UTF-8."""
    if isinstance(content, str):
        return pa.py_buffer(content.encode())
    sink = pa.BufferOutputStream()
    pq.write_table(content, sink, compression="zstd", use_dictionary=["verdict", "reason", "node"])
    return sink.getvalue()
