"""Walk a sheet's rows: skip those without data, and catch shifted cells and totals."""

import warnings
from collections import deque
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from .headers import plain_name
from .numbers import clean
from .sheets import Sheet
from .text import FileContentWarning

_SUMMARIES = ("total", "totals", "grandtotal", "sum", "mean", "average", "avg", "median")


def read_rows(
    path: Path, sheet: Sheet, columns: Mapping[int, list[Any]], max_rows: int
) -> list[int]:
    """Append the cells of each wanted column to its list, and return the rows' numbers."""
    targets = [(index, cells.append) for index, cells in columns.items()]
    width = max(at for at, cell in enumerate(sheet.header, 1) if cell.strip())
    first, first_header = targets[0][0], sheet.header[targets[0][0]].strip()
    numbers: list[int] = []
    short: list[int] = []
    last_rows: deque[Sequence[Any]] = deque(maxlen=6)
    for number, cells in sheet.rows:
        # Most rows pass this one test.
        usual = sheet.separator and len(cells) == width and cells[0][:1] != "#"
        if not usual or cells[first].strip() in ("", first_header):
            if _holds_no_data(cells, sheet.header):
                continue
            if sheet.separator is None:
                cells = _worksheet_cells(cells, width)
            _check_width(f"{path}, row {number}", sheet, cells, width, max(columns))
            short += [number] * (len(cells) < width)
        for index, append in targets:
            append(cells[index])
        numbers.append(number)
        last_rows.append(cells)
        if len(numbers) > max_rows:
            raise ValueError(f"{path} has more than the limit of {max_rows:,} rows")
    if not numbers:
        raise ValueError(f"{path} has no rows below its header in row {sheet.header_row}")
    _refuse_summary(path, sheet.header, last_rows, numbers[-len(last_rows) :])
    if short:
        warnings.warn(
            f"{path}: {len(short):,} row(s), first row {short[0]}, have fewer cells than the "
            "header. The last columns are taken to be the empty ones.",
            FileContentWarning,
            stacklevel=2,
        )
    return numbers


def _holds_no_data(cells: Sequence[Any], header: list[str]) -> bool:
    """A blank row, a comment of one cell, or the header again where two files were joined."""
    filled = [text for cell in cells if cell is not None and (text := clean(str(cell)))]
    if len(filled) == 1 and filled[0].startswith("# "):
        return True
    return not filled or filled == [text for cell in header if (text := clean(cell))]


def _refuse_summary(
    path: Path, header: list[str], last_rows: Sequence[Sequence[Any]], numbers: list[int]
) -> None:
    """A row of totals would pass for data. A column that says "mean" all the way down is fine."""
    for name, cells in zip(header, zip_longest(*last_rows), strict=False):
        labelled = [plain_name(str(cell)) in _SUMMARIES for cell in cells]
        if any(labelled) and not labelled[0]:
            at = labelled.index(True)
            raise ValueError(
                f"{path}, row {numbers[at]}, column {clean(name)!r}: {clean(cells[at])!r} looks "
                "like a summary; remove or rename it"
            )


def _worksheet_cells(cells: Sequence[Any], width: int) -> list[Any]:
    """Dates and booleans become text, so that neither passes for a number."""
    kept = [cell if cell is None or type(cell) in (int, float) else str(cell) for cell in cells]
    return (kept + [None] * width)[:width]


def _check_width(where: str, sheet: Sheet, cells: Sequence[Any], width: int, last: int) -> None:
    surplus = any(cell.strip() for cell in cells[len(sheet.header) :])
    if surplus or len(cells) <= last:
        column = len(sheet.header) + 1 if surplus else repr(clean(sheet.header[len(cells)]))
        hint = " Between commas, decimals need points." * (surplus and sheet.separator == ",")
        raise ValueError(
            f"{where}, column {column}: the row has {len(cells)} cells, but the header has "
            f"{width}.{hint}"
        )
