"""Writing to the terminal: results to stdout, progress to stderr, and users' text as text."""

import sys
import time
from typing import Self

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from prt_ray.cli.wrapping import fitted
from prt_ray.text import printable

PLAIN_EVERY_S = 5.0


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


class Progress:
    """A live display on a terminal, and a plain line now and then anywhere else."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self.is_live = self._console.is_terminal and not self._console.is_dumb_terminal
        self._live = (
            Live(console=self._console, transient=True, auto_refresh=False)
            if self.is_live
            else None
        )
        self._shown = -PLAIN_EVERY_S
        self._phase: str | None = None
        self._announced: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def announce(self, notices: list[str]) -> None:
        """Say each notice once, and leave it on the screen."""
        for notice in notices:
            if notice not in self._announced:
                self._announced.add(notice)
                # The live display replaces sys.stderr, and keeps the terminal as its own file.
                note = fitted(printable(f"Note: {notice}"), self._console.file)
                self._console.print(Text(note, "yellow"), soft_wrap=True)

    def update(
        self,
        title: str,
        line: str,
        done: float,
        total: float | None,
        waiting: str | None = None,
        details: tuple[RenderableType, ...] = (),
    ) -> None:
        now, phase = time.monotonic(), f"{title} {waiting}"
        if now - self._shown < (0.1 if self._live else PLAIN_EVERY_S) and phase == self._phase:
            return
        self._shown, self._phase = now, phase
        if not self._live:
            warn(f"{title}: {line}" + (f" ({waiting})" if waiting else ""))
            return
        bar = ProgressBar(total, done, width=min(self._console.width, 72))
        notes = [styled(waiting, "yellow")] if waiting else []
        self._live.start()
        self._live.update(Group(styled(title, "bold"), bar, Text(), styled(line), *notes, *details))
        self._live.refresh()
