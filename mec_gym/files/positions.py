"""The two columns of a table that give positions: latitude and longitude, or x and y."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .columns import Key, NoHeaderError, column_key, match_header
from .table import Table
from .text import warn

_USUAL_NAMES = {
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "lng", "long"),
    "x": ("x", "vehicle_x", "pos_x", "easting"),
    "y": ("y", "vehicle_y", "pos_y", "northing"),
}
_DEGREES, _METRES = ("latitude", "longitude"), ("x", "y")


class PositionTable:
    """A table with a position in each row.

    Args:
        path: The file.
        given: The user's column for each setting, or None: latitude, longitude, x, y and others.
        others: For each other setting, its dimension and the names to try if it is not given.

    Attributes:
        table: The `Table`.
        keys: Its column for each setting that has one.
        degrees: Whether positions are (latitude, longitude), and not (x, y) in metres.
        positions: Shape (rows, 2), with NaN where a row has none.
    """

    def __init__(
        self,
        path: Path,
        given: Mapping[str, Any],
        others: Mapping[str, tuple[str | None, tuple[str, ...]]],
    ) -> None:
        named = {name: column_key(name, key) for name, key in given.items() if key is not None}
        pairs = [pair for pair in (_DEGREES, _METRES) if named.keys() & pair]
        if len(pairs) == 2:
            raise ValueError("give latitude and longitude, or x and y, but not both kinds")
        pairs = pairs or [_DEGREES, _METRES]
        settings = dict(others) | {
            name: ("angle" if pair == _DEGREES else "length", _USUAL_NAMES[name])
            for pair in pairs
            for name in pair
        }
        self._open(path, named, settings)
        pair = next((pair for pair in pairs if self.keys.keys() >= set(pair)), None)
        if pair is None:
            raise self._no_positions(pairs)
        indices = [self.table.columns[self.keys[name]].index for name in (*pair, *named)]
        if len(set(indices)) < len({*pair, *named}):
            raise ValueError(
                f"{path}: two of {', '.join(dict.fromkeys((*pair, *named)))} name the same column"
            )
        self.degrees = pair == _DEGREES
        self._check_headers(pair)
        self.positions = np.stack([self.table.numbers(self.keys[name]) for name in pair], 1)
        if self.degrees:
            self._check_degrees()

    def _open(
        self,
        path: Path,
        named: dict[str, Key],
        settings: dict[str, tuple[str | None, tuple[str, ...]]],
    ) -> None:
        tried = {
            name: [named[name]]
            if name in named
            else [key for key in usual if key not in named.values()]
            for name, (_, usual) in settings.items()
        }
        wanted = {key: settings[name][0] for name, keys in tried.items() for key in keys}
        try:
            self.table = Table(path, wanted, list(named.values()), blank_short_rows=True)
        except NoHeaderError as error:
            example = [name for name in settings if name in ("time", *_METRES, *named)]
            raise error.suggesting(dict.fromkeys(example, "")) from None
        self.keys = {
            name: key
            for name, keys in tried.items()
            for key in reversed(keys)
            if key in self.table.columns
        }

    def _no_positions(self, pairs: list[tuple[str, str]]) -> ValueError:
        headers = [column.header for column in self.table.columns.values()] + self.table.ignored
        return ValueError(
            f"{self.table.path}: no columns for {', or for '.join(map(' and '.join, pairs))}. "
            f'Name them, as in {pairs[0][0]} = "..." or by position from 1.'
            + f" The header has {headers[:40]}."
            * self.table.has_header
        )

    def _check_headers(self, pair: tuple[str, str]) -> None:
        """A header that says latitude or longitude may contradict what its column was given as."""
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
        positions = self.positions
        for column, limit in enumerate((90, 360)):
            for at in np.flatnonzero(np.abs(positions[:, column]) > limit)[:1].tolist():
                if abs(positions[at, 0]) <= 360 and abs(positions[at, 1]) <= 90:
                    hint = "Are latitude and longitude swapped?"
                else:
                    hint = "If positions are in metres, give the columns as x and y."
                name = _DEGREES[column]
                problem = f"{positions[at, column]:g} is no {name} in degrees. {hint}"
                raise self.table.error(at, self.keys[name], problem)
        # A receiver without a fix writes 0, 0, which is in the Atlantic.
        at_zero, size = (positions == 0).all(1), np.abs(positions).max(1)
        if (size > 0).any() and size[size > 0].min() > 1:
            positions[at_zero] = np.nan
