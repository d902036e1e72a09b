"""Read real places from tables: the sites of servers, and the tracks that users follow."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..files.cells import text_of
from ..files.columns import Key
from ..files.dates import DATE_ORDERS
from ..files.paths import Files, expand
from ..files.positions import PositionTable
from ..files.text import warn
from ..files.times import read_times
from ..files.units import unit_factor
from ..model.checks import unknown
from .network import Sites, Tracks
from .track_checks import check_movement

_USERS = ("user", "user_id", "vehicle_id", "vehicle", "person_id", "device_id", "track_id", "id")
_TRACK_COLUMNS = {
    "time": ("clock", ("time", "timestamp", "timestep_time", "datetime", "t", "seconds")),
    "user": (None, _USERS),
    "date": (None, ("date",)),
}


def read_sites(
    file: Files,
    *,
    latitude: Key | None = None,
    longitude: Key | None = None,
    x: Key | None = None,
    y: Key | None = None,
    near: ArrayLike | None = None,
) -> Sites:
    """The sites in a table with a row for each: `NETWORK.replace(sites=read_sites(...))`.

    Args:
        file: A CSV or .xlsx file, a pattern such as "sites/*.csv", or a list of those.
        latitude, longitude: The columns of positions in degrees, by name or by position from 1.
        x, y: Or those of positions in metres. Columns with the usual names need not be given.
        near: With more sites than servers, those nearest to this point are used. It is
            (latitude, longitude) or (x, y), as the file is. The default is the centroid.

    Returns:
        The sites in the order of their rows. Rows without a position are left out, with a warning.
    """
    columns = {"latitude": latitude, "longitude": longitude, "x": x, "y": y}
    paths = expand(file, "file")
    tables = [PositionTable(path, columns, {}) for path in paths]
    kept = [
        each.positions[_usable(each, np.isnan(each.positions).any(1), "position")]
        for each in tables
    ]
    degrees = _in_degrees(tables)
    with _about(paths):
        return Sites(np.concatenate(kept), degrees, near)


def read_tracks(
    files: Files,
    *,
    time: Key | None = None,
    user: Key | None = None,
    latitude: Key | None = None,
    longitude: Key | None = None,
    x: Key | None = None,
    y: Key | None = None,
    time_unit: str | None = None,
    date: Key | None = None,
    date_order: str | None = None,
) -> Tracks:
    """The movement in tables of timed positions: `NETWORK.replace(mobility=read_tracks(...))`.

    Columns are given by name or by position from 1. Those with the usual names are found.

    Args:
        files: A CSV or .xlsx file, a pattern such as "gps/*.csv", or a list of those.
        time: The column of times: numbers, times of day or dates. In a file without one, each row
            is a user who stays put.
        user: The column that tells the tracks in a file apart. Without it, each file is one.
        latitude, longitude: The columns of positions in degrees.
        x, y: Or those of positions in metres.
        time_unit: The unit of numeric times, such as "ms". The default is seconds.
        date: The column of dates, where `time` holds only the time of day.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.

    Returns:
        The tracks of each file in turn, in the order in which they first appear. Rows without a
        time, a position or a user are left out, with a warning.
    """
    if date_order is not None and (date_order := str(date_order).lower()) not in DATE_ORDERS:
        raise unknown("date_order", date_order, DATE_ORDERS)
    if time_unit is not None:
        unit_factor(str(time_unit), "clock")
    columns = {"time": time, "user": user, "date": date}
    columns |= {"latitude": latitude, "longitude": longitude, "x": x, "y": y}
    paths, times, positions, degrees = expand(files), [], [], {}
    for path in paths:
        each = PositionTable(path, columns, _TRACK_COLUMNS)
        degrees[each.degrees] = each
        if "time" in each.keys:
            keys = each.keys
            seconds = read_times(each.table, keys["time"], time_unit, keys.get("date"), date_order)
            tracks = _tracks(each, seconds, user_is_given=user is not None)
        else:
            _check_untimed(each, bool(time_unit or date_order))
            seconds = np.zeros(len(each.positions))
            tracks = list(_usable(each, np.isnan(each.positions).any(1), "position")[:, None])
        times += [seconds[rows] for rows in tracks]
        positions += [each.positions[rows] for rows in tracks]
    in_degrees = _in_degrees(list(degrees.values()))
    with _about(paths):
        return Tracks(times, positions, in_degrees)


def _tracks(each: PositionTable, seconds: np.ndarray, user_is_given: bool) -> list[np.ndarray]:
    """The rows of each track, in the order of their times."""
    users = _users(each, user_is_given)
    lacking = np.isnan(seconds) | np.isnan(each.positions).any(1) | (users < 0)
    rows = _usable(each, lacking, "time, position or user" if users.any() else "time or position")
    rows = rows[np.lexsort((seconds[rows], users[rows]))]
    same_user = np.diff(users[rows]) == 0
    check_movement(each, seconds, rows[:-1][same_user], rows[1:][same_user], user_is_given)
    return np.split(rows, np.flatnonzero(~same_user) + 1)


def _users(each: PositionTable, is_given: bool) -> np.ndarray:
    """A number for the user of each row, from 0 in the order of appearance, or -1."""
    numbers = {"": -1}
    if "user" in each.keys:
        cells = each.table.columns[each.keys["user"]].cells
        users = np.array([numbers.setdefault(text_of(cell), len(numbers) - 1) for cell in cells])
        spellings: dict[str, str] = {}
        for name in numbers:
            if (other := spellings.setdefault(name.casefold().rstrip("."), name)) != name:
                warn(f"{each.table.path}: {other!r} and {name!r} are read as two users.")
                break
        if is_given:
            return users
        if 2 <= users.max() + 1 <= len(users) / 2:  # else it may number the rows
            warn(
                f"{each.table.where(each.keys['user'])} names {users.max() + 1:,} users, so each "
                f'gets a track. Set user = "{each.keys["user"]}" to confirm that.'
            )
            return users
    return np.zeros(len(each.positions), int)


def _check_untimed(each: PositionTable, expects_times: bool) -> None:
    table, user = each.table, each.keys.get("user")
    names = table.texts(user) if user else []
    has_more = table.width > 2 + bool(user)
    if expects_times or len(set(names)) < len(names) or "date" in each.keys or has_more:
        raise ValueError(
            f'{table.path}: no column for time. Name it, as in time = "..." or by position from '
            "1. Only a table of positions alone is read as users who stay put."
            + f" The other columns are {table.ignored[:40]}."
            * bool(table.ignored)
        )
    warn(f"{table.path} has no times, so each row is a user who stays put.")


def _usable(each: PositionTable, lacking: np.ndarray, what: str) -> np.ndarray:
    """The indices of the other rows."""
    table = each.table
    if lacking.all():
        raise ValueError(f"{table.path}: every row lacks a {what}")
    if lacking.any():
        warn(
            f"{table.path}: {lacking.sum():,} row(s), first row "
            f"{table.row_numbers[lacking.argmax()]}, lack a {what} and are left out."
        )
    return np.flatnonzero(~lacking)


def _in_degrees(tables: list[PositionTable]) -> bool:
    paths = {each.degrees: each.table.path for each in tables}
    if len(paths) == 2:
        raise ValueError(f"{paths[True]} is in degrees, but {paths[False]} is in metres")
    return True in paths


@contextmanager
def _about(paths: list[Path]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{paths[0]}{' and others' * (len(paths) > 1)}: {error}") from None
