"""Real places as data: where the sites are, and where the users went."""

import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...files.text import warn
from ...model.checks import floats, quantity
from ..distributions import Shared

MAX_METRES = 1e8
_MAX_SECONDS = 1e15
_WIDEST_IN_DEGREES = 20.0
_HINT_FOR_ARRAYS = "pass degrees=True"  # the readers of files name their columns instead


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Sites(Shared):
    """Where servers may stand. Use it as in `NETWORK.replace(sites=Sites(...))`.

    With more sites than `num_servers`, those nearest to `near` are used, in their given order.

    Args:
        positions: shape (sites, 2). Each row is (x, y) in metres, or (latitude, longitude).
        degrees: whether the rows are latitude and longitude.
        near: a point in the same terms. The default is the centroid of all sites.

    Raises:
        ValueError: for a position that is missing or out of range.
    """

    positions: np.ndarray
    degrees: bool
    near: tuple[float, float] | None

    def __init__(
        self,
        positions: ArrayLike,
        degrees: bool = False,
        near: ArrayLike | None = None,
        *,
        _hint: str = _HINT_FOR_ARRAYS,
    ) -> None:
        points = _pairs("sites", positions)
        if not len(points):
            raise ValueError("sites must contain at least one position")
        _check_positions("sites", points, degrees, _hint)
        if near is not None:
            point = floats("near", near)
            if point.shape != (2,):
                raise ValueError(f"near must be a pair of numbers, got {reprlib.repr(near)}")
            _check_positions("near", point[None], degrees, _hint)
            near = tuple(point.tolist())
        points.flags.writeable = False
        vars(self).update(positions=points, degrees=bool(degrees), near=near)

    def __repr__(self) -> str:
        return f"Sites({len(self.positions):,} in {'degrees' if self.degrees else 'metres'})"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Tracks(Shared):
    """Recorded movement. Use it as in `NETWORK.replace(mobility=Tracks(...))`.

    Users are assigned the tracks in turn, and each starts at a random time that depends on the
    seed. They move in a straight line from one row to the next, and start again after the last.
    Rows are sorted by time, rows with a NaN are left out, and rows with the same time are averaged.
    A track of one row is a user who does not move.

    Args:
        times: for each track, an array of seconds from any origin.
        positions: for each track, an array (rows, 2) of (x, y) in metres, or of (latitude,
            longitude).
        degrees: whether the rows are latitude and longitude.
        within: a distance in metres. Users then follow only the parts of tracks that are within it
            of a site in use. Each such part counts as a track.

    Raises:
        ValueError: if the shapes disagree, a position is out of range, or no row is left.
    """

    times: tuple[np.ndarray, ...]
    positions: tuple[np.ndarray, ...]
    degrees: bool
    within: float | None = None

    def __init__(
        self,
        times: Sequence[ArrayLike],
        positions: Sequence[ArrayLike],
        degrees: bool = False,
        within: float | None = None,
        *,
        _hint: str = _HINT_FOR_ARRAYS,
    ) -> None:
        within = None if within is None else quantity("within", within, positive=True)
        if not all(isinstance(given, list | tuple | np.ndarray) for given in (times, positions)):
            raise ValueError("times and positions must be lists with one array for each track")
        if len(times) != len(positions):
            raise ValueError(f"times has {len(times)} tracks, but positions has {len(positions)}")
        tracks = [_usable_rows(*track) for track in enumerate(zip(times, positions, strict=True))]
        tracks = [track for track in tracks if len(track[0])]
        if not tracks:
            raise ValueError("The tracks have no row with both a time and a position")
        all_points = np.concatenate([points for _, points in tracks])
        _check_positions("tracks", all_points, degrees, _hint)
        times, positions = zip(*(_in_order(*track, degrees) for track in tracks), strict=True)
        vars(self).update(times=times, positions=positions, degrees=bool(degrees), within=within)

    def __repr__(self) -> str:
        return f"Tracks({len(self.times):,} in {'degrees' if self.degrees else 'metres'})"


def _pairs(name: str, values: Any) -> np.ndarray:
    points = floats(name, values)
    if points.size and (points.ndim != 2 or points.shape[1] != 2):
        raise ValueError(f"{name} must have shape (rows, 2), got {points.shape}")
    return points.reshape(-1, 2)


def _check_positions(name: str, points: np.ndarray, degrees: bool, hint: str) -> None:
    if not isinstance(degrees, bool | np.bool_):
        raise ValueError(f"degrees must be True or False, got {reprlib.repr(degrees)}")
    limits = (90.0, 360.0) if degrees else (MAX_METRES, MAX_METRES)
    wrong = ~((np.abs(points[:, 0]) <= limits[0]) & (np.abs(points[:, 1]) <= limits[1]))
    if wrong.any():
        first, second = points[wrong.argmax()]
        if not np.isfinite([first, second]).all():
            reason = "is not finite"
        elif not degrees:
            reason = f"is more than {MAX_METRES:g} m from the origin"
        elif (np.abs(points[:, ::-1]) <= limits).all():
            reason = "has a latitude beyond 90 degrees. Are latitude and longitude swapped?"
        else:
            reason = "is not a latitude and longitude. If it is in metres, give it as x and y."
        raise ValueError(f"{name}: the position ({first:g}, {second:g}) {reason}")
    if not degrees:
        _check_metres(name, points, hint)


def _check_metres(name: str, points: np.ndarray, hint: str) -> None:
    """Raise or warn if positions in metres are so close together that they look like degrees."""
    some = points[:: len(points) // 100_000 + 1]
    advice = f"If they are in degrees, give them as latitude and longitude: {hint}."
    size, spread = np.abs(some).max(), np.ptp(some, axis=0).max()
    if 1 < size <= 180 and 0 < spread < 0.5:
        raise ValueError(
            f"{name}: all positions lie within {spread:.2g} m of ({points[0, 0]:g}, "
            f"{points[0, 1]:g}). {advice}"
        )
    some = some[some.any(1)] if size else some  # a GPS receiver without a fix writes 0, 0
    low, middle, high = np.quantile(some, [0.05, 0.5, 0.95], axis=0, method="nearest")
    offsets, spread = np.sort(np.abs(middle)), (high - low).max()
    fits = offsets[0] <= 90 and offsets[1] <= 360 and (some % 0.5).any()
    if fits and 0 < spread < min(max(offsets[1], 1.0), _WIDEST_IN_DEGREES):
        warn(
            f"{name}: most positions lie within {spread:.2g} m of ({middle[0]:g}, {middle[1]:g}). "
            + advice
        )


def _usable_rows(index: int, track: tuple[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
    seconds = floats(f"times[{index}]", track[0])
    if seconds.ndim != 1:
        raise ValueError("times must be a list with one array for each track, as in [[0, 1, 2]]")
    points = _pairs(f"positions[{index}]", track[1])
    if len(seconds) != len(points):
        raise ValueError(f"Track {index} has {len(seconds)} times, but {len(points)} positions")
    if (np.abs(seconds) > _MAX_SECONDS).any():
        raise ValueError(f"times[{index}] must be in seconds, of at most {_MAX_SECONDS:g}")
    usable = ~(np.isnan(seconds) | np.isnan(points[:, 0]) | np.isnan(points[:, 1]))
    return (seconds, points) if usable.all() else (seconds[usable], points[usable])


def _in_order(
    seconds: np.ndarray, points: np.ndarray, degrees: bool
) -> tuple[np.ndarray, np.ndarray]:
    if not (seconds[1:] > seconds[:-1]).all():
        seconds, first, group = np.unique(seconds, return_index=True, return_inverse=True)
        offsets = points - points[first][group]
        if degrees:  # two longitudes may lie on either side of the date line
            offsets[:, 1] -= 360 * np.round(offsets[:, 1] / 360)
        sums = np.stack([np.bincount(group, column) for column in offsets.T], 1)
        points = points[first] + sums / np.bincount(group)[:, None]
    seconds.flags.writeable = points.flags.writeable = False
    return seconds, points
