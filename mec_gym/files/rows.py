"""Read a sheet's rows into columns, and skip the rows that contain no data."""

import itertools
import re
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .delimited import DelimitedText
from .entries import (
    COMMENT_STARTS,
    DIVIDER_SIGNS,
    comment_mark,
    is_divider,
    is_text,
    is_value,
    plain_name,
    text_of,
    value_columns,
)
from .numbers import MISSING, decimal_marks
from .sheets import Row, Sheet
from .text import warn
from .units import is_any_unit
from .workbook import Uncalculated

_BATCH = 1000  # rows at first, and 20 times that between chunks
_SUMMARIES = ("total", "totals", "grandtotal", "sum", "mean", "average", "avg", "median")
_FOURTEEN_DIGITS = re.compile(r"\s*\d{14}([.,]\d*)?\s*")
_UNUSUAL_ENDS = frozenset(["", *DIVIDER_SIGNS])


class RowReader:
    """Reads all rows of a sheet.

    Args:
        path, sheet: the file, and its table.
        wanted: by column index, whether numbers are expected. These decide if a row is data.
        others: the indices of further columns to keep, whatever they contain.
        max_rows: a longer table is refused.
        blank_short: whether a row that ends before a wanted column counts as missing values.

    Attributes:
        numbers: the row numbers of the rows that contain data.
        blocks: by column index, arrays of its entries. In the regular parts of a long file, plain
            numbers are already parsed. The first block always has the entries as written.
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
                self._keep_chunks(sheet.rows)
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
        for number, entries in rows:
            # Most rows pass this one test.
            if (
                not is_csv
                or len(entries) != width
                or entries[0][:1] in COMMENT_STARTS
                or (text := entries[first].strip())[-1:] in _UNUSUAL_ENDS
                or text == first_header
            ):
                entries = self._unusual.data(number, entries, is_first=not (kept or self._numbers))
                if not entries:
                    continue
                if self._blank_short and len(entries) <= last:
                    entries = []
                elif is_csv and len(entries) != width:
                    self._unusual.check_width(number, entries)
                entries = [*entries, *[""] * (max(self.blocks) + 1 - len(entries))]
            kept.append((number, entries))
        return kept

    def _keep_rows(self, rows: list[Row]) -> None:
        if rows:
            self._last_rows.extend(rows[-6:])
            columns = {
                index: np.fromiter((entries[index] for _, entries in rows), object, len(rows))
                for index in self.blocks
            }
            self._keep(np.array([number for number, _ in rows], np.int32), columns)

    def _keep_chunks(self, text: DelimitedText) -> None:
        """Read the following rows in bulk, until a chunk has a row that needs a closer check."""
        mark, width = self._first_mark, self._sheet.width
        as_text = [index for index, numeric in self._wanted.items() if not (numeric and mark)]
        as_text += [index for index in self._wanted if self._has_long_numbers(index)]
        while columns := text.chunk(as_text, mark or "."):
            if len(columns) < width or any(map(_any_filled, columns[width:])):
                return
            # A blank row, a divider line or a repeated header would show in every column.
            numbers_first = sorted(self._wanted, key=lambda index: columns[index].dtype == object)
            if all(self._has_unusual_entry(index, columns[index]) for index in numbers_first):
                return
            if any(columns[index].dtype == bool for index in self._wanted):
                return
            self._keep(text.skip_chunk(len(columns[0])), dict(enumerate(columns)))

    def _has_long_numbers(self, index: int) -> bool:
        """Whether a column has times like 20240105220000.123, whose last digits a float loses."""
        return any(_FOURTEEN_DIGITS.fullmatch(entry) for entry in self.blocks[index][0][:100])

    @cached_property
    def _first_mark(self) -> str | None:
        """The decimal mark, if the first rows determine it."""
        numeric = (self.blocks[index][0] for index in self._wanted if self._wanted[index])
        marks = decimal_marks(entry for block in numeric for entry in block[:500])
        if self._sheet.layout.separator == ",":
            return None if "," in marks else "."
        return marks.pop() if len(marks) == 1 else None

    def _has_unusual_entry(self, index: int, entries: np.ndarray) -> bool:
        header = self._sheet.layout.header[index].strip()
        if entries.dtype != object:
            return bool(np.isnan(entries).any()) or (header.isdecimal() and int(header) in entries)
        texts = (entry.strip() if isinstance(entry, str) else "" for entry in set(entries.tolist()))
        return any(text[-1:] in _UNUSUAL_ENDS or text == header for text in texts)

    def _keep(self, numbers: np.ndarray, columns: Mapping[int, np.ndarray]) -> None:
        self._numbers.append(numbers)
        for index, blocks in self.blocks.items():
            blocks.append(columns[index])
        if sum(map(len, self._numbers)) > self._max_rows:
            raise ValueError(f"{self._path} has more than the limit of {self._max_rows:,} rows")


def _any_filled(entries: np.ndarray) -> bool:
    return entries.dtype != float or not np.isnan(entries).all()


class _UnusualRows:
    """Decides whether an unusual row is data, by comparing it with the sheet's first rows."""

    def __init__(
        self, path: Path, sheet: Sheet, wanted: list[int], sample: list[Sequence[Any]]
    ) -> None:
        self._path, self._sheet, self._wanted, self._width = path, sheet, wanted, sheet.width
        self._header = [text_of(entry) for entry in sheet.layout.header]
        self._names = [name for name in self._header if name]
        self._plain_names = [plain_name(name) for name in self._names]
        rows = ([text_of(entry) for entry in entries] for entries in sample)
        full = [row for row in rows if len(row) >= self._width and any(map(is_value, row))]
        self._holds_values = value_columns(row for row in full if not comment_mark(row))
        self._all_marked = len(full) > 1 and all(map(comment_mark, full))
        self.notes: dict[str, list[int]] = {}  # the rows that each warning is about

    def data(self, number: int, entries: Sequence[Any], is_first: bool) -> Sequence[Any]:
        """The row's entries if it is a row of data or of units. Empty for any other row."""
        if self._sheet.layout.separator is None:
            entries = self._worksheet_cells(number, entries)
        if mark := comment_mark(entries):
            units = entries[1:] if len(entries) > self._width else entries
            if is_first and self._are_units(units):
                return [units[0].removeprefix(mark) or units[0], *units[1:]]
            if self._is_comment(number, entries, mark):
                return ()
        elif self._holds_no_data(entries):
            return ()
        return entries

    def _holds_no_data(self, entries: Sequence[Any]) -> bool:
        """Whether a row is blank, a divider line, or a header repeated where files were joined."""
        filled = [text for entry in entries if (text := text_of(entry))]
        return not filled or is_divider(filled) or filled == self._names

    def _are_units(self, entries: Sequence[Any]) -> bool:
        if len(entries) != self._width:
            return False
        texts = (text_of(entries[at]).lstrip("#/ ").strip("()[]") for at in self._wanted)
        texts_of_values = [
            text
            for at, text in zip(self._wanted, texts, strict=True)
            if self._holds_values.get(at) and text.lower() not in MISSING
        ]
        is_alone = len(entries) == 1
        return (
            any(map(is_text, texts_of_values))
            and not is_alone
            and all(map(is_any_unit, texts_of_values))
        )

    def _is_comment(self, number: int, entries: Sequence[Any], mark: str) -> bool:
        """Whether a row with a comment mark is a comment. The mark may be part of a name, as #1."""
        texts = [text_of(entry) for entry in entries]
        names = [name for text in texts if (name := plain_name(text))]
        if names != self._plain_names and sorted(names) == sorted(self._plain_names) != []:
            raise ValueError(f"{self._path}, row {number}: the columns change their order here")
        rest = texts[0].removeprefix(mark)
        is_whole = len(entries) > max(self._wanted) and any(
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

    def _worksheet_cells(self, number: int, entries: Sequence[Any]) -> list[Any]:
        kept: list[Any] = [*entries, *[None] * self._width][: self._width]
        for at in self._wanted:
            if type(kept[at]) is Uncalculated:
                raise kept[at].error(f"{self._path}, row {number}, column {self._sheet.label(at)}")
        return kept

    def check_width(self, number: int, entries: Sequence[str]) -> None:
        """Refuse a row whose entries may be under the wrong headers."""
        separator, known = self._sheet.layout.separator, len(self._header)
        beyond = [entry for entry in entries[known:] if entry.strip()]
        if beyond and not comment_mark(beyond):
            at = known
            hint = " Between commas, decimals need points." if separator == "," else ""
        elif len(entries) >= self._width:
            return
        elif len(entries) <= max(self._wanted):
            at, hint = len(entries), ""
        elif self._may_be_shifted(entries):
            at, hint = len(entries), " Which one is missing cannot be told; write - in its place."
        else:
            note = (
                "have fewer entries than the header. The last columns are taken to be the "
                "empty ones."
            )
            self.notes.setdefault(note, []).append(number)
            return
        other = "the header has" if self._sheet.has_header else "other rows have"
        raise ValueError(
            f"{self._path}, row {number}, column {self._sheet.label(at)}: the row has "
            f"{len(entries)} entries, but {other} {self._width}.{hint}"
        )

    def _may_be_shifted(self, entries: Sequence[str]) -> bool:
        """Whether a short row may lack another entry than its last."""
        last, separator = len(entries) - 1, self._sheet.layout.separator
        ends_in_text = is_text(text_of(entries[last]))
        if ends_in_text and self._holds_values.get(last):
            return True
        if not ends_in_text and self._holds_values.get(last + 1) is False:
            return False  # only a last column of text is missing, so no value has shifted
        # Between spaces, and between tabs that align columns, an empty entry leaves no trace.
        aligned = separator == " " or (separator == "\t" and "" in self._header[1 : self._width])
        may_be_mark = self._header[0] == "#" and not self._holds_values  # no row is full
        return aligned or may_be_mark or not self._sheet.has_header


def _refuse_summary(path: Path, sheet: Sheet, last_rows: Iterable[Row]) -> None:
    """Refuse a row of totals near the end. A column that says "mean" in every row is fine."""
    numbers, rows = zip(*last_rows, strict=True)
    for index, entries in enumerate(itertools.zip_longest(*rows)):
        labelled = [plain_name(str(entry)) in _SUMMARIES for entry in entries]
        if index < len(sheet.layout.header) and any(labelled) and not labelled[0]:
            at = labelled.index(True)
            raise ValueError(
                f"{path}, row {numbers[at]}, column {sheet.label(index)}: "
                f"{text_of(entries[at])!r} looks like a summary; remove or rename it"
            )
