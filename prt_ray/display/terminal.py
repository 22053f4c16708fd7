"""Writing to the terminal: results to stdout, progress to stderr, and users' text as text."""

import sys

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from prt_ray.display.wrapping import fitted
from prt_ray.text import printable


def say(text: str) -> None:
    print(fitted(printable(text), sys.stdout))


def say_table(title: str, header: list[str], rows: list[list[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, name in enumerate(header):
        table.add_column(name, justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(styled, row))
    console = Console(width=None if sys.stdout.isatty() else 120)
    console.print(styled(title, "bold"), table, "")


def warn(text: str) -> None:
    print(fitted(printable(text), sys.stderr), file=sys.stderr, flush=True)


def styled(text: str, style: str = "") -> Text:
    return Text(printable(text).replace("\n", " "), style)
