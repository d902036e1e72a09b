"""The rows of a CSV or .xlsx file from its header on, less those that hold no data."""

import csv
import io
import itertools
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .cells import (
    COMMENT_STARTS,
    RULE_SIGNS,
    comment_mark,
    is_rule,
    is_text,
    is_value,
    plain_name,
    text_of,
    value_columns,
    width_of,
)
from .layout import HEADER_WITHIN, Layout, Likeness, sheet_layout, split, text_layout
from .numbers import MISSING
from .text import MIB, decode, read_bytes, refuse_binary, refuse_structured, warn
from .units import is_any_unit
from .workbook import Uncalculated, Workbook

MAX_TABLE_BYTES = 1024 * MIB  # for .xlsx, once unpacked
_SAMPLE = HEADER_WITHIN + 30  # rows

Rows = Iterator[tuple[int, Sequence[Any]]]
_SUMMARIES = ("total", "totals", "grandtotal", "sum", "mean", "average", "avg", "median")
_UNUSUAL_ENDS = frozenset(["", *RULE_SIGNS])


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


def read_rows(
    path: Path, sheet: Sheet, columns: Mapping[int, list[Any]], max_rows: int, blank_short: bool
) -> list[int]:
    """Append the cells of each wanted column, by index, to its list. Gives the rows' numbers."""
    sample = list(itertools.islice(sheet.rows, 100))
    unusual = _UnusualRows(path, sheet, list(columns), [cells for _, cells in sample])
    targets = [(index, cells.append) for index, cells in columns.items()]
    first, first_header = targets[0][0], sheet.layout.header[targets[0][0]].strip()
    usual_width, last = sheet.width if sheet.layout.separator else -1, max(columns)
    numbers: list[int] = []
    last_rows: deque[Sequence[Any]] = deque(maxlen=6)
    for number, cells in itertools.chain(sample, sheet.rows):
        # Most rows pass this one test.
        if (
            len(cells) != usual_width
            or cells[0][:1] in COMMENT_STARTS
            or (text := cells[first].strip())[-1:] in _UNUSUAL_ENDS
            or text == first_header
        ):
            cells = unusual.data(number, cells, is_first=not numbers)
            if not cells:
                continue
            if blank_short and len(cells) <= last:
                cells = [""] * (last + 1)
            elif usual_width not in (-1, len(cells)):
                unusual.check_width(number, cells)
        for index, append in targets:
            append(cells[index])
        numbers.append(number)
        last_rows.append(cells)
        if len(numbers) > max_rows:
            raise ValueError(f"{path} has more than the limit of {max_rows:,} rows")
    if not numbers:
        raise ValueError(f"{path} has no rows below its header in row {sheet.layout.skipped}")
    _refuse_summary(path, sheet, last_rows, numbers[-len(last_rows) :])
    for note, rows in unusual.notes.items():
        warn(f"{path}: {len(rows):,} row(s), first row {rows[0]}, {note}")
    return numbers


class _UnusualRows:
    """Judges the rows that may be no data, by what the first rows of the sheet look like."""

    def __init__(
        self, path: Path, sheet: Sheet, wanted: list[int], sample: list[Sequence[Any]]
    ) -> None:
        self._path, self._sheet, self._wanted, self._width = path, sheet, wanted, sheet.width
        self._header = [text_of(cell) for cell in sheet.layout.header]
        self._names = [name for name in self._header if name]
        self._plain_names = [plain_name(name) for name in self._names]
        rows = ([text_of(cell) for cell in cells] for cells in sample)
        full = [row for row in rows if len(row) >= self._width and any(map(is_value, row))]
        self._holds_values = value_columns(row for row in full if not comment_mark(row))
        self._all_marked = len(full) > 1 and all(map(comment_mark, full))
        self.notes: dict[str, list[int]] = {}  # the rows that each warning is about

    def data(self, number: int, cells: Sequence[Any], is_first: bool) -> Sequence[Any]:
        """The cells of a row of data or of units; none for any other row."""
        if self._sheet.layout.separator is None:
            cells = self._worksheet_cells(number, cells)
        if mark := comment_mark(cells):
            units = cells[1:] if len(cells) > self._width else cells
            if is_first and self._are_units(units):
                return [units[0].removeprefix(mark) or units[0], *units[1:]]
            if self._is_comment(number, cells, mark):
                return ()
        elif self._holds_no_data(cells):
            return ()
        return cells

    def _holds_no_data(self, cells: Sequence[Any]) -> bool:
        """A blank row, a rule, or the header again where two files were joined."""
        filled = [text for cell in cells if (text := text_of(cell))]
        return not filled or is_rule(filled) or filled == self._names

    def _are_units(self, cells: Sequence[Any]) -> bool:
        if len(cells) != self._width:
            return False
        texts = (text_of(cells[at]).lstrip("#/ ").strip("()[]") for at in self._wanted)
        texts_of_values = [
            text
            for at, text in zip(self._wanted, texts, strict=True)
            if self._holds_values.get(at) and text.lower() not in MISSING
        ]
        is_alone = len(cells) == 1
        return (
            any(map(is_text, texts_of_values))
            and not is_alone
            and all(map(is_any_unit, texts_of_values))
        )

    def _is_comment(self, number: int, cells: Sequence[Any], mark: str) -> bool:
        """A row that opens with a comment mark is one, unless the mark is part of a name: #1."""
        texts = [text_of(cell) for cell in cells]
        names = [name for text in texts if (name := plain_name(text))]
        if names != self._plain_names and sorted(names) == sorted(self._plain_names) != []:
            raise ValueError(f"{self._path}, row {number}: the columns change their order here")
        rest = texts[0].removeprefix(mark)
        is_whole = len(cells) > max(self._wanted) and any(
            texts[at] and not is_text(texts[at]) for at in self._wanted
        )
        if not is_whole or not rest or self._holds_values.get(0):
            return True
        if self._all_marked:
            return False
        if rest[0] != " ":
            note = f"open with {mark} and are read as data. Put a space after it for a comment."
            self.notes.setdefault(note, []).append(number)
        return rest[0] == " "

    def _worksheet_cells(self, number: int, cells: Sequence[Any]) -> list[Any]:
        kept: list[Any] = [*cells, *[None] * self._width][: self._width]
        for at in self._wanted:
            if type(kept[at]) is Uncalculated:
                raise kept[at].error(f"{self._path}, row {number}, column {self._sheet.label(at)}")
        return kept

    def check_width(self, number: int, cells: Sequence[str]) -> None:
        """Refuse a row whose cells may be under the wrong headers."""
        separator, known = self._sheet.layout.separator, len(self._header)
        beyond = [cell for cell in cells[known:] if cell.strip()]
        if beyond and not comment_mark(beyond):
            at, hint = known, " Between commas, decimals need points." * (separator == ",")
        elif len(cells) >= self._width:
            return
        elif len(cells) <= max(self._wanted):
            at, hint = len(cells), ""
        elif self._may_be_shifted(cells):
            at, hint = len(cells), " Which one is missing cannot be told; write - in its place."
        else:
            note = (
                "have fewer cells than the header. The last columns are taken to be the empty ones."
            )
            self.notes.setdefault(note, []).append(number)
            return
        other = "the header has" if self._sheet.has_header else "other rows have"
        raise ValueError(
            f"{self._path}, row {number}, column {self._sheet.label(at)}: the row has "
            f"{len(cells)} cells, but {other} {self._width}.{hint}"
        )

    def _may_be_shifted(self, cells: Sequence[str]) -> bool:
        """Whether a short row may lack another cell than its last."""
        last, separator = len(cells) - 1, self._sheet.layout.separator
        ends_in_text = is_text(text_of(cells[last]))
        if ends_in_text and self._holds_values.get(last):
            return True
        if not ends_in_text and self._holds_values.get(last + 1) is False:
            return False  # only a note is missing, which no value could stand for
        # Between spaces, and between tabs that align columns, an empty cell leaves no trace.
        aligned = separator == " " or (separator == "\t" and "" in self._header[1 : self._width])
        may_be_mark = self._header[0] == "#" and not self._holds_values  # no row is full
        return aligned or may_be_mark or not self._sheet.has_header


def _refuse_summary(
    path: Path, sheet: Sheet, last_rows: Sequence[Sequence[Any]], numbers: list[int]
) -> None:
    """A row of totals would pass for data. A column that says "mean" all the way down is fine."""
    for index, cells in enumerate(itertools.zip_longest(*last_rows)):
        labelled = [plain_name(str(cell)) in _SUMMARIES for cell in cells]
        if index < len(sheet.layout.header) and any(labelled) and not labelled[0]:
            at = labelled.index(True)
            raise ValueError(
                f"{path}, row {numbers[at]}, column {sheet.label(index)}: "
                f"{text_of(cells[at])!r} looks like a summary; remove or rename it"
            )
