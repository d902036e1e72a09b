"""Tables and progress bars. Users' text is never read as markup."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from rich import box
from rich.console import Console, RenderableType
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.table import Table
from rich.text import Text

_SECONDS_BETWEEN_LOG_LINES = 10


def new_console(**options: Any) -> Console:
    return Console(markup=False, emoji=False, highlight=False, **options)


def printable(text: str) -> str:
    """Control characters would move the cursor or break a line."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    """The first column holds names, and the others numbers."""
    result = Table(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False, show_edge=False)
    for index, label in enumerate(header):
        justify: Any = "right" if index else "left"
        result.add_column(Text(printable(label)), justify=justify, overflow="fold")
    for row in rows:
        result.add_row(*(Text(printable(cell)) for cell in row))
    return result


def show(*parts: RenderableType, console: Console | None = None) -> None:
    """Print with blank lines between. In a file or a pipe, nothing wraps."""
    console = console or new_console()
    if not console.is_terminal:
        console.width = 400
    for index, part in enumerate(parts):
        if index:
            console.print()
        if isinstance(part, Table):
            _fit(part, console.width)
        console.print(part)


def _fit(wide: Table, width: int) -> None:
    """On a narrow terminal wrap the headers, and then the names, but no number."""
    cells = [max((len(str(cell)) for cell in column.cells), default=0) for column in wide.columns]
    headers = [str(column.header) for column in wide.columns]
    gaps = 2 * (len(cells) - 1)
    if sum(map(max, cells, map(len, headers))) + gaps > width:
        widths = [
            max(cell, *map(len, text.split())) for cell, text in zip(cells, headers, strict=True)
        ]
        widths[0] = max(width - sum(widths[1:]) - gaps, 12)
        for column, each in zip(wide.columns, widths, strict=True):
            column.width = each


class Bar:
    """A live bar on a terminal, and a line now and then in a log."""

    def __init__(self, progress: Progress, label: str, total: float, done: int, log: bool) -> None:
        self._progress, self._log, self._logged = progress, log, time.monotonic()
        self._task = progress.add_task(label, total=total, completed=done)

    def describe(self, label: str) -> None:
        self._progress.update(self._task, description=printable(label))

    def advance(self, amount: float = 1) -> None:
        if self._log or self._progress.live.is_started:  # unseen, it would only slow the work
            self._progress.advance(self._task, amount)
        if self._log and time.monotonic() - self._logged > _SECONDS_BETWEEN_LOG_LINES:
            self._logged, task = time.monotonic(), self._progress.tasks[0]
            self._progress.console.print(f"{task.percentage:3.0f}% {task.description}")


@contextmanager
def progress_bar(label: str, total: float, visible: bool = True, done: int = 0) -> Iterator[Bar]:
    console = new_console(stderr=True)
    live = console.is_terminal or console.is_jupyter
    progress = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
    )
    with progress if visible and live else nullcontext():
        yield Bar(progress, label, total, done, log=visible and not live)
