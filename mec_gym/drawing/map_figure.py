"""The network's map as a picture."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .network_map import NetworkMap
from .style import COLOURS, GREY

_INCHES = (6.4, 6.72)  # multiples of 16 pixels, as video encoders like
_AXES = (0.135, 0.135, 0.84, 0.8)  # fixed, so that the map stands still from frame to frame
_MOST_LABELS = 40
_SITE_SHARE = 0.045  # of the map's width, that a site's square needs


def draw_map(view: NetworkMap, figure: Figure) -> None:
    """Set the empty figure's size, and draw the map on it."""
    figure.set_size_inches(*_INCHES)
    figure.set_layout_engine("none")
    axes = figure.add_axes(_AXES)
    (left, bottom), (right, top) = view.limits
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel="x (m)", ylabel="y (m)", aspect=1)
    axes.tick_params(labelsize=8)
    axes.ticklabel_format(style="plain", useOffset=False)  # map coordinates run into millions
    axes.locator_params(nbins=7)
    colours = np.array([GREY, *np.resize(COLOURS, len(view.sites))])  # by action
    trails = list(view.trails().swapaxes(0, 1))
    axes.add_collection(LineCollection(trails, colors=GREY, lw=1.4, ls=":"), autolim=False)
    _draw_sites(axes, view, colours)
    any_beyond = _draw_users(axes, view, colours)
    figure.suptitle(view.heading, y=0.98, fontsize=10)
    handles = _legend(any_beyond)
    spacing: dict[str, Any] = {"columnspacing": 1.0, "handletextpad": 0.4, "handlelength": 1.4}
    figure.legend(
        handles=handles, loc="lower center", ncols=6, frameon=False, fontsize=9, **spacing
    )


def _scatter(axes: Axes, points: np.ndarray, **style: Any) -> None:
    axes.scatter(points[:, 0], points[:, 1], **style)


def _draw_sites(axes: Axes, view: NetworkMap, colours: np.ndarray) -> None:
    _scatter(axes, view.sites, s=20, c=colours[1:], marker="s", zorder=3)
    if len(view.sites) > _MOST_LABELS:
        return
    squares = _set_apart(view.sites, _SITE_SHARE * np.ptp(view.limits[:, 0]))
    pointers = list(np.stack([view.sites, squares], 1))
    axes.add_collection(LineCollection(pointers, colors=colours[1:], lw=2.5), autolim=False)
    _scatter(axes, squares, s=210, c=colours[1:], marker="s", edgecolors="white", zorder=3)
    style: dict[str, Any] = {"color": "white", "weight": "bold", "size": 8.5, "zorder": 6}
    for server, (x, y) in enumerate(squares, 1):
        axes.text(x, y, str(server), ha="center", va="center_baseline", **style)


def _set_apart(sites: np.ndarray, width: float) -> np.ndarray:
    """The nearest place to each site where its square hides no other. Real sites share roofs."""
    grid = np.mgrid[-12:13, -12:13].reshape(2, -1).T * width / 2
    shifts = grid[np.argsort(np.hypot(*grid.T), kind="stable")]
    squares = sites.copy()
    for index in range(1, len(sites)):
        apart = np.abs((sites[index] + shifts)[:, None] - squares[:index]).max(-1).min(-1)
        squares[index] += shifts[(apart >= 0.99 * width).argmax()]
    return squares


def _draw_users(axes: Axes, view: NetworkMap, colours: np.ndarray) -> bool:
    users, (places, beyond) = view.shown, view.places()
    servers, started = view.placement[users], view.started[users]
    served, size = servers > 0, 42 if len(users) <= _MOST_LABELS else 12
    links = np.stack([places[served], view.sites[servers[served] - 1]], 1)
    lines = LineCollection(list(links), colors=colours[servers[served]], lw=1.2, alpha=0.8)
    axes.add_collection(lines, autolim=False)
    faces, edges = np.where(served, colours[servers], "white"), colours[servers]
    for marker, these in (("o", ~beyond), ("X", beyond)):
        _scatter(
            axes, places[these], s=size, c=faces[these], marker=marker, ec=edges[these], zorder=4
        )
    _scatter(axes, places[started], s=size * 5, fc="none", ec="black", lw=1.3, zorder=4)
    if len(users) <= _MOST_LABELS:
        for user, place in zip(users, places, strict=True):
            axes.annotate(str(user), place, (6, 6), textcoords="offset points", size=8, zorder=5)
    return bool(beyond.any())


def _legend(any_beyond: bool) -> list[Line2D]:
    def mark(label: str, marker: str, colour: str, **style: Any) -> Line2D:
        return Line2D([], [], label=label, marker=marker, color=colour, **{"ls": "", **style})

    return [
        mark("server", "s", COLOURS[0], ms=9),
        mark("its user", "o", COLOURS[0], ls="-"),
        mark("no VM", "o", GREY, mfc="white"),
        mark("VM just started", "o", "black", mfc="none", ms=12),
        mark("trail", "", GREY, ls=":"),
        *[mark("off the map", "X", GREY)] * any_beyond,
    ]
