"""The `Table` class of all output. It prints on a terminal, or is written as Markdown or LaTeX."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..files.writing import for_stdout, printable
from .maths import NO_FORMULAS, Formulas


class TableValue(NamedTuple):
    """A formatted number, its interval as "[low, high]", and whether it is its column's best."""

    text: str
    interval: str = ""
    best: bool = False

    def __str__(self) -> str:
        return f"{self.text} {self.interval}".strip()


@dataclass(frozen=True)
class Table:
    """A table whose first column contains names, and whose other columns contain numbers.

    A terminal shows only the header and the rows, without the title and the notes.

    Attributes:
        header: a label per column.
        rows: for each row, its name and then its values.
        title, notes: the text above and below the table in a file.
        formulas: the formulas that LaTeX and Markdown typeset, in any of its texts.
        has_numbers: False for a parameter table, whose three columns all contain text.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str | TableValue]]
    title: str = ""
    notes: Sequence[str] = ()
    formulas: Formulas = NO_FORMULAS
    has_numbers: bool = True

    @classmethod
    def of_columns(
        cls, header: Sequence[str], *columns: Iterable[str | TableValue], **rest: Any
    ) -> "Table":
        """The table that has these columns."""
        return cls(header, list(zip(*columns, strict=True)), **rest)

    def named_rows(self) -> list[tuple[str, list[TableValue]]]:
        """Each row's name and values."""
        return [
            (
                str(name),
                [each if isinstance(each, TableValue) else TableValue(each) for each in values],
            )
            for name, *values in self.rows
        ]

    def blocks(self, most: int) -> Iterator["Table"]:
        """Split the table into even parts, each with the names and up to `most` more columns."""
        columns = len(self.header) - 1
        size = math.ceil(columns / math.ceil(columns / most))
        for first in range(1, columns + 1, size):
            part = slice(first, first + size)
            rows = [[row[0], *row[part]] for row in self.rows]
            yield replace(self, header=[self.header[0], *self.header[part]], rows=rows)

    def __rich_console__(self, console: Any, options: Any) -> Iterator[Any]:
        from rich import box, table  # here, so that stepping an env does not load rich
        from rich.text import Text

        header, *rows = (
            [for_stdout(printable(str(each))) for each in row] for row in (self.header, *self.rows)
        )
        # Plain dashes, as the legacy code pages of Windows have no box-drawing characters.
        rule = box.Box(str(box.SIMPLE_HEAD).replace("\u2500", "-"), ascii=True)
        shown = table.Table(box=rule, padding=(0, 0, 0, 1), pad_edge=False, show_edge=False)
        for index, width in enumerate(_widths(header, rows, options.max_width)):
            justify: Any = "right" if index else "left"
            shown.add_column(Text(header[index]), justify=justify, overflow="fold", width=width)
        for row in rows:
            shown.add_row(*map(Text, row))
        yield shown


def _widths(header: list[str], rows: list[list[str]], room: int) -> Sequence[int | None]:
    """The column widths. On a narrow terminal the headers wrap, then the names, but no number."""
    longest = [max((len(row[index]) for row in rows), default=0) for index in range(len(header))]
    spacing = 2 * (len(longest) - 1)
    if sum(map(max, longest, map(len, header))) + spacing <= room:
        return [None] * len(header)
    widths = [max(n, *map(len, text.split())) for n, text in zip(longest, header, strict=True)]
    return [max(room - sum(widths[1:]) - spacing, 12), *widths[1:]]


def duration(seconds: float) -> str:
    """Format a time with three digits and a suitable unit, such as "7.7 ms"."""
    for unit, scale in (("ns", 1e9), ("\u00b5s", 1e6), ("ms", 1e3)):
        if seconds * scale < 999.5:
            return f"{seconds * scale:.3g} {unit}"
    return f"{seconds:.3g} s" if math.isfinite(seconds) else "-"


def percent(share: float) -> str:
    """Format a share as a percentage with two significant digits, so that a small one is not 0."""
    return f"{np.format_float_positional(round(100 * share, 6) + 0.0, 2, True, False, '-')}%"


def p_value_text(p: float) -> str:
    """A p-value with two significant digits, "<0.001" for a smaller one, or "-" for none."""
    if math.isnan(p):
        return "-"
    return "<0.001" if p < 0.001 else f"{p:#.2g}"


def joined_with_and(words: Iterable[str]) -> str:
    """The words as part of a sentence, such as "a, b and c"."""
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last
