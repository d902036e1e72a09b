"""Open a user's file as a sheet: a header, and rows that are yet to be read."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .delimited import DelimitedText
from .entries import comment_mark, text_of, width_of
from .layout import HEADER_WITHIN, Layout, Likeness, sheet_layout, split, text_layout
from .text import MIB, decode, read_bytes, refuse_binary, refuse_structured, unpacked
from .workbook import Uncalculated, Workbook

MAX_TABLE_BYTES = 1024 * MIB  # for gzip and .xlsx, once unpacked
_SAMPLE = HEADER_WITHIN + 30  # rows

# A row's number, as an editor or a spreadsheet shows it, and its entries.
Row = tuple[int, Sequence[Any]]


class Sheet(NamedTuple):
    """A table whose header is known, and whose rows are yet to be read."""

    layout: Layout
    rows: Iterator[Row]
    guessed_encoding: bool = False
    format: str = ""  # such as "GPX", if a parser has made the rows and named their columns
    crs: str = ""  # the coordinate system that the file names, unless that is in degrees

    @property
    def has_header(self) -> bool:
        """Whether any column has a name."""
        return any(self.layout.header)

    @property
    def width(self) -> int:
        """The number of columns."""
        return width_of(self.layout.header) or len(self.layout.header)

    def label(self, index: int) -> str:
        """A column as messages name it: by its header in quotes, or by its position from 1."""
        name = text_of(self.layout.header[index]) if index < len(self.layout.header) else ""
        return repr(name) if name else str(index + 1)


# Turns a file's text into a sheet if it is in a special format such as GPX. Otherwise gives None.
Parser = Callable[[Path, str], Sheet | None]


def open_sheet(
    path: Path, likeness: Likeness, encoding: str | None, parser: Parser | None = None
) -> Sheet:
    """Open a file, and pick the separator or worksheet whose header has the highest `likeness`."""
    data = unpacked(path, read_bytes(path, MAX_TABLE_BYTES), MAX_TABLE_BYTES)
    refuse_binary(path, data)
    if data.startswith(b"PK\x03\x04"):
        return _best_worksheet(path, Workbook(path, data, MAX_TABLE_BYTES), likeness)
    text, guessed = decode(data, path, encoding)
    del data
    if not text or text.isspace():
        raise ValueError(f"{path} is empty")
    if parser and (sheet := parser(path, text)):
        return sheet
    refuse_structured(path, text)
    lines = _first_lines(text)
    layout = text_layout(lines, likeness)
    if layout.separator == " ":
        text = _plain_spaces(text, lines[layout.skipped :], len(layout.header))
    return Sheet(
        layout, DelimitedText(path, text, layout.separator or ",", layout.skipped), guessed
    )


def _first_lines(text: str) -> list[str]:
    """Enough lines to show the layout, however long the comment at the top is."""
    lines = text[:MIB].split("\n")
    start = next((at for at, line in enumerate(lines) if line and not comment_mark([line])), 0)
    return lines[: start + _SAMPLE]


def _plain_spaces(text: str, first_lines: list[str], width: int) -> str:
    """Turn tabs into spaces. A trailing space is an empty entry, unless full rows have one too."""
    text = text.replace("\t", " ")
    if any(line[-1:].isspace() and len(split(line, " ")) >= width for line in first_lines):
        return re.sub(r"(?m)(?<! ) +$", "", text)
    return text


def _best_worksheet(path: Path, book: Workbook, likeness: Likeness) -> Sheet:
    layouts, formulas = {}, []
    for title in book.titles:
        rows = list(itertools.islice(book.rows(title), _SAMPLE))
        formulas += [entry for row in rows for entry in row if type(entry) is Uncalculated]
        texts = [["" if entry is None else str(entry) for entry in row] for row in rows]
        if width := max(map(width_of, texts), default=0):
            layouts[title] = sheet_layout([(row + [""] * width)[:width] for row in texts], likeness)
    top = max((layout.likeness for layout in layouts.values()), default=0)
    if formulas and not top:
        raise formulas[0].error(str(path))
    if not layouts:
        raise ValueError(f"{path} is empty")
    titles = [title for title, layout in layouts.items() if layout.likeness == top]
    layout = layouts[titles[0]]
    if len(titles) > 1:
        if top:
            raise ValueError(
                f"{path}: the sheets {titles} each contain such a table. Keep one per file."
            )
        layout = layout._replace(doubt=f"of the sheets {titles}, only the first is read")
    return Sheet(layout, itertools.islice(enumerate(book.rows(titles[0]), 1), layout.skipped, None))
