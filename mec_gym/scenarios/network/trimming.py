"""Trim real places: thin out crowded sites, and cut tracks at pauses or far from the sites."""

from typing import Any

import numpy as np

from .movement import Routes

_SLOT = 1.0  # s. A part of a track that is shorter than one slot is dropped
_ROUNDING = 1e-6  # s, of a time since 1970
_STEPS_AT_ONCE = 100_000


def _tree(points: np.ndarray) -> Any:
    from scipy.spatial import KDTree  # SciPy is slow to import

    return KDTree(points)


def to_nearest(sites: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The metres from each of `points` (..., 2) to the nearest site."""
    return _tree(sites).query(points)[0]


def densest(points: np.ndarray, count: int) -> int:
    """The index of a point around which `count` different ones lie close together."""
    different, firsts = np.unique(points, axis=0, return_index=True)
    some = slice(None, None, len(different) // 1000 + 1)
    return int(firsts[some][_tree(different).query(different[some], [count])[0].argmin()])


def count_crowded(points: np.ndarray, metres: float) -> int:
    """How many of `points` (n, 2 or 3) are nearer than `metres` to another."""
    # A tree is slow among many equal points.
    different, counts = np.unique(points, axis=0, return_counts=True)
    nearest = _tree(different).query(different, 2, distance_upper_bound=metres)[0][:, 1]
    return int(counts[(counts > 1) | (nearest < metres)].sum())


def thinned(points: np.ndarray, metres: float) -> np.ndarray:
    """The indices of the points that are at least `metres` from each one kept before them."""
    firsts = np.sort(np.unique(points, axis=0, return_index=True)[1])
    points = points[firsts]
    tree, kept = _tree(points), np.ones(len(points), bool)
    for at in range(len(points)):
        if kept[at]:
            kept[tree.query_ball_point(points[at], metres * (1 - 1e-9))] = False
            kept[at] = True
    return firsts[kept]


def cut_at_pauses(
    seconds: np.ndarray, starts: np.ndarray, max_gap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Cut tracks, of which the second and later ones begin at the rows `starts`, at long pauses.

    Returns:
        Which rows stay, and the new `starts` among those. A piece in which no time passes is
        dropped, unless it was a whole track.
    """
    old_ends = np.zeros(len(seconds) + 1, bool)
    old_ends[[0, *starts, -1]] = True
    ends = np.flatnonzero(old_ends | np.pad(np.diff(seconds) > max_gap + _ROUNDING, 1))
    was_whole = old_ends[ends[:-1]] & old_ends[ends[1:]]
    stays, lengths = was_whole | (seconds[ends[1:] - 1] > seconds[ends[:-1]]), np.diff(ends)
    return stays.repeat(lengths), lengths[stays].cumsum()[:-1]


def near_sites(routes: Routes, sites: np.ndarray, metres: float) -> Routes | None:
    """The parts of routes within `metres` of a site, each as a route. None if there are none."""
    rows = np.arange(len(routes.seconds))
    # A place on the routes is a row's index, plus the share of the way to the next row.
    begins, ends = _joined(*_inside(routes, sites, metres))
    lasts = np.interp(ends, rows, routes.seconds) - np.interp(begins, rows, routes.seconds)
    stays_put = np.isin(begins, routes.starts[:-1][np.diff(routes.starts) == 1])
    begins, ends = (each[stays_put | (lasts >= _SLOT)] for each in (begins, ends))
    if not len(begins):
        return None
    counts = (np.ceil(ends) - np.floor(begins)).astype(np.int64) + 1
    starts = np.concatenate([[0], counts.cumsum()])
    places = np.arange(starts[-1]) + (np.floor(begins) - starts[:-1]).repeat(counts)
    places[starts[:-1]], places[starts[1:] - 1] = begins, ends
    seconds, east, north = (np.interp(places, rows, x) for x in (routes.seconds, *routes.points.T))
    return Routes(seconds - seconds[starts[:-1]].repeat(counts), np.stack([east, north], 1), starts)


def _inside(routes: Routes, sites: np.ndarray, metres: float) -> tuple[np.ndarray, np.ndarray]:
    """Where each step from a row to the next enters and leaves the circle around each site."""
    tree, points = _tree(sites), routes.points
    has_next = np.ones(len(points), bool)
    has_next[routes.starts[1:] - 1] = False
    begins, ends = [], []
    for first in range(0, len(points), _STEPS_AT_ONCE):
        rows = np.arange(first, min(first + _STEPS_AT_ONCE, len(points)))
        steps = points[rows + has_next[rows]] - points[rows]
        middles, halves = points[rows] + steps / 2, np.hypot(*steps.T) / 2
        distances = tree.query(middles)[0]
        is_inside = distances + halves <= metres
        begins.append(rows[is_inside])
        ends.append((rows + has_next[rows])[is_inside])

        edge = np.flatnonzero(~is_inside & (distances - halves <= metres))
        near = tree.query_ball_point(middles[edge], metres + halves[edge])
        pairs = edge.repeat([len(each) for each in near])
        offsets = points[rows[pairs]] - sites[[site for each in near for site in each]]
        enters, leaves = _crossing(offsets, steps[pairs], metres)
        begins.append((rows[pairs] + enters)[enters < leaves])
        ends.append((rows[pairs] + leaves)[enters < leaves])
    return np.concatenate(begins), np.concatenate(ends)


def _crossing(starts: np.ndarray, steps: np.ndarray, radius: float) -> tuple[Any, Any]:
    """The fractions of each step at which it enters and leaves the circle around 0.

    The two are equal if the step is never inside.
    """
    squares, towards = (steps**2).sum(1), -(starts * steps).sum(1)
    width = np.sqrt((towards**2 - squares * ((starts**2).sum(1) - radius**2)).clip(0))
    return ((towards - width) / squares).clip(0, 1), ((towards + width) / squares).clip(0, 1)


def _joined(begins: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The union of intervals."""
    order = np.argsort(begins, kind="stable")
    begins, reached = begins[order], np.maximum.accumulate(ends[order])
    is_first = begins > np.concatenate([[-1], reached[:-1]]) + 1e-9
    return begins[is_first], reached[np.roll(is_first, -1)]
