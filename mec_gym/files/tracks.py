"""Read the tracks in one file: each row's user and time, with checks of the movement."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .columns import Key, distinct
from .entries import text_of
from .place_formats import TRACK_COLUMN, tracks_sheet
from .positions import PositionTable
from .text import warn
from .times import holds_dates, read_times
from .user_column import (
    FASTEST,
    JITTER,
    column_changing_at,
    find_user_column,
    in_order_of,
    labelled,
    labels_in,
)

_USERS = ("user", "user_id", "vehicle_id", "vehicle", "person_id", "device_id", "track_id", "id")
_USUAL = {
    "time": ("clock", ("time", "timestamp", "timestep_time", "datetime", "t", "seconds")),
    "user": (None, (*_USERS, TRACK_COLUMN)),
    "date": (None, ("date",)),
}
_SAYS_DAY = re.compile(r"(?<![a-z])(week)?da(y|te)s?(?![a-z])", re.IGNORECASE)
_METRES_PER_DEGREE = 111_195.0
_LONG_PAUSE = 60.0  # s, if it is also ten times the usual step
_ALWAYS_LONG = 3600.0  # s


class TrackFile:
    """The rows of a file, track by track and in the order of time.

    Args:
        path: The file.
        columns: The user's column for each setting of `read_tracks`, or None. For user and date,
            False says that there is none.
        time_unit, date_order, point_order: As in `read_tracks`.
        warn_of_pauses: Whether long pauses get a warning.

    Attributes:
        seconds, positions: The time and the position of each usable row.
        starts: The rows at which the second track and each later one start.
        degrees, is_timed: Whether positions are latitude and longitude, and whether it has times.
        hint_for_degrees: As in `PositionTable`.
    """

    def __init__(
        self,
        path: Path,
        columns: Mapping[str, Any],
        time_unit: str | None,
        date_order: str | None,
        point_order: str | None,
        warn_of_pauses: bool,
    ) -> None:
        absent = {name for name in ("user", "date") if columns[name] is False}
        given = {name: key for name, key in columns.items() if name not in absent}
        usual = {name: each for name, each in _USUAL.items() if name not in absent}
        self._settled = absent | {name for name, key in given.items() if key is not None}
        self._file = file = PositionTable(path, given, usual, point_order, tracks_sheet)
        self._table, self._keys = file.table, dict(file.keys)
        self.degrees, self.is_timed = file.degrees, "time" in file.keys
        self.hint_for_degrees = file.hint_for_degrees
        if self.is_timed:
            self._read_tracks(time_unit, date_order, warn_of_pauses)
        else:
            self._read_untimed(expects_times=bool(time_unit or date_order))

    def _read_untimed(self, expects_times: bool) -> None:
        table, user = self._table, self._keys.get("user")
        names = table.texts(user) if user else []
        has_more = table.width > (1 if "point" in self._keys else 2) + bool(user)
        if expects_times or len(set(names)) < len(names) or "date" in self._keys or has_more:
            others = f" The other columns are {table.ignored[:40]}." if table.ignored else ""
            raise ValueError(
                f'{table.path}: no column for time. Name it, as in time = "..." or by position '
                f"from 1. Only a table of positions alone is read as stationary users.{others}"
            )
        warn(f"{table.path} has no times, so each row is a user who does not move.")
        self.positions = self._file.all_usable()
        self.seconds, self.starts = np.zeros(len(self.positions)), np.arange(1, len(self.positions))

    def _read_tracks(self, unit: str | None, date_order: str | None, warn_of_pauses: bool) -> None:
        file, table = self._file, self._table
        self._users = users = self._read_users()
        seconds, date, lacks_days, is_clock = read_times(
            table, self._keys["time"], unit, date_order, self._date_column
        )
        self._report_date(date)
        self._lacks_days = lacks_days and "date" not in self._settled
        what = "time, position or user" if users.any() else "time or position"
        rows = file.usable(file.has_position & ~np.isnan(seconds) & (users >= 0), what)
        rows = rows[in_order_of(users[rows])]
        same_track = np.diff(users[rows]) == 0  # from each row to the next
        self.seconds = seconds[rows]
        if (np.diff(self.seconds)[same_track] < 0).any():
            as_written, rows = rows, rows[np.lexsort((self.seconds, users[rows]))]
            if self._lacks_days and (
                is_clock or not self._sorting_fixes(as_written, rows, seconds)
            ):
                self._check_days(as_written[:-1][same_track], as_written[1:][same_track], seconds)
            self.seconds = seconds[rows]
        self.positions, self.starts = file.positions.take(rows, 0), np.flatnonzero(~same_track) + 1
        del seconds, file.positions  # to keep the peak of memory low
        if same_track.any():
            self._check_movement(rows, same_track, warn_of_pauses)
        if self._lacks_days:
            self._report_unused_days()

    @property
    def _unused(self) -> list[Key]:
        columns = self._table.columns
        used = {columns[key].index for key in self._keys.values()}
        return [key for key in columns if columns[key].index not in used]

    def _labelled(self) -> Iterator[tuple[Key, np.ndarray]]:
        return labelled(self._table, self._unused)

    # The user of each row

    def _read_users(self) -> np.ndarray:
        """A number for each row's user, from 0 in the order of appearance, or -1."""
        table = self._table
        if (key := self._keys.get("user")) is not None:
            entries, codes = distinct(table.columns[key].blocks)
            numbers = {"": -1}
            users = [numbers.setdefault(text_of(entry), len(numbers) - 1) for entry in entries]
            self._compare_spellings(numbers)
            is_certain, count = "user" in self._settled or table.format, len(numbers) - 1
            if is_certain or 2 <= count <= len(codes) / 2:  # otherwise it may be a row index
                if not is_certain:
                    warn(
                        f"{table.where(key)} names {count:,} users, so each gets a track. "
                        f"Set user = {table.setting_for(key)} to confirm that."
                    )
                self._settled.add("user")
                return np.array(users, np.int32)[codes]
            del self._keys["user"]
        return np.zeros(len(table.row_numbers), np.int32)

    def _compare_spellings(self, names: Iterable[str]) -> None:
        spellings: dict[str, str] = {}
        for name in names:
            if (other := spellings.setdefault(name.casefold().rstrip("."), name)) != name:
                warn(f"{self._table.path}: {other!r} and {name!r} are read as two users.")
                break

    # The date of each row

    def _date_column(self, is_clock: bool) -> Key | None:
        """The named column of dates, or else one with several dates within a user's rows."""
        table, named = self._table, self._keys.get("date")
        if "date" in self._settled or (named is not None and is_clock):
            return named
        keys = self._unused if named is None else [named]
        found = [key for key in keys if holds_dates(table, key) and self._varies(key)]
        if len(found) > 1:
            options = " or ".join(map(table.setting_for, found))
            raise ValueError(f"{table.path}: several columns contain dates. Set date = {options}.")
        return found[0] if found else None

    def _report_date(self, used: Key | None) -> None:
        table, named = self._table, self._keys.get("date")
        if used is None and named is not None and "date" in self._settled:
            warn(f"{table.where(named)} is not used, as the times need no date.")
        elif used is not None and named is None:
            self._keys["date"] = used
            warn(
                f"{table.where(used)} is read as the date of each time. "
                f"Set date = {table.setting_for(used)} to confirm that, or date = false."
            )

    def _varies(self, key: Key) -> bool:
        codes = labels_in(self._table, key)
        order = in_order_of(self._users + 1)
        return bool(((np.diff(self._users[order]) == 0) & (np.diff(codes[order]) != 0)).any())

    def _report_unused_days(self) -> None:
        """Warn about an unused column whose header suggests a day. The times may not show it."""
        table = self._table
        for key in (*self._unused, *filter(None, [self._keys.get("date")])):
            if _SAYS_DAY.search(table.columns[key].header) and self._varies(key):
                warn(
                    f"{table.where(key)} changes within a track, but is not used. Set date = "
                    f"{table.setting_for(key)} if it gives the day, or else date = false."
                )

    def _sorting_fixes(self, before: np.ndarray, after: np.ndarray, seconds: np.ndarray) -> bool:
        """Whether the rows are parts of one log, whose path is shorter in the order `after`."""
        places = _on_a_plane(self._file.positions, self.degrees)
        written, by_time = (np.abs(np.diff(places[rows])).sum() for rows in (before, after))
        return by_time < written and np.diff(seconds[after]).all()

    def _check_days(self, before: np.ndarray, after: np.ndarray, seconds: np.ndarray) -> None:
        """Raise if the time restarts wherever some column changes, which may then give the day.

        The steps lead from the rows `before` to the rows `after`, in the file's own order.
        """
        table, steps = self._table, seconds[after] - seconds[before]
        turns_back = steps < steps.min() / 10  # a few rows may be a little out of order besides
        if (key := column_changing_at(self._labelled(), before, after, turns_back)) is not None:
            setting = table.setting_for(key)
            raise table.error(
                int(after[turns_back.argmax()]),
                key,
                f"the time starts again where this column changes. Set date = {setting} if it "
                f"contains dates or numbers of days, user = {setting} if it tells tracks apart, "
                "or else date = false.",
            )

    # Whether the movement is plausible

    def _check_movement(
        self, rows: np.ndarray, same_track: np.ndarray, warn_of_pauses: bool
    ) -> None:
        """Raise or warn about implausible steps between consecutive `rows` of the same track."""
        table, steps = self._table, np.diff(self.seconds)
        places, user_column = _on_a_plane(self.positions, self.degrees), None
        if "user" not in self._settled:
            columns = ((key, labels[rows]) for key, labels in self._labelled())
            user_column = find_user_column(columns, self.seconds, places, JITTER * self.degrees)
        metres = np.abs(np.diff(places))
        jumps = same_track & (metres > JITTER + FASTEST * steps)

        def first(which: np.ndarray) -> tuple[str, int]:
            at = int(np.flatnonzero(which)[rows[1:][which].argmin()])
            return f"rows {table.row_numbers[rows[at]]} and {table.row_numbers[rows[at + 1]]}", at

        setting = '"..."' if user_column is None else table.setting_for(user_column)
        at_once = jumps & (steps == 0)
        if at_once.sum() > max(same_track.sum() / 4, 2):
            where, at = first(at_once)
            advice = f"If the file has several users, name their column, as in user = {setting}."
            raise ValueError(
                f"{table.path}: {at_once.sum():,} times, a user is in two places at once, first "
                f"{metres[at]:,.0f} m apart in {where}. "
                + ("Check the columns user and time." if "user" in self._settled else advice)
            )
        if user_column is not None:
            advice = f" If it gives the day, set date = {setting}." if self._lacks_days else ""
            raise ValueError(
                f"{table.where(user_column)} seems to tell several users apart: as one track, the "
                f"positions jump where it changes. Set user = {setting}, or user = false if they "
                f"are one track.{advice}"
            )
        if jumps.any():
            where, at = first(jumps)
            are_many = jumps[same_track].mean() > 0.25
            advice = " Check the units, and the column user." if are_many else ""
            warn(
                f"{table.path}: {jumps.sum():,} jump(s) are replayed as they are, the first of "
                f"{metres[at]:,.0f} m in {steps[at]:g} s between {where}.{advice}"
            )
        passing = steps[same_track & (steps > 0)]
        if not len(passing):
            warn(f"{table.path}: no time passes within any track, so the users do not move.")
        elif warn_of_pauses and passing.max() > _LONG_PAUSE:
            longest = min(max(_LONG_PAUSE, 10 * np.median(passing)), _ALWAYS_LONG)
            if (pauses := same_track & (steps > longest)).any():
                where, at = first(pauses)
                warn(
                    f"{table.path}: {pauses.sum():,} pause(s) are crossed in a straight line, the "
                    f"first of {steps[at]:,.0f} s between {where}. To cut the tracks there, set "
                    f"max_gap, in seconds{self._user_advice(rows, pauses)}."
                )

    def _user_advice(self, rows: np.ndarray, pauses: np.ndarray) -> str:
        """Suggest a user column, since users logged in turn may look like one user who pauses."""
        if "user" in self._settled:
            return ""
        key = column_changing_at(self._labelled(), rows[:-1], rows[1:], pauses)
        return "" if key is None else f", or user = {self._table.setting_for(key)}"


def _on_a_plane(positions: np.ndarray, degrees: bool) -> np.ndarray:
    """Project positions to complex numbers in metres. It is fast, but only locally accurate."""
    first, second = positions.T
    places = np.empty(len(positions), complex)
    if not degrees:
        places.real, places.imag = first, second
        return places
    east = second - np.nanmedian(second[:: len(second) // 1000 + 1])
    east[east > 180] -= 360  # across the date line
    east[east < -180] += 360
    np.multiply(east, np.cos(np.radians(first, dtype=np.float32)), places.real)
    places.imag = first
    places *= _METRES_PER_DEGREE
    return places
