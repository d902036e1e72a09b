"""The one reader for users' tables: columns with units, as numbers in SI units."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from .columns import Column, Key, count_named, find_columns
from .numbers import MISSING, clean, decimal_marks, parse_number, quick_number
from .plausible import assumed_unit, warn_if_implausible, warn_if_rates_too_low
from .rows import RowReader
from .sheets import Parser, Sheet, open_sheet
from .text import warn
from .units import (
    SIGNED,
    DoubtfulUnitError,
    is_unit,
    same_unit,
    unit_factor,
)
from .workbook import Formatted

MAX_ROWS = 20_000_000
_MOST_OTHERS = 100


class Table:
    """The wanted columns of a CSV or .xlsx file.

    Args:
        path: The file.
        wanted: Each column's name or position from 1, with its dimension, or None for text.
        required: The keys of `wanted` that the file must have.
        max_rows: A longer table is refused.
        encoding: The code page, if the file is not Unicode.
        blank_short_rows: Whether a row that ends before a wanted column counts as missing values.
        parser: Reads files in other formats.
        keep_others: Whether to read the other columns too, of the first 100.
        sheet: The file, if the caller has opened it already and has read none of its rows.

    Attributes:
        columns: The wanted columns that were found, by their keys in `wanted`, and any other
            columns by their position.
        others: The keys of the columns that were read only because of `keep_others`.
        format: The name of the format that `parser` has read, or "".
        crs: The coordinate system that such a file names, unless that is in degrees.
    """

    def __init__(
        self,
        path: Path,
        wanted: Mapping[Any, str | None],
        required: Sequence[Key],
        max_rows: int = MAX_ROWS,
        encoding: str | None = None,
        blank_short_rows: bool = False,
        parser: Parser | None = None,
        keep_others: bool = False,
        sheet: Sheet | None = None,
    ) -> None:
        self.path = path
        if sheet is None:
            sheet = open_sheet(path, partial(count_named, wanted), encoding, parser)
        self._sheet = sheet
        self.width, self.has_header, self.format = sheet.width, sheet.has_header, sheet.format
        self.crs = sheet.crs
        self.columns = find_columns(path, sheet, wanted, required)
        self.assumed_units: dict[Key, str] = {}  # of the columns read so far that gave none
        if sheet.layout.doubt and not sheet.layout.likeness:
            warn(f"{path}: {sheet.layout.doubt}.")
        numeric = {column.index: bool(column.dimension) for column in self.columns.values()}
        unused = {
            at: clean(entry) for at, entry in enumerate(sheet.layout.header) if at not in numeric
        }
        self.ignored = [header for header in unused.values() if header]
        others = [at for at in unused if keep_others and at < min(sheet.width, _MOST_OTHERS)]
        self.others: list[Key] = [at + 1 for at in others]
        self.columns |= {at + 1: Column(at, unused[at], "", None) for at in others}
        rows = RowReader(path, sheet, numeric or {0: False}, others, max_rows, blank_short_rows)
        self.row_numbers = rows.numbers
        for column in self.columns.values():  # a name and a position may mean the same one
            column.blocks = rows.blocks[column.index]
        if self._take_row_of_units():
            self.row_numbers = self.row_numbers[1:]
            for blocks in rows.blocks.values():
                blocks[0] = blocks[0][1:]

    def where(self, key: Key, row: int | None = None) -> str:
        """The start of a message, which names the file, the row if given, and the column."""
        column = self._sheet.label(self.columns[key].index)
        return f"{self.path}, {f'row {row}, ' if row else ''}column {column}"

    def setting_for(self, key: Key) -> str:
        """How a scenario file names the column: by its header in quotes, or by its position."""
        column = self.columns[key]
        return f'"{column.header}"' if column.header else str(column.index + 1)

    def error(self, position: int, key: Key, problem: str) -> ValueError:
        """The error for the entry at `position`, from 0, among the column's values."""
        return ValueError(f"{self.where(key, self.row_numbers[position])}: {problem}")

    def texts(self, key: Key) -> list[str]:
        """A column as text, with "" for empty entries."""
        texts = ["" if entry is None else str(entry).strip() for entry in self.columns[key]]
        foreign = next((text for text in texts if not text.isascii()), None)
        if foreign and self._sheet.guessed_encoding:
            message = f"{self.path} is not Unicode and was read as Windows-1252. If {foreign!r}"
            warn(f"{message} looks wrong, pass --encoding.")
        return texts

    def numbers(self, key: Key, default_unit: str | None = None, example: str = "") -> np.ndarray:
        """A column in SI units, with NaN for missing values. Only coordinates may be negative.

        `default_unit` applies where the file gives no unit. Without either, implausible values get
        a warning, in which `example` shows how to give a unit, with {} in place of the unit.
        """
        column = self.columns[key]
        dimension, factor = column.dimension or "", self._column_factor(key, default_unit)
        quick, parse = partial(quick_number, self._mark), lru_cache(4096)(self._parse)
        values, has_unit = np.empty(len(self.row_numbers)), np.zeros(len(self.row_numbers), bool)
        start = 0
        for block in column.blocks:
            part = values[start : start + len(block)]
            part[:] = np.fromiter(map(quick, block), float) if block.dtype == object else block
            for at in np.flatnonzero(np.isnan(part)).tolist():
                try:
                    value, own_factor = parse(block[at], dimension, factor)
                except ValueError as error:
                    raise self.error(start + at, key, str(error)) from None
                part[at], has_unit[start + at] = value * (own_factor or 1.0), own_factor > 0
            start += len(block)
        with np.errstate(over="ignore"):
            np.multiply(values, factor or 1.0, values, where=~has_unit)
        values += 0.0  # no -0.0
        wrong = np.isinf(values) if dimension in SIGNED else (values < 0) | np.isinf(values)
        for at in np.flatnonzero(wrong).tolist():
            problem = "infinite" if dimension in SIGNED else "negative or infinite"
            raise self.error(at, key, f"{column.text(at)!r} is {problem}")
        unit = None if factor else assumed_unit(dimension)
        if unit and ((bare := values[~has_unit]) > 0).any():
            self.assumed_units[key] = unit
            example = example or f"'{column.header} ({{}})'"
            warn_if_implausible(str(key), bare, self.where(key), example, dimension)
        elif dimension == "rate":
            warn_if_rates_too_low(str(key), values, factor or 1.0, self.where(key))
        return values

    def _parse(
        self, entry: Any, dimension: str, column_factor: float | None
    ) -> tuple[float, float]:
        """The number, and the factor of its own unit or 0."""
        if isinstance(entry, Formatted):
            return entry.stored, _shown_factor(entry, dimension, column_factor)
        if not isinstance(entry, str):
            return math.nan if entry is None else float(entry), 0.0
        text = clean(entry)
        if text.lower() in MISSING:
            return math.nan, 0.0
        dot_is_decimal = self._sheet.layout.separator != ";"
        value, factor = parse_number(text, dimension, self._mark, dot_is_decimal)
        return value, factor or 0.0

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark that the numbers show, if they agree on one."""
        numeric = [each for each in self.columns.values() if each.dimension]
        numeric = [each for each in numeric if ":" not in each.text(0)]  # not clocks
        written = [block for each in numeric for block in each.blocks if block.dtype == object]

        def with_sign(sign: str) -> list[str]:
            # A few thousand are enough. A number with the other mark is still read by its own form.
            found = (
                entry
                for entries in written
                for entry in entries
                if type(entry) is str and sign in entry
            )
            return list(itertools.islice(found, 5000))

        commas, semicolons = with_sign(","), self._sheet.layout.separator == ";"
        if not commas and not semicolons:
            return "."
        points = with_sign(".")
        marks = decimal_marks(commas + points)
        if not marks and semicolons and not points:
            return ","  # files use semicolons when the comma is the decimal mark
        return marks.pop() if len(marks) == 1 else None

    def _column_factor(self, key: Key, default_unit: str | None) -> float | None:
        column, where = self.columns[key], self.where(key, self._sheet.layout.skipped)
        dimension = column.dimension or ""
        given = unit_factor(default_unit, dimension) if default_unit else None
        try:
            own = unit_factor(column.unit, dimension) if column.unit else None
        except DoubtfulUnitError as error:
            # In an all-capitals header, the B of MBPS need not mean bytes, and bits are usual.
            if not given and not (column.header.isupper() and column.unit.endswith("BPS")):
                raise ValueError(f"{where}: {error}") from None
            own = given or unit_factor(column.unit.lower(), dimension)
            if not given:
                warn(f"{where}: {column.unit} is read as bits, not bytes")
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
        if own and given and own != given:
            raise ValueError(f"{where}: the header says {column.unit}, but unit is {default_unit}")
        return own or given

    def _take_row_of_units(self) -> bool:
        """Use the first row as units if it is a row of units, and return whether it is."""
        units: dict[Key, tuple[Column, str]] = {
            key: (column, text)
            for key, column in self.columns.items()
            if column.dimension and (text := column.text(0).strip("()[]")).lower() not in MISSING
        }
        if len(self.row_numbers) < 2:
            return False
        if not units:  # dashes for "no unit", unless they may be missing values
            wanted = (column for key, column in self.columns.items() if key not in self.others)
            names = [column.text(0) for column in wanted if not column.dimension]
            return bool(names) and all(name in ("", "-") for name in names)
        if all(text[:1].isdigit() for _, text in units.values()):
            return False
        if not all(is_unit(text, column.dimension or "") for column, text in units.values()):
            return False
        for key, (column, text) in units.items():
            if column.unit and not same_unit(column.unit, text, column.dimension or ""):
                raise self.error(0, key, f"the header gives another unit than {text}")
            column.unit = text
        return True


def _shown_factor(entry: Formatted, dimension: str, column_factor: float | None) -> float:
    """The factor from a stored number to the quantity shown, or 0 to use the column's factor."""
    if "%" in entry.label or (not entry.is_abbreviated and is_unit(entry.label, dimension)):
        return unit_factor(entry.label, dimension) / entry.scale
    # With no unit anywhere, a scale only stands for a prefix that the sheet leaves out.
    if entry.scale == 1 or column_factor is None:
        return 0.0
    if entry.is_abbreviated and column_factor != entry.scale:
        return 0.0
    if column_factor <= 1:
        raise ValueError(
            f"the entry is stored as {entry.stored:g} but its number format shows {entry}; "
            "give it the format General, or put its unit in the format"
        )
    return column_factor / entry.scale
