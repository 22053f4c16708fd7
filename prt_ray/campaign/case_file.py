"""Cases from a user's Parquet or CSV file, exactly as given."""

import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from prt_ray import limits
from prt_ray.campaign import spreadsheet
from prt_ray.domain import Categorical, Dimension, Domain
from prt_ray.errors import BadInput, describe

BLOCK_ROWS, BLOCK_VALUES = 20_000, 1_000_000

Columns = tuple[list[pa.ChunkedArray], Callable[[int], int]]
"""One column for each dimension, and the row number that the user sees for each case."""


class MissingColumn(BadInput):
    """A case file has no column for `dimension`."""

    dimension: str


def read(path: Path, domain: Domain) -> np.ndarray:
    """The cases in a file, or in a folder of Parquet files, one a row."""
    notation = spreadsheet.Notation()
    if path.is_dir():
        parts = sorted(
            (path / "results" if (path / "results").is_dir() else path).glob("*.parquet")
        )
        if not parts:
            raise BadInput(f"The folder {path} holds no Parquet files. Give a file of cases.")
        columns, row_of = _parquet_columns(path, map(_read_file, parts), domain)
    elif (data := _read_file(path)).startswith(b"PAR1"):
        columns, row_of = _parquet_columns(path, iter([data]), domain)
    elif data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise BadInput(f"{path} is a workbook or an archive. Save the cases as CSV or Parquet.")
    else:
        sheet = spreadsheet.Sheet(data, path, lambda header: _count_matches(header, domain))
        positions = _positions(path, sheet.header, domain)
        columns, rows = sheet.columns(positions, lambda count: _limit(path, count, domain))
        row_of, notation = rows.__getitem__, spreadsheet.Notation(sheet.delimiter)
    if not len(columns[0]):
        raise BadInput(f"{path} has a header but no cases. Add a row for each case.")
    notation.study(column for column in columns if column.type == pa.string())

    cases = np.empty((len(columns[0]), len(domain)))
    for i, (name, dimension) in enumerate(domain.dimensions.items()):
        cases[:, i] = values = _numbers(columns[i], dimension, notation)
        if not (admitted := dimension.admits(values)).all():
            index = int(admitted.argmin())
            cause = _fault(columns[i][index].as_py(), values[index], name, dimension, notation)
            raise BadInput(f"{path}, row {row_of(index)}: {cause}")
    return cases


def to_parquet(cases: np.ndarray, domain: Domain) -> bytes:
    buffer = io.BytesIO()
    pq.write_table(pa.table(list(cases.T), domain.columns), buffer, use_dictionary=False)
    return buffer.getvalue()


def blocks(data: bytes, first: int = 0) -> Iterator[np.ndarray]:
    """The cases that `to_parquet` was given, from number `first` on, a few megabytes at a time."""
    file = pq.ParquetFile(pa.BufferReader(data))
    rows = min(BLOCK_ROWS, BLOCK_VALUES // file.metadata.num_columns)
    for batch in file.iter_batches(rows, use_threads=False):
        if first < len(batch):
            yield np.column_stack(batch.slice(first).columns)
        first = max(first - len(batch), 0)


def count(data: bytes) -> int:
    """How many cases `to_parquet` was given."""
    return pq.read_metadata(pa.BufferReader(data)).num_rows


def _read_file(path: Path) -> bytes:
    return limits.read_file(path, limits.CASE_FILE_BYTES, "case file")


def _limit(path: Path, rows: int, domain: Domain) -> None:
    if rows * len(domain) > limits.CASE_FILE_VALUES:
        raise BadInput(
            f"{path} holds more than the limit of {limits.CASE_FILE_VALUES:,} values. Split it."
        )


def _parquet_columns(path: Path, parts: Iterator[bytes], domain: Domain) -> Columns:
    tables, rows = [], 0
    try:
        for data in parts:
            file = pq.ParquetFile(pa.BufferReader(data))
            _limit(path, rows := rows + file.metadata.num_rows, domain)
            header = file.schema_arrow.names
            names = [header[i] for i in _positions(path, header, domain)]
            table = file.read(names).select(names)
            tables.append(pa.table([_plain(column) for column in table.columns], domain.names))
        return pa.concat_tables(tables).columns, lambda index: index + 1
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise BadInput(
            f"{path} cannot be read as Parquet of numbers ({describe(error)}). Write it again."
        ) from None


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    return column.cast(pa.float64() if is_number else pa.string(), safe=False)


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def _count_matches(header: Sequence[str], domain: Domain) -> int:
    keys = set(map(_key, header))
    return sum(bool({_key(name), _key(f"x_{name}")} & keys) for name in domain.names)


def _positions(path: Path, header: Sequence[str], domain: Domain) -> list[int]:
    """Where each dimension stands. `x_steps` beats `steps`, which a results file has too."""
    places: dict[str, list[int]] = {}
    for position, title in enumerate(header):
        places.setdefault(_key(title), []).append(position)
    found = [places.get(_key(f"x_{name}")) or places.get(_key(name), []) for name in domain.names]
    for name, positions in zip(domain.names, found, strict=True):
        if len(positions) > 1:
            raise BadInput(f"{path} has {len(positions)} columns for '{name}'. Keep one.")
        if not positions:
            seen = ", ".join(header)[:300] or "nothing"
            fix = "Save the file as UTF-8." if "\ufffd" in seen else "Add or rename the column."
            error = MissingColumn(
                f"{path} has no column '{name}' or 'x_{name}'; its header holds {seen}. {fix}"
            )
            error.dimension = name
            raise error
    return [positions[0] for positions in found]


def _numbers(
    column: pa.ChunkedArray, dimension: Dimension, notation: spreadsheet.Notation
) -> np.ndarray:
    """NaN stands for whatever is no number."""
    if column.type != pa.string():
        return column.to_numpy()
    exact, loose = {}, {}
    if isinstance(dimension, Categorical):
        exact = {str(c): dimension.encode(c) for c in dimension.choices if type(c) in (str, bool)}
        loose = {_key(label): code for label, code in exact.items()}

    def number(cell: str) -> float:
        if exact and (code := exact.get(cell, loose.get(_key(cell)))) is not None:
            return code
        return notation.parse(cell)

    cells = (cell or "" for chunk in column.chunks for cell in chunk.to_pylist())
    return np.fromiter(map(number, cells), float, len(column))


def _fault(
    cell: object, value: float, name: str, dimension: Dimension, notation: spreadsheet.Notation
) -> str:
    if cell is None or not str(cell).strip():
        return f"'{name}' is empty. Fill it in, or remove the row."
    shown = f"'{name}' is {repr(cell)[:60]}"
    if isinstance(dimension, Categorical):
        return f"{shown}. It must be {dimension}."
    if notation.is_ambiguous(str(cell)):
        return f"{shown}, which can be read in two ways. Write it with a decimal point only."
    if not np.isfinite(value):
        return f"{shown}, which is not a finite number. Correct it, or remove the row."
    return (
        f"{shown}, outside the domain ({dimension}). Correct it, or widen the domain, as in "
        f"--set domain.{name}.high=…"
    )
