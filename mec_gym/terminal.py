"""Output and progress bars. Users' text is never read as markup."""

import io
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from rich.console import Console, RenderableType
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from .files.writing import for_stdout, printable

_SECONDS_BETWEEN_LOG_LINES = 10


def new_console(**options: Any) -> Console:
    return Console(markup=False, emoji=False, highlight=False, **options)


def show(*parts: RenderableType, console: Console | None = None) -> None:
    """Print the parts with blank lines between them. In a file or a pipe, lines do not wrap."""
    console = console or new_console()
    if not console.is_terminal:
        console.width = 400
    for index, part in enumerate(parts):
        if index:
            console.print()
        console.print(part)


def as_text(parts: Sequence[RenderableType]) -> str:
    """Tables and notes as one string that can be printed, with no line wrapped."""
    text = io.StringIO()
    show(*parts, console=new_console(file=text))
    return for_stdout(text.getvalue().rstrip())


def print_message(message: str) -> None:
    """Print a line on stderr. If its pipe is closed, as after `| head`, the work continues."""
    with suppress(OSError):
        print(message, file=sys.stderr)


class Bar:
    """A progress bar that is live on a terminal, and prints an occasional line in a log."""

    def __init__(self, progress: Progress, label: str, total: float, done: int, log: bool) -> None:
        self._progress, self._log, self._logged = progress, log, time.monotonic()
        self._task = progress.add_task(label, total=total, completed=done)

    def describe(self, label: str) -> None:
        self._progress.update(self._task, description=printable(label))

    def advance(self, amount: float = 1) -> None:
        if self._log or self._progress.live.is_started:  # a hidden bar would only cost time
            self._progress.advance(self._task, amount)
        if self._log and time.monotonic() - self._logged > _SECONDS_BETWEEN_LOG_LINES:
            self._logged, task = time.monotonic(), self._progress.tasks[0]
            print_message(f"{task.percentage:3.0f}% {task.description}")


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
