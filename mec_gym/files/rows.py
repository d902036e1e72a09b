"""Read a sheet's rows into columns, less the rows that hold no data."""

import itertools
import re
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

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
)
from .delimited import DelimitedText
from .numbers import MISSING, decimal_marks
from .sheets import Row, Sheet
from .text import warn
from .units import is_any_unit
from .workbook import Uncalculated

_BATCH = 1000  # rows at first, and 20 times that between stretches
_SUMMARIES = ("total", "totals", "grandtotal", "sum", "mean", "average", "avg", "median")
_FOURTEEN_DIGITS = re.compile(r"\s*\d{14}([.,]\d*)?\s*")
_UNUSUAL_ENDS = frozenset(["", *RULE_SIGNS])


class RowReader:
    """Reads all rows of a sheet.

    Args:
        path, sheet: the file, and its table.
        wanted: by a column's index, whether it is to hold numbers. Rows are judged by these.
        others: the indices of further columns to keep, whatever they hold.
        max_rows: a longer table is refused.
        blank_short: whether a row that ends before a wanted column counts as missing values.

    Attributes:
        numbers: of the rows that hold data.
        blocks: by a column's index, arrays of its cells. Where a long file is tidy, plain numbers
            are already numbers. The first block always holds the cells as they are written.
    """

    def __init__(
        self,
        path: Path,
        sheet: Sheet,
        wanted: Mapping[int, bool],
        others: Iterable[int],
        max_rows: int,
        blank_short: bool,
    ) -> None:
        self._path, self._sheet, self._wanted = path, sheet, wanted
        self._max_rows, self._blank_short = max_rows, blank_short
        self.blocks: dict[int, list[np.ndarray]] = {index: [] for index in (*wanted, *others)}
        self._numbers: list[np.ndarray] = []
        self._last_rows: deque[Row] = deque(maxlen=6)
        batch = list(itertools.islice(sheet.rows, _BATCH))
        self._unusual = _UnusualRows(path, sheet, list(wanted), [row for _, row in batch[:100]])
        while batch:
            self._keep_rows(self._data_among(batch))
            if self._numbers and isinstance(sheet.rows, DelimitedText) and sheet.rows.is_long:
                self._keep_stretches(sheet.rows)
            batch = list(itertools.islice(sheet.rows, 20 * _BATCH))
        if not self._numbers:
            raise ValueError(f"{path} has no rows below its header in row {sheet.layout.skipped}")
        self.numbers = np.concatenate(self._numbers)
        _refuse_summary(path, sheet, self._last_rows)
        for note, rows in self._unusual.notes.items():
            warn(f"{path}: {len(rows):,} row(s), first row {rows[0]}, {note}")

    def _data_among(self, rows: list[Row]) -> list[Row]:
        sheet, width = self._sheet, self._sheet.width
        if sheet.format:  # its parser gives only data
            return rows
        first, last = next(iter(self._wanted)), max(self._wanted)
        first_header, is_csv = sheet.layout.header[first].strip(), bool(sheet.layout.separator)
        kept: list[Row] = []
        for number, cells in rows:
            # Most rows pass this one test.
            if (
                not is_csv
                or len(cells) != width
                or cells[0][:1] in COMMENT_STARTS
                or (text := cells[first].strip())[-1:] in _UNUSUAL_ENDS
                or text == first_header
            ):
                cells = self._unusual.data(number, cells, is_first=not (kept or self._numbers))
                if not cells:
                    continue
                if self._blank_short and len(cells) <= last:
                    cells = []
                elif is_csv and len(cells) != width:
                    self._unusual.check_width(number, cells)
                cells = [*cells, *[""] * (max(self.blocks) + 1 - len(cells))]
            kept.append((number, cells))
        return kept

    def _keep_rows(self, rows: list[Row]) -> None:
        if rows:
            self._last_rows.extend(rows[-6:])
            columns = {
                index: np.fromiter((cells[index] for _, cells in rows), object, len(rows))
                for index in self.blocks
            }
            self._keep(np.array([number for number, _ in rows], np.int32), columns)

    def _keep_stretches(self, text: DelimitedText) -> None:
        """Take all that follows in bulk, up to a stretch with a row that has to be judged."""
        mark, width = self._first_mark, self._sheet.width
        as_text = [index for index, numeric in self._wanted.items() if not (numeric and mark)]
        as_text += [index for index in self._wanted if self._has_long_numbers(index)]
        while columns := text.stretch(as_text, mark or "."):
            if len(columns) < width or any(map(_any_filled, columns[width:])):
                return
            # A blank row, a rule or the header again would show in every column.
            numbers_first = sorted(self._wanted, key=lambda index: columns[index].dtype == object)
            if all(self._has_unusual_cell(index, columns[index]) for index in numbers_first):
                return
            if any(columns[index].dtype == bool for index in self._wanted):
                return
            self._keep(text.skip_stretch(len(columns[0])), dict(enumerate(columns)))

    def _has_long_numbers(self, index: int) -> bool:
        """A float would lose the last digits of a time such as 20240105220000.123."""
        return any(_FOURTEEN_DIGITS.fullmatch(cell) for cell in self.blocks[index][0][:100])

    @cached_property
    def _first_mark(self) -> str | None:
        """The decimal mark, if the first rows settle it."""
        numeric = (self.blocks[index][0] for index in self._wanted if self._wanted[index])
        marks = decimal_marks(cell for block in numeric for cell in block[:500])
        if self._sheet.layout.separator == ",":
            return None if "," in marks else "."
        return marks.pop() if len(marks) == 1 else None

    def _has_unusual_cell(self, index: int, cells: np.ndarray) -> bool:
        header = self._sheet.layout.header[index].strip()
        if cells.dtype != object:
            return bool(np.isnan(cells).any()) or (header.isdecimal() and int(header) in cells)
        texts = (cell.strip() if isinstance(cell, str) else "" for cell in set(cells.tolist()))
        return any(text[-1:] in _UNUSUAL_ENDS or text == header for text in texts)

    def _keep(self, numbers: np.ndarray, columns: Mapping[int, np.ndarray]) -> None:
        self._numbers.append(numbers)
        for index, blocks in self.blocks.items():
            blocks.append(columns[index])
        if sum(map(len, self._numbers)) > self._max_rows:
            raise ValueError(f"{self._path} has more than the limit of {self._max_rows:,} rows")


def _any_filled(cells: np.ndarray) -> bool:
    return cells.dtype != float or not np.isnan(cells).all()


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


def _refuse_summary(path: Path, sheet: Sheet, last_rows: Iterable[Row]) -> None:
    """A row of totals would pass for data. A column that says "mean" all the way down is fine."""
    numbers, rows = zip(*last_rows, strict=True)
    for index, cells in enumerate(itertools.zip_longest(*rows)):
        labelled = [plain_name(str(cell)) in _SUMMARIES for cell in cells]
        if index < len(sheet.layout.header) and any(labelled) and not labelled[0]:
            at = labelled.index(True)
            raise ValueError(
                f"{path}, row {numbers[at]}, column {sheet.label(index)}: "
                f"{text_of(cells[at])!r} looks like a summary; remove or rename it"
            )
