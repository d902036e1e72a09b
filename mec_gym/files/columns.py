"""Find the wanted columns in a sheet's header, by name or by position."""

import difflib
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .cells import text_of
from .headers import match_header, unit_in
from .sheets import Sheet

Key = str | int  # a column's name, or its position from 1


class NoHeaderError(ValueError):
    """Columns were named, but the file starts with values."""

    def __init__(self, message: str, width: int = 1) -> None:
        super().__init__(message)
        self.width = width

    def suggesting(self, keys: Mapping[str, Key]) -> ValueError:
        """The same error, with an example of giving each setting of `keys` a position."""
        last = range(max(self.width - len(keys), 0) + 1, self.width + 1)
        example = ", ".join(
            f"{setting} = {key if str(key).isdecimal() and 0 < int(key) <= self.width else at}"
            for (setting, key), at in zip(keys.items(), last, strict=False)
        )
        return ValueError(f"{self} Give columns by position, from 1, as in {example}.")


@dataclass
class Column:
    """One wanted column, and its cells once they are read."""

    index: int
    header: str
    unit: str
    dimension: str | None  # None for text
    cells: list[Any] = field(default_factory=list)


def column_key(setting: str, value: Any) -> Key:
    """`value`, if it is a name or a position. The error names `setting`."""
    if isinstance(value, str) and value.strip():
        return value
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 1:
        return int(value)
    raise ValueError(
        f"{setting} must be a column's name in quotes, or its position counted from 1, "
        f"got {value!r}"
    )


def count_named(wanted: Mapping[Key, str | None], cells: list[str]) -> int:
    """How many of the columns that are wanted by name these cells head."""
    heads = [cell for cell in cells[:2000] if cell]
    return sum(
        any(match_header(cell, name, dimension) is not None for cell in heads)
        for name, dimension in wanted.items()
        if isinstance(name, str)
    )


def find_columns(
    path: Path, sheet: Sheet, wanted: Mapping[Key, str | None], required: Sequence[Key]
) -> dict[Key, Column]:
    """Those of `wanted`, which gives each key's dimension, that the sheet has."""
    header, columns = sheet.layout.header, dict[Key, Column]()
    where = f"{path}, row {sheet.layout.skipped + (not sheet.has_header)}"
    for key, dimension in wanted.items():
        if isinstance(key, int):
            if key > sheet.width:
                raise ValueError(f"{where}: there is no column {key}, only {sheet.width}")
            name = text_of(header[key - 1])
            columns[key] = Column(key - 1, name, unit_in(name, dimension), dimension)
            continue
        found = [
            Column(index, text_of(cell), unit, dimension)
            for index, cell in enumerate(header)
            if (unit := match_header(cell, key, dimension)) is not None
        ]
        if len(found) > 1:
            places = " and ".join(f"{each.index + 1} ({each.header!r})" for each in found)
            raise ValueError(f"{where}: columns {places} both give {key}")
        if found:
            columns[key] = found[0]
    missing = [str(key) for key in required if key not in columns]
    if not sheet.has_header and (missing or not columns):
        named = f"no column for {', '.join(missing)}, since " * bool(missing)
        message = f"{where}: {named}the file has no header. A row of numbers is none."
        raise NoHeaderError(message, sheet.width)
    if not missing:
        return columns
    names = [text_of(cell)[:40] for cell in header[:40] if cell.strip()]
    free = set(names) - {column.header for column in columns.values()}
    near = difflib.get_close_matches(missing[0], free, n=1)
    hint = f" Is {near[0]!r} meant to be {missing[0]}?" if near else ""
    if missing[0].isdecimal():
        hint = f" For the column at position {missing[0]}, leave out the quotes."
    raise ValueError(f"{where}: no column for {', '.join(missing)}.{hint} The header has {names}.")
