"""The progress of a long job, in whichever way its place can show it."""

import html
import sys
import time
from collections.abc import Callable
from typing import Any, Self

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from prt_ray.display.terminal import say, styled, warn
from prt_ray.display.wrapping import fitted
from prt_ray.text import printable

LIVE_EVERY_S, NOTEBOOK_EVERY_S, PLAIN_EVERY_S = 0.1, 0.5, 5.0


class Progress:
    """A live display on a terminal or in a notebook, and a plain line now and then anywhere else.

    `shown` is False for no progress, and None for only a live one. Notices are shown in any case.
    `reword` changes each text before it is shown.
    """

    def __init__(self, shown: bool | None = True, reword: Callable[[str], str] = str) -> None:
        self._console = Console(stderr=True, force_jupyter=False)
        self._reword = reword
        self._cell = _Cell() if _is_in_notebook() else None
        is_terminal = self._console.is_terminal and not self._console.is_dumb_terminal
        self.is_live = bool(self._cell) or is_terminal
        self.is_shown = self.is_live if shown is None else shown
        self._live = None
        if is_terminal and not self._cell:
            self._live = Live(console=self._console, transient=True, auto_refresh=False)
        self._shown_at = -PLAIN_EVERY_S
        self._phase: str | None = None
        self._announced: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()
        if self._cell:
            self._cell.clear()

    def announce(self, notices: list[str]) -> None:
        """Say each notice once, and leave it on the screen."""
        for notice in notices:
            if notice not in self._announced:
                self._announced.add(notice)
                # The live display replaces sys.stderr, and keeps the terminal as its own file.
                note = fitted(printable(f"Note: {self._reword(notice)}"), self._console.file)
                self._console.print(Text(note, "yellow" if self._live else ""), soft_wrap=True)

    def mention(self, text: str) -> None:
        """Leave `text` on the screen, if progress is shown."""
        if self.is_shown:
            write = say if self._cell else warn  # A notebook colours stderr as an error.
            write(self._reword(text))

    def update(
        self,
        title: str,
        line: str,
        done: float,
        total: float | None,
        waiting: str | None = None,
        details: tuple[Text, ...] = (),
    ) -> None:
        now, phase = time.monotonic(), f"{title} {waiting}"
        pause = NOTEBOOK_EVERY_S if self._cell else LIVE_EVERY_S if self._live else PLAIN_EVERY_S
        if not self.is_shown or (now - self._shown_at < pause and phase == self._phase):
            return
        self._shown_at, self._phase = now, phase
        waiting = waiting and self._reword(waiting)
        notes = [styled(waiting, "yellow")] if waiting else []
        heading, lines = styled(title, "bold"), [styled(line), *notes, *details]
        if self._cell:
            self._cell.show(heading.plain, [text.plain for text in lines], done, total)
        elif self._live:
            bar = ProgressBar(total, done, width=min(self._console.width, 72))
            self._live.start()
            self._live.update(Group(heading, bar, Text(), *lines))
            self._live.refresh()
        else:
            warn(f"{title}: {line}" + (f" ({waiting})" if waiting else ""))


class _Cell:
    """One output of a notebook's cell, which each call replaces. It needs no widgets."""

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, title: str, lines: list[str], done: float, total: float | None) -> None:
        text = "\n".join(lines)
        share = f' value="{done}" max="{total}"' if total else ""
        bar = f'<progress style="width: 30em"{share}></progress>'
        page = f"<b>{html.escape(title)}</b><br>{bar}<pre>{html.escape(text)}</pre>"
        output = {"text/plain": f"{title}\n{text}", "text/html": page}
        if self._handle:
            self._handle.update(output, raw=True)
        else:
            display = sys.modules["IPython"].display.display
            self._handle = display(output, raw=True, display_id=True)

    def clear(self) -> None:
        if self._handle:
            self._handle.update({"text/plain": ""}, raw=True)


def _is_in_notebook() -> bool:
    """IPython in a terminal has no kernel."""
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")
