"""The hexagonal lattice, and the plane that degrees are projected onto."""

import math

import numpy as np

EARTH_RADIUS = 6_371_008.8  # m, the mean


def hexagonal_lattice(count: int, spacing: float) -> np.ndarray:
    """The `count` points (count, 2) nearest to one point of the lattice, with their mean at 0."""
    reach = math.isqrt(count) + 1
    along, across = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    points = np.stack([along + across / 2, across * math.sqrt(3) / 2], 1)
    ring = along**2 + along * across + across**2  # the squared distance, exactly
    angle = np.arctan2(points[:, 1], points[:, 0]) % (2 * math.pi)
    chosen = points[np.lexsort((angle, ring))[:count]]
    return (chosen - chosen.mean(0)) * spacing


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


def _on_globe(points: np.ndarray) -> np.ndarray:
    latitude, longitude = np.radians(points).T
    radius = np.cos(latitude)
    return np.stack([radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)], 1)
