"""CSV as spreadsheets save it: any delimiter, a title above the header, local numbers."""

import csv
import io
import math
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import pyarrow as pa

from prt_ray.errors import BadInput
from prt_ray.text import decode

DELIMITERS = ",;\t|"
HEADER_WITHIN_ROWS = 100
ROWS_A_CHUNK = 10_000

csv.field_size_limit(max(csv.field_size_limit(), 2**24))


class Sheet:
    """The header is the row, under any delimiter, that `score` likes best."""

    def __init__(self, data: bytes, path: Path, score: Callable[[Sequence[str]], int]) -> None:
        # Bytes of an unknown code page do no harm in the columns that are ignored.
        self._text, self._path = decode(data, path, errors="replace"), path
        if not self._text.strip():
            raise BadInput(f"{path} is empty. It needs a header, and a row for each case.")
        start = self._text[: 2**20]
        candidates = [
            (delimiter, number, row)
            for delimiter in DELIMITERS
            for number, row in enumerate(
                islice(csv.reader(io.StringIO(start), **_style(delimiter)), HEADER_WITHIN_ROWS), 1
            )
            if row
        ]
        self.delimiter, self._header_row, self.header = max(
            candidates, key=lambda found: (score(found[2]), len(found[2])), default=(",", 0, [])
        )
        if len(self.header) == 1:
            self.delimiter = ";"  # one column: a comma can only be part of a number

    def columns(
        self, positions: list[int], check_count: Callable[[int], None]
    ) -> tuple[list[pa.ChunkedArray], Sequence[int]]:
        """The cells at `positions`, and each row's number in the file."""
        chunks: list[list[pa.Array]] = [[] for _ in positions]
        numbers, rows = array("q"), self._rows()
        while batch := list(islice(rows, ROWS_A_CHUNK)):
            numbers.extend(number for number, _ in batch)
            check_count(len(numbers))
            for chunk, at in zip(chunks, positions, strict=True):
                chunk.append(pa.array([row[at] if at < len(row) else "" for _, row in batch]))
        return [pa.chunked_array(chunk, pa.string()) for chunk in chunks], numbers

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        lines = (match[0] for match in re.finditer(r".*\n|.+", self._text))
        reader = csv.reader(lines, **_style(self.delimiter))
        width = max((i + 1 for i, title in enumerate(self.header) if title.strip()), default=0)
        number = 0
        try:
            for number, row in enumerate(reader, 1):
                if number <= self._header_row or row == self.header or not "".join(row).strip():
                    continue
                if any(c.strip() for c in row[len(self.header) :]) or _spills(row, width):
                    raise BadInput(
                        f"{self._path}, row {number}: it has more cells than the header. "
                        "If its numbers have decimal commas, separate the cells with semicolons."
                    )
                if any("\n" in cell and cell.count(self.delimiter) >= width > 1 for cell in row):
                    raise csv.Error("a quote swallows the rows below it")
                yield number, row
        except csv.Error as error:
            raise BadInput(f"{self._path}, near row {number}: {error}. Check its quotes.") from None


def _style(delimiter: str) -> dict:
    return {"delimiter": delimiter, "skipinitialspace": True}


def _spills(row: list[str], width: int) -> bool:
    """Whether bare digits stand past the last titled column, as a split decimal leaves them."""
    return any(cell.strip().isdigit() for cell in row[width:])


_TIDY = str.maketrans(
    {"\u2212": "-", "\u2013": "-"} | dict.fromkeys(" \t\u00a0\u202f\u2009'\u2019")
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{mark}\d*)?")
    for mark, group in (".,", ",.")
}


class Notation:
    """Reads numbers with the decimal mark that the file shows it uses."""

    def __init__(self, delimiter: str = ",") -> None:
        self._delimiter = delimiter
        self._marks: set[str] = set()

    def study(self, columns: Iterable[pa.ChunkedArray]) -> None:
        """Learn the mark from the cells that can be read in only one way."""
        for column in columns:
            for cell in column[:ROWS_A_CHUNK].to_pylist():
                if len(readings := _readings(cell or "")) == 1:
                    self._marks |= set(readings)

    def parse(self, cell: str) -> float:
        """NaN if `cell` is no number, or could be two."""
        if "," not in self._marks and _NUMBER.fullmatch(cell):
            return float(cell)
        readings = _readings(cell)
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        return readings.get(self._mark_for(cell), math.nan)

    def is_ambiguous(self, cell: str) -> bool:
        return bool(_readings(cell)) and math.isnan(self.parse(cell))

    def _mark_for(self, cell: str) -> str:
        if self._marks:
            return next(iter(self._marks)) if len(self._marks) == 1 else ""
        return "." if "." in cell else "," if self._delimiter == ";" else ""


def _readings(cell: str) -> dict[str, float]:
    """What `cell` means under each decimal mark that can read it."""
    if re.search(r"\d[\s'’]+(?!\d{3}(\D|$))\d", cell[:400]):
        return {}  # a space that groups no thousands
    text, readings = cell[:400].translate(_TIDY).removeprefix('="').removesuffix('"'), {}
    for mark, group in (".,", ",."):
        plain = text.replace(group, "") if _GROUPED[mark].fullmatch(text) else text
        if group not in plain and _NUMBER.fullmatch(plain := plain.replace(mark, ".")):
            readings[mark] = float(plain)
    return readings
