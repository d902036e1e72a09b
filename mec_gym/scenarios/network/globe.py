"""From latitude and longitude to metres."""

import math

import numpy as np

EARTH_RADIUS = 6_371_008.8  # m, the mean


def centroid(points: np.ndarray, degrees: bool) -> np.ndarray:
    """The mean of `points` (n, 2). For degrees it is taken on the globe, across the date line."""
    if not degrees:
        return points.mean(0)
    x, y, z = _on_globe(points).mean(0)
    return np.degrees([math.atan2(z, math.hypot(x, y)), math.atan2(y, x)])


def project(points: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Rows of (latitude, longitude) as metres (east, north) of `origin`.

    The projection is azimuthal equidistant: distances from the origin are those on the globe.
    """
    longitude = math.radians(origin[1])
    up = _on_globe(origin[None])[0]
    east = np.array([-math.sin(longitude), math.cos(longitude), 0.0])
    on_globe = _on_globe(points)
    x, y, z = ((on_globe * axis).sum(1) for axis in (east, np.cross(up, east), up))
    metres, bearing = EARTH_RADIUS * np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    return np.stack([metres * np.cos(bearing), metres * np.sin(bearing)], 1)


def metres_from(point: np.ndarray, points: np.ndarray, degrees: bool) -> np.ndarray:
    """How far each of `points` (n, 2) is from `point`."""
    return np.hypot(*(project(points, point) if degrees else points - point).T)


def in_space(points: np.ndarray, degrees: bool) -> np.ndarray:
    """`points` (n, 2) in metres, so that short distances are right anywhere on the globe."""
    return EARTH_RADIUS * _on_globe(points) if degrees else points


def _on_globe(points: np.ndarray) -> np.ndarray:
    latitude, longitude = np.radians(points).T
    radius = np.cos(latitude)
    return np.stack([radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)], 1)
