"""Find the wanted columns in a sheet's header, by name in any spelling or by position."""

import difflib
import itertools
import math
import numbers
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .entries import plain_name, text_of
from .numbers import clean
from .sheets import Sheet
from .units import is_unit

Key = str | int  # a column's name, or its position from 1
_BRACKETS = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]\W*")
_WORD = re.compile(r"%|[^\s_,.:%-]+")
# These words end the names output_ratio and task_bits. There they do not state a unit.
_PARTS_OF_NAMES = ("ratio", "bits")
_FROM_PANDAS = 25_000  # entries. From this block length on, importing pandas pays off


class NoHeaderError(ValueError):
    """Columns were named, but the file starts with values."""

    def __init__(self, message: str, width: int = 1) -> None:
        super().__init__(message)
        self.width = width

    def suggesting(self, keys: Mapping[str, Key]) -> ValueError:
        """A copy of this error, with an example that gives each setting of `keys` a position."""
        last = range(max(self.width - len(keys), 0) + 1, self.width + 1)
        example = ", ".join(
            f"{setting} = {key if str(key).isdecimal() and 0 < int(key) <= self.width else at}"
            for (setting, key), at in zip(keys.items(), last, strict=False)
        )
        return ValueError(f"{self} Give columns by position, from 1, as in {example}.")


@dataclass
class Column:
    """One column, and its entries once they are read."""

    index: int
    header: str
    unit: str
    dimension: str | None  # None for text
    blocks: list[np.ndarray] = field(default_factory=list)  # as `RowReader` gives them

    def __iter__(self) -> Iterator[Any]:
        return itertools.chain.from_iterable(block.tolist() for block in self.blocks)

    def text(self, position: int) -> str:
        """The entry at `position`, from 0, as clean text."""
        return text_of(next(itertools.islice(self, position, None)))


def distinct(blocks: Iterable[np.ndarray], most: float = math.inf) -> tuple[list[Any], np.ndarray]:
    """The distinct entries in order of appearance, and each entry's index among them.

    If there are more than `most` distinct entries, both results are empty.
    """
    indices: dict[Any, int] = defaultdict(itertools.count().__next__)
    parts = []
    for block in blocks:
        entries, inverse = _fewer(block)
        codes = np.fromiter(map(indices.__getitem__, entries.tolist()), np.int32, len(entries))
        parts.append(codes[inverse])
        if len(indices) > most:
            return [], parts[0][:0]
    return list(indices), np.concatenate(parts)


def _fewer(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge equal entries where that is fast. Returns those left, and each entry's index."""
    if block.dtype.kind == "S":  # timestamps cut to the hour, so neighbours are often equal
        is_new = np.concatenate([[True], block[1:] != block[:-1]])[: len(block)]
        return block[is_new], is_new.cumsum() - 1
    if block.dtype == object and len(block) < _FROM_PANDAS:
        return block, np.arange(len(block))
    from pandas import factorize

    inverse, entries = factorize(block, use_na_sentinel=False)
    return entries, inverse


def column_key(setting: str, value: Any) -> Key:
    """Check that `value` is a column's name or position, and return it. Errors name `setting`."""
    if isinstance(value, str) and value.strip():
        return value
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 1:
        return int(value)
    raise ValueError(
        f"{setting} must be a column's name in quotes, or its position counted from 1, "
        f"got {value!r}"
    )


def count_named(wanted: Mapping[Key, str | None], entries: list[str]) -> int:
    """How many of the columns that are wanted by name have their header among `entries`."""
    heads = [entry for entry in entries[:2000] if entry]
    letters = plain_name(" ".join(entry[:200] for entry in heads))  # to rule most names out at once
    return sum(
        any(match_header(entry, name, dimension) is not None for entry in heads)
        for name, dimension in wanted.items()
        if isinstance(name, str) and plain_name(name) in letters
    )


def find_columns(
    path: Path, sheet: Sheet, wanted: Mapping[Key, str | None], required: Sequence[Key]
) -> dict[Key, Column]:
    """Find the columns of `wanted` in the sheet's header. `wanted` maps keys to dimensions."""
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
            Column(index, text_of(entry), unit, dimension)
            for index, entry in enumerate(header)
            if (unit := match_header(entry, key, dimension)) is not None
        ]
        if len(found) > 1:
            places = " and ".join(f"{each.index + 1} ({each.header!r})" for each in found)
            raise ValueError(f"{where}: columns {places} both give {key}")
        if found:
            columns[key] = found[0]
    missing = [str(key) for key in required if key not in columns]
    if not sheet.has_header and (missing or not columns):
        named = f"no column for {', '.join(missing)}, since " if missing else ""
        message = f"{where}: {named}the file has no header. A row of numbers is not a header."
        raise NoHeaderError(message, sheet.width)
    if not missing:
        return columns
    names = [text_of(entry)[:40] for entry in header[:40] if entry.strip()]
    free = set(names) - {column.header for column in columns.values()}
    near = difflib.get_close_matches(missing[0], free, n=1)
    hint = f" Is {near[0]!r} meant to be {missing[0]}?" if near else ""
    if missing[0].isdecimal():
        hint = f" For the column at position {missing[0]}, leave out the quotes."
    raise ValueError(f"{where}: no column for {', '.join(missing)}.{hint} The header has {names}.")


def match_header(entry: str, name: str, dimension: str | None) -> str | None:
    """If `entry` is a header for the column `name`, return its unit or "". Otherwise None."""
    text, wanted = clean(entry[:200]), plain_name(name)
    if not wanted or not plain_name(text).startswith(wanted):
        return "" if text == name.strip() and text else None
    bracketed = _BRACKETS.fullmatch(text)
    if bracketed and wanted in (plain_name(bracketed[1]), plain_name(text)):
        return bracketed[2].strip() if dimension else ""
    # A unit may also end the name, as in uplink_mbps, whether `name` includes it or not.
    for word in _WORD.finditer(text) if dimension else ():
        if word.start() and wanted in (plain_name(text[: word.start()]), plain_name(text)):
            unit = text[word.start() :].removeprefix("in ").lstrip("/ ")
            if unit.lower() in _PARTS_OF_NAMES and wanted == plain_name(text):
                return ""
            if is_unit(unit, dimension or ""):
                return unit
    return "" if plain_name(text) == wanted else None


def unit_in(header: str, dimension: str | None) -> str:
    """The unit in a header of any name, or ""."""
    if not dimension:
        return ""
    bracketed = _BRACKETS.fullmatch(header[:200])
    endings = [header[word.start() :] for word in _WORD.finditer(header[:200])]
    units = [bracketed[2].strip()] if bracketed else endings
    return next((unit for unit in units if is_unit(unit, dimension) and not unit.isdigit()), "")
