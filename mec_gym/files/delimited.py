"""Split text into rows and entries: row by row with `csv`, or in large chunks with pandas."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .entries import COMMENT_STARTS, comment_mark
from .text import MIB

_CHUNK = 4 * MIB  # characters
_WORTH_PANDAS = 2 * MIB  # shorter text is read in less time than importing pandas takes
_TAIL = 20_000  # the last characters are read row by row, as they may contain a row of totals
_COMMENT_LINE = re.compile(rf'\n[ "]*[{"".join(COMMENT_STARTS)}]')
_BLANKS = ["", "NaN", "nan", "NA"]  # other missing values stay text, which only takes longer


class DelimitedText:
    """An iterator of the rows below the first `skipped` lines, as (row number, entries)."""

    def __init__(self, path: Path, text: str, separator: str, skipped: int) -> None:
        self._path, self._text, self._separator = path, text, separator
        self._at, self._lines_read = 0, 0
        lines = self._lines()
        for _ in zip(range(skipped), lines, strict=False):
            pass
        self._reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)

    def __iter__(self) -> "DelimitedText":
        return self

    def __next__(self) -> tuple[int, list[str]]:
        first = self._lines_read + 1
        try:
            entries = next(self._reader)
        except csv.Error as error:
            raise ValueError(f"{self._path}, row {first}: {error}") from None
        if self._lines_read > first:
            self._check_quotes(entries, first)
        return self._lines_read, entries

    def _lines(self) -> Iterator[str]:
        while (start := self._at) < len(self._text):
            self._at = self._text.find("\n", start) + 1 or len(self._text)
            self._lines_read += 1
            yield self._text[start : self._at]
        self._text = ""  # it may be large

    def _check_quotes(self, entries: list[str], row: int) -> None:
        """Refuse an entry that spans whole rows, since that comes from an unclosed quote."""
        for column, entry in enumerate(entries, 1):
            whole_row = 0 if comment_mark(entries) else max(len(entries) - 1, 1)
            if any(line.count(self._separator) >= whole_row for line in entry.split("\n")[1:]):
                raise ValueError(
                    f"{self._path}, row {row}, column {column}: an open quote is not closed, so "
                    "the next rows would become part of this entry. Close the quote or remove it."
                )

    @property
    def is_long(self) -> bool:
        """Whether the text is long enough for reading in chunks to be faster."""
        return len(self._text) >= _WORTH_PANDAS

    def chunk(self, as_text: Collection[int], decimal: str) -> list[np.ndarray] | None:
        """Parse the next chunk of rows into columns. Call `skip_chunk` to move past it.

        The result is None unless the rows are equally long, each is one line, and none is a
        comment. A column of plain numbers is parsed as numbers, unless its index is in `as_text`.
        """
        if (end := self._chunk_end()) <= self._at:
            return None
        data = self._text[self._at : end].encode()
        has_mark = any(mark.encode() in data for mark in COMMENT_STARTS)
        if has_mark and _COMMENT_LINE.search(self._text, self._at - 1, end):
            return None
        columns = _columns(data, self._separator, as_text, decimal)
        has_quotes = b'"' in data
        if not columns or (has_quotes and len(columns[0]) != _count(data, "\n")):
            return None
        # pandas pads short rows. Only the number of separators, or the last column, reveals them.
        if has_quotes or self._separator == " ":
            is_full = not ((columns[-1] != columns[-1]) | (columns[-1] == "")).any()
        else:
            is_full = _count(data, self._separator) == len(columns[0]) * (len(columns) - 1)
        return columns if is_full else None

    def skip_chunk(self, rows: int) -> np.ndarray:
        """Move past the current chunk, which has `rows` rows, and return their row numbers."""
        self._at, self._lines_read = self._chunk_end(), self._lines_read + rows
        return np.arange(self._lines_read - rows + 1, self._lines_read + 1, dtype=np.int32)

    def _chunk_end(self) -> int:
        most = min(self._at + _CHUNK, len(self._text) - _TAIL)
        return self._text.rfind("\n", self._at, most) + 1


def _count(data: bytes, letter: str) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(letter)))


def _columns(
    data: bytes, separator: str, as_text: Collection[int], decimal: str
) -> list[np.ndarray]:
    import pandas as pd

    # Before pandas 3.1, the default float parser may get the last bit wrong.
    is_exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    options: dict[str, Any] = {} if is_exact else {"float_precision": "round_trip"}
    width = _count(data[: data.index(b"\n")], separator) + 1
    try:
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=separator,
            decimal=decimal,
            header=None,
            dtype=dict.fromkeys(as_text, object),
            na_values={index: _BLANKS for index in range(width) if index not in as_text},
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=b" " in data,  # it takes time
            low_memory=False,
            engine="c",
            **options,
        )
    except ValueError:  # a longer row or an open quote, which the row-by-row reader then reports
        return []
    return [column.to_numpy() for _, column in frame.items()]
