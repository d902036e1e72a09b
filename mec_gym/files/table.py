"""The one reader for users' tables: named columns with units, as numbers in SI units."""

import difflib
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from .headers import match_header
from .numbers import MISSING, clean, decimal_marks, parse_number, quick_number
from .rows import read_rows
from .sheets import Sheet, open_sheet
from .text import FileContentWarning
from .units import DoubtfulUnitError, is_unit, unit_factor

MAX_ROWS = 20_000_000
# A rate without a unit is bit/s. If all are below this, Mbit/s was probably meant.
_SUSPICIOUS_RATE = 1e4


@dataclass
class Column:
    index: int
    header: str
    unit: str
    dimension: str | None  # None for text
    cells: list[Any] = field(default_factory=list)


class Table:
    """The wanted columns of a file. `wanted` maps each name to its dimension, or None for text."""

    def __init__(
        self,
        path: Path,
        wanted: Mapping[str, str | None],
        required: Sequence[str],
        max_rows: int = MAX_ROWS,
        encoding: str | None = None,
    ) -> None:
        def likeness(cells: list[str]) -> int:
            heads = [cell for cell in cells[:2000] if cell]
            return sum(
                any(match_header(cell, *pair) is not None for cell in heads)
                for pair in wanted.items()
            )

        self.path = path
        self._sheet = sheet = open_sheet(path, likeness, encoding)
        self.columns = self._find_columns(sheet, wanted, required)
        used = {column.index for column in self.columns.values()}
        self.ignored = [clean(cell) for at, cell in enumerate(sheet.header) if at not in used]
        self.ignored = [header for header in self.ignored if header]
        cells = {column.index: column.cells for column in self.columns.values()}
        self.row_numbers = read_rows(path, sheet, cells, max_rows)
        self._take_row_of_units()

    def error(self, position: int, name: str, problem: str) -> ValueError:
        row, column = self.row_numbers[position], self.columns[name].header
        return ValueError(f"{self.path}, row {row}, column {column!r}: {problem}")

    def texts(self, name: str) -> list[str]:
        texts = ["" if cell is None else str(cell).strip() for cell in self.columns[name].cells]
        foreign = next((text for text in texts if not text.isascii()), None)
        if foreign and self._sheet.guessed_encoding:
            message = f"{self.path} is not Unicode and was read as Windows-1252. If {foreign!r}"
            warnings.warn(
                f"{message} looks wrong, pass --encoding.", FileContentWarning, stacklevel=2
            )
        return texts

    def numbers(self, name: str, default_unit: str | None = None) -> np.ndarray:
        """In SI units, with NaN for missing values. None is negative or infinite."""
        column = self.columns[name]
        factor = self._column_factor(column, default_unit)
        quick = partial(quick_number, self._mark)
        values = np.fromiter(map(quick, column.cells), float, len(column.cells))
        factors, parse = np.zeros(len(values)), lru_cache(4096)(self._parse)
        for position in np.flatnonzero(np.isnan(values)).tolist():
            try:
                values[position], factors[position] = parse(
                    column.cells[position], column.dimension
                )
            except ValueError as error:
                raise self.error(position, name, str(error)) from None
        for position in np.flatnonzero((values < 0) | np.isinf(values)).tolist():
            raise self.error(position, name, f"{column.cells[position]!r} is negative or infinite")
        each_has_unit = (factors[values > 0] > 0).all()
        values = values * np.where(factors > 0, factors, factor or 1.0) + 0.0
        unitless = factor is None and not each_has_unit
        if unitless and column.dimension == "rate" and np.nanmax(values) < _SUSPICIOUS_RATE:
            warnings.warn(
                f"{self.path}, column {column.header!r}: rates without a unit are read as bit/s, "
                f"but values up to {np.nanmax(values):g} look like Mbit/s or kbit/s. "
                f"Give the unit, as in '{column.header} (Mbit/s)'.",
                FileContentWarning,
                stacklevel=2,
            )
        return values

    def _parse(self, cell: Any, dimension: str) -> tuple[float, float]:
        """The number, and the factor of its own unit or 0."""
        if not isinstance(cell, str):
            return math.nan if cell is None else float(cell), 0.0
        text = clean(cell)
        if text.lower() in MISSING:
            return math.nan, 0.0
        value, factor = parse_number(text, dimension, self._mark, self._sheet.separator != ";")
        return value, factor or 0.0

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark that the numbers show, if they agree on one."""
        numeric = [column.cells for column in self.columns.values() if column.dimension]

        def with_sign(sign: str) -> list[str]:
            # A few thousand settle it, and a number that disagrees is still read by its own form.
            found = (
                cell for cells in numeric for cell in cells if type(cell) is str and sign in cell
            )
            return list(itertools.islice(found, 5000))

        commas, semicolons = with_sign(","), self._sheet.separator == ";"
        if not commas and not semicolons:
            return "."
        points = with_sign(".")
        marks = decimal_marks(commas + points)
        if not marks and semicolons and not points:
            return ","  # semicolons are there because the comma is taken
        return marks.pop() if len(marks) == 1 else None

    def _column_factor(self, column: Column, default_unit: str | None) -> float | None:
        where = f"{self.path}, row {self._sheet.header_row}, column {column.header!r}"
        dimension = column.dimension or ""
        given = unit_factor(default_unit, dimension) if default_unit else None
        try:
            own = unit_factor(column.unit, dimension) if column.unit else None
        except DoubtfulUnitError as error:
            # In a header that is all capitals, the B of MBPS says nothing, and bits are the custom.
            if not given and not (column.header.isupper() and column.unit.endswith("BPS")):
                raise ValueError(f"{where}: {error}") from None
            own = given or unit_factor(column.unit.lower(), dimension)
            if not given:
                message = f"{where}: {column.unit} is read as bits, not bytes"
                warnings.warn(message, FileContentWarning, stacklevel=3)
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
        if own and given and own != given:
            raise ValueError(f"{where}: the header says {column.unit}, but unit is {default_unit}")
        return own or given

    def _take_row_of_units(self) -> None:
        """Instruments often put the units in a row of their own, below the header."""
        units = {
            name: text
            for name, column in self.columns.items()
            if column.dimension
            and (text := clean(str(column.cells[0])).strip("()[]")).lower() not in MISSING
        }
        columns = {name: self.columns[name] for name in units}
        if len(self.row_numbers) < 2 or all(text[0].isdigit() for text in units.values()):
            return
        if all(is_unit(units[name], column.dimension or "") for name, column in columns.items()):
            for name, column in columns.items():
                if column.unit and column.unit.lower() != units[name].lower():
                    raise self.error(0, name, f"the header gives another unit than {units[name]}")
                column.unit = units[name]
            for cells in (self.row_numbers, *(column.cells for column in self.columns.values())):
                del cells[0]

    def _find_columns(
        self, sheet: Sheet, wanted: Mapping[str, str | None], required: Sequence[str]
    ) -> dict[str, Column]:
        where, columns = f"{self.path}, row {sheet.header_row}", {}
        for name, dimension in wanted.items():
            found = [
                Column(index, clean(cell), unit, dimension)
                for index, cell in enumerate(sheet.header)
                if (unit := match_header(cell, name, dimension)) is not None
            ]
            if len(found) > 1:
                places = " and ".join(f"{each.index + 1} ({each.header!r})" for each in found)
                raise ValueError(f"{where}: columns {places} both give {name}")
            if found:
                columns[name] = found[0]
        if missing := [name for name in required if name not in columns]:
            taken = [column.header for column in columns.values()]
            headers = [clean(cell)[:40] for cell in sheet.header[:40] if cell.strip()]
            near = difflib.get_close_matches(missing[0], set(headers) - set(taken), n=1)
            hint = f" Is {near[0]!r} meant to be {missing[0]}?" if near else ""
            raise ValueError(
                f"{where}: no column for {', '.join(missing)}.{hint} The header has {headers}."
            )
        return columns
