"""The columns of a table that give positions: latitude and longitude, x and y, or a point."""

import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..model.checks import unknown
from .columns import Key, NoHeaderError, column_key, match_header
from .entries import text_of
from .numbers import MISSING
from .sheets import Parser
from .table import Table
from .text import warn

_USUAL_NAMES = {
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "lng", "long"),
    "x": ("x", "vehicle_x", "pos_x", "easting"),
    "y": ("y", "vehicle_y", "pos_y", "northing"),
}
_DEGREES, _METRES, _IN_ONE_ENTRY = ("latitude", "longitude"), ("x", "y"), ("point",)
_POINT_ORDERS = ("lon lat", "lat lon", "x y")
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
# A dash between two numbers separates them, as in 31.2-121.5. After a space it is a minus sign,
# and so it may be after a number with a plus sign, as in ISO 6709's +40.7-074.0.
_BETWEEN = r"(?:[\s,;]+|\s*/\s*|-|\s+-\s+)"
# WKT, with or without a height and PostGIS's prefix, or a pair in any brackets.
_POINT = re.compile(
    rf"\s*(?:srid=\d+;\s*)?(?:point\s*(?:zm?\s*|m\s*)?)?(?:[(\[]\s*)?(?!\+[\d.]+-)"
    rf"({_NUMBER}){_BETWEEN}({_NUMBER})(?:[\s,;]+{_NUMBER}){{0,2}}\s*[)\]]?",
    re.IGNORECASE,
)
_DECIMAL_COMMAS = re.compile(r"\d,\d+[\s;/-]+[-+]?\d+,\d")
_MOST_IMPOSSIBLE = 0.01  # the share of rows (at least one) that may be dropped for invalid degrees

Usual = Mapping[str, tuple[str | None, tuple[str, ...]]]


class PositionTable:
    """A table with a position in each row.

    Args:
        path: The file.
        given: The user's column for each setting, or None: latitude, longitude, x, y, point and
            others.
        others: For each other setting, its dimension and the names to try if it is not given.
        point_order: "lon lat", "lat lon" or "x y", for the column `point`.
        parser: Reads the formats that are not tables, such as GPX.

    Attributes:
        table: The `Table`, with all its columns.
        keys: The table's column for each setting that has one.
        degrees: Whether positions are (latitude, longitude), and not (x, y) in metres.
        positions: Shape (rows, 2), with NaN where a row has none.
    """

    def __init__(
        self,
        path: Path,
        given: Mapping[str, Any],
        others: Usual,
        point_order: str | None,
        parser: Parser,
    ) -> None:
        named = {name: column_key(name, key) for name, key in given.items() if key is not None}
        ways = [way for way in (_DEGREES, _METRES, _IN_ONE_ENTRY) if named.keys() & way]
        if len(ways) > 1:
            raise ValueError(
                f"give {', or '.join(map(' and '.join, ways[:2]))}, but not both kinds"
            )
        if point_order is not None and "point" not in named:
            raise ValueError('point_order needs the column of the points, as in point = "..."')
        ways = ways or [_DEGREES, _METRES]
        dimensions = {_DEGREES: "angle", _METRES: "length", _IN_ONE_ENTRY: None}
        usual = {
            name: (dimensions[way], _USUAL_NAMES.get(name, ())) for way in ways for name in way
        }
        self._open(path, named, {**others, **usual}, parser)
        way = next((way for way in ways if self.keys.keys() >= set(way)), None)
        if self.table.crs and not named:
            raise ValueError(
                f"{path} has the crs {self.table.crs!r}, which is not known to be latitude and "
                'longitude. If it is in metres, set x = "x" and y = "y". If it is in degrees, set '
                'longitude = "x" and latitude = "y". Or convert the file to WGS 84.'
            )
        if way is None:
            raise self._no_positions(ways)
        used = dict.fromkeys((*way, *named))
        if len({self.table.columns[self.keys[name]].index for name in used}) < len(used):
            raise ValueError(f"{path}: two of {', '.join(used)} name the same column")
        if way == _IN_ONE_ENTRY:
            self._read_points(point_order)
        else:
            self.degrees = way == _DEGREES
            self._check_headers(way)
            self.positions = np.stack([self.table.numbers(self.keys[name]) for name in way], 1)
        self._is_impossible = np.zeros(len(self.positions), bool)
        if self.degrees:
            self._check_degrees()

    @property
    def hint_for_degrees(self) -> str:
        """Advice on which keys to set if the positions read as metres are really in degrees."""
        if self.degrees:
            return ""
        if "point" in self.keys:
            return 'set point_order = "lon lat" or "lat lon"'
        x, y = (self.table.setting_for(self.keys[name]) for name in _METRES)
        return f"set longitude = {x} and latitude = {y}"

    @property
    def has_position(self) -> np.ndarray:
        """For each row, whether it has both coordinates."""
        return ~(np.isnan(self.positions[:, 0]) | np.isnan(self.positions[:, 1]))

    def usable(self, is_whole: np.ndarray, what: str) -> np.ndarray:
        """The indices of the complete rows. A warning says that the other rows lack `what`."""
        table, lacking = self.table, ~is_whole & ~self._is_impossible  # those have had a warning
        if not is_whole.any():
            raise ValueError(f"{table.path}: every row lacks a {what}")
        if lacking.any():
            row = "feature" if table.format == "GeoJSON" else "row"
            warn(
                f"{table.path}: {lacking.sum():,} {row}(s), first {row} "
                f"{table.row_numbers[lacking.argmax()]}, lack a {what} and are left out."
            )
        return np.flatnonzero(is_whole)

    def all_usable(self) -> np.ndarray:
        """The positions of the rows that have one."""
        return self.positions[self.usable(self.has_position, "position")]

    def _open(self, path: Path, named: dict[str, Key], settings: Usual, parser: Parser) -> None:
        tried = {
            name: [named[name]]
            if name in named
            else [key for key in usual if key not in named.values()]
            for name, (_, usual) in settings.items()
        }
        wanted = {key: settings[name][0] for name, keys in tried.items() for key in keys}
        required = list(named.values())
        try:
            self.table = Table(
                path, wanted, required, blank_short_rows=True, parser=parser, keep_others=True
            )
        except NoHeaderError as error:
            example = [name for name in settings if name in ("time", *_METRES, *named)]
            raise error.suggesting(dict.fromkeys(example, "")) from None
        self.keys = {
            name: key
            for name, keys in tried.items()
            for key in reversed(keys)
            if key in self.table.columns
        }

    def _no_positions(self, ways: Sequence[tuple[str, ...]]) -> ValueError:
        table = self.table
        headers = [column.header for column in table.columns.values() if column.header]
        example = f'{ways[0][0]} = "..."'
        for key in table.others:
            if _POINT.fullmatch(text := table.columns[key].text(0)[:200]) and "." in text:
                example = f"point = {table.setting_for(key)},"
        listed = f" The header has {headers[:40]}." if table.has_header else ""
        return ValueError(
            f"{table.path}: no columns for {', or for '.join(map(' and '.join, ways))}. "
            f"Name them, as in {example} or by position from 1.{listed}"
        )

    def _read_points(self, point_order: str | None) -> None:
        given = "lon lat" if point_order is None else str(point_order).lower().replace("lng", "lon")
        if (order := " ".join(re.findall("lat|lon|[xy]", given))) not in _POINT_ORDERS:
            raise unknown("point_order", point_order, _POINT_ORDERS)
        column = self.table.columns[self.keys["point"]]
        entries = enumerate(column)
        pairs = itertools.chain.from_iterable(itertools.starmap(self._point, entries))
        points = np.fromiter(map(float, pairs), float).reshape(-1, 2)
        if point_order is None:
            self._warn_of_order(~np.isnan(points[:, 0]))
        self.degrees = order != "x y"
        self.positions = points[:, ::-1] if order == "lon lat" else points

    def _warn_of_order(self, is_given: np.ndarray) -> None:
        """Warn that longitude first is assumed, unless the points are WKT and the header agrees."""
        column = self.table.columns[key := self.keys["point"]]
        start = f"{self.table.where(key)} is read with the longitude first."
        if re.search("lat.*(lon|lng)", column.header.lower()):
            warn(f'{start} If its header is right, set point_order = "lat lon".')
        elif not all(
            "point" in str(entry).lower() for entry in itertools.compress(column, is_given)
        ):
            warn(f'{start} Set point_order = "lon lat" to confirm that, or else "lat lon".')

    def _point(self, position: int, entry: Any) -> tuple[str, ...]:
        text = str(entry)
        if len(text) < 200 and "." in text and (found := _POINT.fullmatch(text)):
            return found.groups()
        text = text_of(entry)[:200]
        if text.lower() in MISSING or text.lower().endswith(" empty"):
            return "nan", "nan"
        if "." not in text and _DECIMAL_COMMAS.search(text):
            text = text.replace(",", ".")
        if found := _POINT.fullmatch(text):
            return found.groups()
        problem = f"{text[:40]!r} is not a point, such as POINT(12.48 41.89)"
        raise self.table.error(position, self.keys["point"], problem)

    def _check_headers(self, pair: tuple[str, ...]) -> None:
        """Raise or warn if a header says latitude or longitude, but is used as something else."""
        for name, said in itertools.product(pair, _DEGREES):
            key = self.keys[name]
            header = self.table.columns[key].header
            if name == said or all(
                match_header(header, usual, "angle") is None for usual in _USUAL_NAMES[said]
            ):
                continue
            if not self.degrees:
                raise ValueError(
                    f"{self.table.where(key)} is given as {name}, which is in metres. "
                    "Give degrees as latitude and longitude."
                )
            warn(f"{self.table.where(key)} is read as the {name}. Are the two swapped?")

    def _check_degrees(self) -> None:
        positions, sizes = self.positions, np.abs(self.positions)
        is_beyond = (sizes[:, 0] > 90) | (sizes[:, 1] > 360)
        if count := int(is_beyond.sum()):
            at, given = int(is_beyond.argmax()), int(self.has_position.sum())
            column = 0 if sizes[at, 0] > 90 else 1
            key = self.keys.get("point") or self.keys[_DEGREES[column]]
            problem = f"{positions[at, column]:g} is not a {_DEGREES[column]} in degrees."
            are_few = 2 * count < given
            if not are_few or count > max(_MOST_IMPOSSIBLE * given, 1):
                fits_swapped = sizes[at, 0] <= 360 and sizes[at, 1] <= 90
                hint = f"{count:,} of {given:,} rows are like it, too many to leave out."
                hint = hint if are_few and not fits_swapped else self._hint(fits_swapped)
                raise self.table.error(at, key, f"{problem} {hint}")
            where = self.table.where(key, self.table.row_numbers[at])
            warn(f"{where}: {problem} {count:,} such row(s) of {given:,} are left out.")
            self._is_impossible = is_beyond
            positions[is_beyond] = sizes[is_beyond] = np.nan
        # A GPS receiver without a fix writes 0, 0, which is in the Atlantic.
        size = np.maximum(sizes[:, 0], sizes[:, 1])
        if (size > 1).any() and not ((size > 0) & (size <= 1)).any():
            positions[size == 0] = np.nan

    def _hint(self, fits_swapped: bool) -> str:
        is_point = "point" in self.keys
        if fits_swapped:
            advice = " Set point_order." if is_point else ""
            return "Are latitude and longitude swapped?" + advice
        if is_point:
            return 'If positions are in metres, set point_order = "x y".'
        if self.table.format:
            return f"{self.table.format} has to be in degrees (WGS 84), so convert the file."
        return "If positions are in metres, give the columns as x and y."
