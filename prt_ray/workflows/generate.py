"""Writing cases to a file, with neither Ray nor a simulator."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from prt_ray import generators
from prt_ray.campaign.code import Code
from prt_ray.campaign.collector import CodeCollector
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.errors import BadInput
from prt_ray.generators import sources

VALUES_A_BATCH = 50_000
BATCHES_A_ROW_GROUP = 20


def generate(campaign: Campaign, dims: int | None, out: Path, watch: Callable[[int], None]) -> None:
    """Write `campaign.cases` cases: of the unit cube if `dims` is given, else of the subject."""
    if out.suffix.lower() not in (".parquet", ".csv"):
        raise BadInput(f"--out must end in .parquet or .csv, and {out} does not.")
    if os.path.lexists(out):
        raise BadInput(f"{out} exists, and is never overwritten. Give a new name with --out.")
    if not (wanted := campaign.cases):
        raise BadInput("Say how many cases to write, as in --cases 1000.")
    if dims is None:
        from prt_ray.setup import gather_subject

        setup = gather_subject(campaign)
        campaign, domain, validity, code = setup.campaign, setup.domain, setup.validity, setup.code
    else:
        collector = CodeCollector()
        campaign = campaign.changed(generator=collector.collect(campaign.generator))
        for path in campaign.include:
            collector.include(Path(path))
        domain, validity = campaign.adjusted(Domain.unit_cube(dims)), None
        code = Code(collector.files)
    if generators.find(campaign, code).learns:
        raise BadInput(
            f"{campaign.generator} learns from results, so it cannot generate without playing. "
            "Launch the campaign instead."
        )
    source = sources.generated(campaign, domain, validity, sources.History(), code)
    schema = pa.schema([(column, pa.float64()) for column in domain.columns])
    with _table_writer(out, schema) as writer:
        batches = []
        while missing := wanted - source.next_id:
            cases = source.take(min(missing, VALUES_A_BATCH // len(domain)))
            batches.append(np.array([case.values for case in cases]).reshape(-1, len(domain)))
            if len(batches) == BATCHES_A_ROW_GROUP or source.next_id == wanted:
                writer.write_table(pa.table(list(np.concatenate(batches).T), schema=schema))
                batches = []
            watch(source.next_id)


@contextmanager
def _table_writer(out: Path, schema: pa.Schema) -> Iterator[Any]:
    """The file appears only once it is whole."""
    if out.suffix.lower() == ".csv":
        from pyarrow.csv import CSVWriter as TableWriter
    else:
        from pyarrow.parquet import ParquetWriter as TableWriter
    scratch = out.with_name(f".{out.name}.{os.getpid()}")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("wb") as file, TableWriter(file, schema) as writer:
                yield writer
            scratch.replace(out)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise BadInput(f"Cannot write {out}: {error.strerror}. Choose another place.") from None
