"""Put a scenario's sites and tracks on one plane, and refuse those that do not belong together."""

import math
import warnings

import numpy as np

from ...files.text import warn
from ..radio import Radio
from .globe import centroid, in_space, metres_from, project
from .movement import Routes
from .places import Sites, Tracks
from .scenario import NetworkScenario
from .trimming import densest, near_sites, to_nearest

_NEAR_LIMIT = 50_000.0  # m. A `near` that is further from every site is a mistake
_ALWAYS_IN_REACH = 1000.0  # m. Nearer than this, a weak link is due to the radio's settings
_MOST_SPACING = 3000.0  # m between neighbouring sites that are plausibly in one town
_OUTLIER = 4  # an outlier's distance from the middle exceeds this times the 80th percentile
_WORTH_A_WARNING = 200.0  # m. If outliers move the servers further, there is a warning
_SWAPPED = " They would be close with latitude and longitude swapped: check the order of both."


class OutOfReachWarning(UserWarning):
    """Users spend much of their time where no site can serve them."""


def lay_out(scenario: NetworkScenario, num_servers: int) -> tuple[np.ndarray, Routes | None]:
    """The servers' sites (num_servers, 2) and the users' routes, if any, in metres."""
    sites, tracks = scenario.sites, scenario.mobility
    if sites is None:
        lattice = hexagonal_lattice(num_servers, scenario.site_spacing)
        if tracks is None:
            return lattice, None
        origin = _middle(tracks)
        placed = lattice if tracks.degrees else lattice + origin
    else:
        chosen = _choose(sites, num_servers)
        origin = centroid(chosen, sites.degrees)
        placed = project(chosen, origin) if sites.degrees else chosen
        if sites.near is None and num_servers < len(sites.positions):
            _check_together(sites, placed)
            _check_outliers(sites, chosen)
        if tracks is None:
            return placed, None
    points = np.concatenate(tracks.positions)
    routes = Routes.of(tracks.times, project(points, origin) if tracks.degrees else points)
    if tracks.within is not None:
        routes = _kept_near(scenario, placed, routes, tracks.within)
    _check_reach(scenario, placed, routes)
    return placed, routes


def area_of(scenario: NetworkScenario, sites: np.ndarray, routes: Routes | None) -> np.ndarray:
    """The lower and upper corner (2, 2) of the sites and of where users go near them."""
    low, high = sites.min(0), sites.max(0)
    if routes is None:
        return np.stack([low - scenario.waypoint_radius, high + scenario.waypoint_radius])
    visited = routes.points.min(0), routes.points.max(0)
    return np.stack(
        [
            visited[0].clip(low - _ALWAYS_IN_REACH, low),
            visited[1].clip(high, high + _ALWAYS_IN_REACH),
        ]
    )


def _middle(tracks: Tracks) -> np.ndarray:
    """The recorded point nearest to the centroid, which may itself lie far from any road."""
    points = np.concatenate(tracks.positions)
    return points[metres_from(centroid(points, tracks.degrees), points, tracks.degrees).argmin()]


def _choose(sites: Sites, count: int) -> np.ndarray:
    points, degrees = sites.positions, sites.degrees
    if len(points) < count:
        raise ValueError(
            f"num_servers is {count}, but there are only {len(points)} site(s). "
            f"Give more sites, or set num_servers to {len(points)}."
        )
    near = centroid(points, degrees) if sites.near is None else np.array(sites.near)
    metres = metres_from(near, points, degrees)
    if sites.near is not None and metres.min() > _NEAR_LIMIT:
        raise ValueError(
            f"near = [{near[0]:g}, {near[1]:g}] is {metres.min() / 1000:,.0f} km from the nearest "
            f"site.{_SWAPPED if _close_if_swapped(near, sites) else ''}"
        )
    return _nearest(points, metres, count)


def _nearest(points: np.ndarray, metres: np.ndarray, count: int) -> np.ndarray:
    # Rounded, so that the choice among equally distant sites does not depend on the last bit.
    return points[np.sort(np.argsort(metres.round(6), kind="stable")[:count])]


def _check_together(sites: Sites, placed: np.ndarray) -> None:
    """Warn if the chosen sites are far apart, as when the centroid lies between towns."""
    if (width := np.ptp(placed, axis=0).max()) > _MOST_SPACING * math.sqrt(len(placed)):
        dense = sites.positions[densest(in_space(sites.positions, sites.degrees), len(placed))]
        warnings.warn(
            f"The {len(placed)} sites nearest to the centroid are spread over {width / 1000:,.0f} "
            f"km. Pick a place with near, such as near = [{dense[0]:.8g}, {dense[1]:.8g}].",
            OutOfReachWarning,
            stacklevel=2,
        )


def _check_outliers(sites: Sites, chosen: np.ndarray) -> None:
    """Warn if a few distant sites pull the centroid, and so the servers, out of the centre."""
    points, degrees = sites.positions, sites.degrees
    in_metres = in_space(points, degrees)
    metres = np.linalg.norm(in_metres - np.median(in_metres, axis=0), axis=1)
    is_far = metres > _OUTLIER * np.quantile(metres, 0.8, method="lower")
    if not is_far.any() or (~is_far).sum() < len(chosen):
        return
    centre = centroid(points[~is_far], degrees)
    others = _nearest(points, metres_from(centre, points, degrees), len(chosen))
    (moved,) = metres_from(centroid(others, degrees), centroid(chosen, degrees)[None], degrees)
    if moved > _WORTH_A_WARNING:
        warn(
            f"{is_far.sum():,} of {len(points):,} sites lie far from the rest, up to "
            f"{metres.max() / 1000:,.0f} km. They move the centroid, and so the servers by "
            f"{moved / 1000:,.1f} km. Pick a place with near, such as the centroid of the rest: "
            f"near = [{centre[0]:.8g}, {centre[1]:.8g}]."
        )


def _close_if_swapped(point: np.ndarray, sites: Sites) -> bool:
    return sites.degrees and metres_from(point[::-1], sites.positions, True).min() < _NEAR_LIMIT


def _kept_near(
    scenario: NetworkScenario, placed: np.ndarray, routes: Routes, within: float
) -> Routes:
    if near := near_sites(routes, placed, within):
        return near
    distance = to_nearest(placed, routes.points).min()
    raise ValueError(
        f"No track stays within = {within:g} m of a site in use for a second. Their nearest row "
        f"is {distance:,.0f} m from one.{_advice(scenario, len(placed), distance)}"
    )


def _check_reach(scenario: NetworkScenario, placed: np.ndarray, routes: Routes) -> None:
    metres = to_nearest(placed, routes.samples())  # (tracks, samples)
    beyond = _out_of_reach(metres, scenario.radio)
    if beyond.all():
        raise ValueError(
            f"The tracks are far from every site: they come no nearer than "
            f"{metres.min() / 1000:,.1f} km, which is out of the radio's reach."
            + _advice(scenario, len(placed), metres.min())
        )
    lost = beyond.all(1).sum()
    if lost or beyond.mean() > 0.5:
        warnings.warn(
            f"Users on these tracks are out of every site's reach for {beyond.mean():.0%} of the "
            f"time, up to {metres.max() / 1000:,.1f} km away"
            + (f", and {lost:,} of {len(beyond):,} tracks never come within it." if lost else ".")
            + " To keep only the parts near the sites, set within, in metres.",
            OutOfReachWarning,
            stacklevel=2,
        )


def _out_of_reach(metres: np.ndarray, radio: Radio) -> np.ndarray:
    """Where an uplink without shadowing has only the radio's least rate."""
    loss_db = radio.path_loss_db(np.maximum(metres, radio.nearest))
    rate = radio.shannon_rate(1 + radio.snr(radio.uplink_power_dbm, loss_db))
    return (rate <= radio.least_rate) & (metres > _ALWAYS_IN_REACH)


def _advice(scenario: NetworkScenario, num_servers: int, distance: float) -> str:
    sites, tracks = scenario.sites, scenario.mobility
    if sites is None or tracks is None:
        return " Lower site_spacing, or give sites."
    middle = _middle(tracks)
    if distance > _NEAR_LIMIT and _close_if_swapped(middle, sites):
        return _SWAPPED
    if metres_from(middle, sites.positions, sites.degrees).min() < _ALWAYS_IN_REACH:
        return (
            f" Only {num_servers} of the {len(sites.positions):,} sites are used: pick others "
            f"with near = [{middle[0]:.8g}, {middle[1]:.8g}]."
        )
    return " Check that both are of the same place, in the same coordinates."


def hexagonal_lattice(count: int, spacing: float) -> np.ndarray:
    """The `count` points (count, 2) nearest to one point of the lattice, with their mean at 0."""
    reach = math.isqrt(count) + 1
    along, across = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    points = np.stack([along + across / 2, across * math.sqrt(3) / 2], 1)
    ring = along**2 + along * across + across**2  # the squared distance, exactly
    angle = np.arctan2(points[:, 1], points[:, 0]) % (2 * math.pi)
    chosen = points[np.lexsort((angle, ring))[:count]]
    return (chosen - chosen.mean(0)) * spacing
