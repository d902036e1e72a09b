"""Read real places from files: the sites of servers, and the tracks that users follow."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..files.clock_digits import CLOCK_UNITS
from ..files.columns import Key
from ..files.numbers import parse_quantity
from ..files.place_formats import sites_sheet
from ..files.positions import PositionTable
from ..files.text import Files, expand, warn
from ..files.timestamps import DATE_ORDERS
from ..files.tracks import TrackFile
from ..files.units import unit_factor
from ..model.checks import about, one_of, quantity
from .network import Sites, Tracks
from .network.globe import in_space
from .network.trimming import count_crowded, cut_at_pauses, thinned

_SAME_PLACE = 50.0  # m. Sites nearer to each other than this are probably on one mast or roof


def read_sites(
    file: Files,
    *,
    latitude: Key | None = None,
    longitude: Key | None = None,
    x: Key | None = None,
    y: Key | None = None,
    point: Key | None = None,
    point_order: str | None = None,
    near: ArrayLike | None = None,
    min_spacing: float | str | None = None,
) -> Sites:
    """The sites in a file: `NETWORK.replace(sites=read_sites(...))`.

    Args:
        file: A CSV or .xlsx table with a row per site, GeoJSON points or GPX waypoints, gzipped
            or not. Or a pattern such as `sites/*.csv`, or a list of those.
        latitude, longitude: The columns of positions in degrees, by name or by position from 1.
        x, y: Alternatively, the columns of positions in metres. Columns with the usual names need
            not be given.
        point: Alternatively, one column with both coordinates, such as POINT(12.48 41.89).
        point_order: The order within a point: "lon lat", "lat lon", or "x y". The default is
            "lon lat", with a warning unless the points are WKT.
        near: With more sites than servers, those nearest to this point are used. It is
            (latitude, longitude) or (x, y), as the file is. The default is the centroid.
        min_spacing: In metres. A site nearer than this to one kept before it is left out.
            Without it, sites within 50 m of each other get a warning.

    Returns:
        The sites in the order of their rows. Rows without a position are left out, with a warning.
    """
    spacing = _amount("min_spacing", min_spacing, "length", positive=False)
    columns = {"latitude": latitude, "longitude": longitude, "x": x, "y": y, "point": point}
    paths, parts, kinds = expand(file, "file"), [], {}
    for path in paths:
        table = PositionTable(path, columns, {}, point_order, sites_sheet)
        parts.append(table.all_usable())
        kinds[table.degrees], hint = path, table.hint_for_degrees
    degrees = _in_degrees(kinds)
    with about(_named(paths)):
        sites = Sites(np.concatenate(parts), degrees, near, _hint=hint)
    points = in_space(sites.positions, degrees)
    if spacing:
        return Sites(sites.positions[thinned(points, spacing)], degrees, near, _hint=hint)
    if spacing is None and (crowded := count_crowded(points, _SAME_PLACE)):
        warn(
            f"{_named(paths)}: {crowded:,} of {len(points):,} sites are within {_SAME_PLACE:g} m "
            "of another, so several servers may be in the same place. Thin them with min_spacing, "
            "in metres, or keep all with min_spacing = 0."
        )
    return sites


def read_tracks(
    files: Files,
    *,
    time: Key | None = None,
    user: Key | Literal[False] | None = None,
    latitude: Key | None = None,
    longitude: Key | None = None,
    x: Key | None = None,
    y: Key | None = None,
    point: Key | None = None,
    point_order: str | None = None,
    time_unit: str | None = None,
    date: Key | Literal[False] | None = None,
    date_order: str | None = None,
    max_gap: float | str | None = None,
    within: float | str | None = None,
) -> Tracks:
    """The movement in files of timed positions: `NETWORK.replace(mobility=read_tracks(...))`.

    Columns are given by name or by position from 1. Those with the usual names are found.

    Args:
        files: A CSV or .xlsx table, GPX, SUMO's XML from --fcd-output or GeoLife's .plt, gzipped
            or not. Or a pattern such as `gps/*.csv`, or a list of those.
        time: The column of times: numbers, times of day or dates. In a file without one, each row
            is a user who does not move.
        user: The column that tells the tracks in a file apart, or False if each file is one.
            If it has no usual name and the rows jump about without it, an error names it.
        latitude, longitude: The columns of positions in degrees.
        x, y: Alternatively, the columns of positions in metres.
        point: Alternatively, one column with both coordinates, such as POINT(12.48 41.89).
        point_order: The order within a point: "lon lat", "lat lon", or "x y". The default is
            "lon lat", with a warning unless the points are WKT.
        time_unit: The unit of numeric times, such as "ms", or "hhmmss" for times such as 125951.
            The default is seconds.
        date: The column of dates or of numbers of days, where `time` has only the time of day,
            or False if there is none. By default a column of dates is found, with a warning.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        max_gap: The longest pause within a track, in seconds. A longer one cuts the track in two.
        within: A distance in metres. Users follow only the parts of tracks that are within it of a
            site in use.

    Returns:
        The tracks of each file in turn, in the order in which they first appear. Rows without a
        time, a position or a user are left out, with a warning.
    """
    date_order = None if date_order is None else one_of("date_order", date_order, DATE_ORDERS)
    if time_unit is not None and str(time_unit).lower() not in CLOCK_UNITS:
        unit_factor(str(time_unit), "clock")
    longest, reach = _amount("max_gap", max_gap, "clock"), _amount("within", within, "length")
    columns = {"time": time, "user": user, "date": date, "point": point}
    columns |= {"latitude": latitude, "longitude": longitude, "x": x, "y": y}
    paths, times, positions, kinds = expand(files), [], [], {}
    for path in paths:
        file = TrackFile(path, columns, time_unit, date_order, point_order, longest is None)
        seconds, points, starts = file.seconds, file.positions, file.starts
        kinds[file.degrees], hint = path, file.hint_for_degrees
        if longest is not None:
            if not file.is_timed:
                raise ValueError(f"{path} has no times, so max_gap would have no effect")
            seconds, points, starts = _cut(path, seconds, points, starts, longest)
        del file  # it keeps the whole table in memory
        times += np.split(seconds, starts)
        positions += np.split(points, starts)
    degrees = _in_degrees(kinds)
    with about(_named(paths)):
        if not any(map(len, times)):
            raise ValueError(f"no two rows of a track are within max_gap = {longest:g} s")
        return Tracks(times, positions, degrees, reach, _hint=hint)


def _cut(
    path: Path, seconds: np.ndarray, points: np.ndarray, starts: np.ndarray, max_gap: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    kept, starts = cut_at_pauses(seconds, starts, max_gap)
    if not kept.all():
        warn(f"{path}: {(~kept).sum():,} row(s) are alone between two pauses, and are left out.")
    return seconds[kept], points[kept], starts


def _amount(name: str, value: Any, dimension: str, positive: bool = True) -> float | None:
    """A number in SI units, or a text such as "10 min"."""
    if isinstance(value, str):
        with about(name):
            value = parse_quantity(value, dimension)
    return None if value is None else quantity(name, value, positive)


def _in_degrees(kinds: dict[bool, Path]) -> bool:
    if len(kinds) == 2:
        raise ValueError(f"{kinds[True]} is in degrees, but {kinds[False]} is in metres")
    return True in kinds


def _named(paths: list[Path]) -> str:
    return f"{paths[0]} and others" if len(paths) > 1 else f"{paths[0]}"
