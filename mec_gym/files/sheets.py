"""The rows of a CSV or .xlsx file, from its header on."""

import csv
import io
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .cells import comment_mark, text_of, width_of
from .formats import refuse_binary, refuse_structured
from .layout import HEADER_WITHIN, Layout, Likeness, sheet_layout, split, text_layout
from .text import MIB, decode, read_bytes
from .workbook import Uncalculated, Workbook

MAX_TABLE_BYTES = 1024 * MIB  # for .xlsx, once unpacked
_SAMPLE = HEADER_WITHIN + 30  # rows

Rows = Iterator[tuple[int, Sequence[Any]]]


class Sheet(NamedTuple):
    """A table whose header is known, and whose rows are yet to be read."""

    layout: Layout
    rows: Rows  # with their numbers, as an editor or a spreadsheet shows them
    guessed_encoding: bool = False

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


def open_sheet(path: Path, likeness: Likeness, encoding: str | None) -> Sheet:
    """The table whose header has the highest `likeness`, under any separator or in any sheet."""
    data = read_bytes(path, MAX_TABLE_BYTES)
    refuse_binary(path, data)
    if data.startswith(b"PK\x03\x04"):
        return _best_worksheet(path, Workbook(path, data, MAX_TABLE_BYTES), likeness)
    text, guessed = decode(data, path, encoding)
    if not text or text.isspace():
        raise ValueError(f"{path} is empty")
    refuse_structured(path, text)
    lines = _first_lines(text)
    layout = text_layout(lines, likeness)
    *_, body = [*text.split("\n", layout.skipped), ""][: layout.skipped + 1]
    if layout.separator == " ":
        body = _plain_spaces(body, lines[layout.skipped :], len(layout.header))
    return Sheet(layout, _csv_rows(path, body, layout.separator or ",", layout.skipped), guessed)


def _first_lines(text: str) -> list[str]:
    """Enough lines to show the layout, however long the comment at the top is."""
    lines = text[:MIB].split("\n")
    start = next((at for at, line in enumerate(lines) if line and not comment_mark([line])), 0)
    return lines[: start + _SAMPLE]


def _plain_spaces(body: str, first_lines: list[str], width: int) -> str:
    """Tabs count as spaces. A space at the end is an empty cell, unless full rows have one too."""
    body = body.replace("\t", " ")
    if any(line[-1:].isspace() and len(split(line, " ")) >= width for line in first_lines):
        return "\n".join(line.rstrip() for line in _lines(body))
    return body


def _lines(text: str) -> Iterator[str]:
    # In pieces, since StringIO keeps four bytes per character.
    start = 0
    while start < len(text):
        end = text.find("\n", start + MIB) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _csv_rows(path: Path, body: str, separator: str, offset: int) -> Rows:
    reader = csv.reader(_lines(body), delimiter=separator, skipinitialspace=True)
    previous = 0
    try:
        for cells in reader:
            if reader.line_num > previous + 1:
                _check_quotes(path, cells, separator, offset + previous + 1)
            previous = reader.line_num
            yield offset + previous, cells
    except csv.Error as error:
        raise ValueError(f"{path}, row {offset + previous + 1}: {error}") from None


def _check_quotes(path: Path, cells: list[str], separator: str, row: int) -> None:
    """A cell may span lines, but one that holds whole rows comes from a quote left open."""
    for column, cell in enumerate(cells, 1):
        whole_row = 0 if comment_mark(cells) else max(len(cells) - 1, 1)
        if any(line.count(separator) >= whole_row for line in cell.split("\n")[1:]):
            raise ValueError(
                f"{path}, row {row}, column {column}: an open quote swallows the next rows"
            )


def _best_worksheet(path: Path, book: Workbook, likeness: Likeness) -> Sheet:
    layouts, formulas = {}, []
    for title in book.titles:
        rows = list(itertools.islice(book.rows(title), _SAMPLE))
        formulas += [cell for row in rows for cell in row if type(cell) is Uncalculated]
        texts = [["" if cell is None else str(cell) for cell in row] for row in rows]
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
                f"{path}: the sheets {titles} each hold such a table. Keep one per file."
            )
        layout = layout._replace(doubt=f"of the sheets {titles}, only the first is read")
    return Sheet(layout, itertools.islice(enumerate(book.rows(titles[0]), 1), layout.skipped, None))
