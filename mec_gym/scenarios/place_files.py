"""Read real places from tables: the sites of servers, and the tracks that users follow."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..files.cells import text_of
from ..files.columns import Key
from ..files.positions import PositionTable
from ..files.text import Files, expand, warn
from ..files.times import DATE_ORDERS, read_times
from ..files.units import unit_factor
from ..model.checks import about, one_of
from .network import Sites, Tracks
from .network.layout import centroid, project

_USERS = ("user", "user_id", "vehicle_id", "vehicle", "person_id", "device_id", "track_id", "id")
_TRACK_COLUMNS = {
    "time": ("clock", ("time", "timestamp", "timestep_time", "datetime", "t", "seconds")),
    "user": (None, _USERS),
    "date": (None, ("date",)),
}
_JITTER = 50.0  # m, by which a receiver may be off
_FASTEST = 350.0  # m/s
_LONG_GAP = 60.0  # s, if it is also ten times the usual step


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
    with about(_named(paths)):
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
    date_order = None if date_order is None else one_of("date_order", date_order, DATE_ORDERS)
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
    with about(_named(paths)):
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


def _named(paths: list[Path]) -> str:
    return f"{paths[0]}{' and others' * (len(paths) > 1)}"


def check_movement(
    each: PositionTable,
    seconds: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    user_is_given: bool,
) -> None:
    """Raise or warn about the steps from the rows `before` to the rows `after`, given by index."""
    if not len(before):
        return
    table, start, end = each.table, each.positions[before], each.positions[after]
    if each.degrees:
        origin = centroid(start, True)
        start, end = project(start, origin), project(end, origin)
    metres, steps = np.hypot(*(end - start).T), seconds[after] - seconds[before]
    jumps = metres > _JITTER + _FASTEST * steps

    def first(which: np.ndarray) -> tuple[str, int]:
        at = int(np.flatnonzero(which)[after[which].argmin()])
        return f"rows {table.row_numbers[before[at]]} and {table.row_numbers[after[at]]}", at

    at_once = jumps & (steps == 0)
    if at_once.sum() > max(len(steps) / 4, 2):
        rows, at = first(at_once)
        advice = (
            "Check the columns user and time."
            if user_is_given
            else ('If the file holds several users, name their column, as in user = "...".')
        )
        raise ValueError(
            f"{table.path}: {at_once.sum():,} times, a user is in two places at once, first "
            f"{metres[at]:,.0f} m apart in {rows}. {advice}"
        )
    if jumps.any():
        rows, at = first(jumps)
        advice = " Check the units, and the column user." * bool(jumps.mean() > 0.25)
        warn(
            f"{table.path}: {jumps.sum():,} jump(s) are replayed as they are, the first of "
            f"{metres[at]:,.0f} m in {steps[at]:g} s between {rows}.{advice}"
        )
    if not steps.any():
        warn(f"{table.path}: no time passes within any track, so the users stay put.")
    elif (gaps := steps > max(_LONG_GAP, 10 * np.median(steps[steps > 0]))).any():
        rows, at = first(gaps)
        warn(
            f"{table.path}: {gaps.sum():,} gap(s) are crossed in a straight line, the first of "
            f"{steps[at]:,.0f} s between {rows}."
        )
