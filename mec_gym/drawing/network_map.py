"""One slot of the network as a map: who is served where, as text and as a figure."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .style import COLOURS, GREY, title_with_limit, users_shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

TRAIL_SLOTS = 12
MAX_USERS_SHOWN = 1000
_LEAST_WIDTH = 50.0  # m
_MARGIN = 1.08
_COLUMNS, _ROWS = 62, 29  # about square, as a character is twice as tall as it is wide
_MOST_LISTED = 30
_OFFSETS = sorted(
    ((down, right) for down in range(-2, 3) for right in range(-4, 5)),
    key=lambda offset: (2 * offset[0]) ** 2 + offset[1] ** 2,
)
_INCHES = (6.4, 6.72)  # multiples of 16 pixels, as video encoders like
_AXES = (0.135, 0.135, 0.84, 0.8)  # fixed, so that the map stands still from frame to frame
_MOST_LABELS = 40
_SITE_SHARE = 0.045  # of the map's width, that a site's square needs


@dataclass(frozen=True)
class NetworkMap:
    """What a map shows. Positions are in metres, and servers count from 1, as in an action.

    Args:
        title: one line about the slot.
        sites: (M, 2).
        area: the lower and upper corner (2, 2) of the ground to show, the same in every slot.
        positions, velocities: (slots, K, 2) of the last slots, the one shown last.
        placement: (K,), each user's server, or 0 for none.
        started: (K,), whether the user's VM started in this slot.
    """

    title: str
    sites: np.ndarray
    area: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    placement: np.ndarray
    started: np.ndarray

    @property
    def limits(self) -> np.ndarray:
        """The lower and upper corner (2, 2) of a square around the area."""
        low, high = self.area
        half = max((high - low).max(), _LEAST_WIDTH) * _MARGIN / 2
        return (low + high) / 2 + np.array([[-half], [half]])

    @property
    def shown(self) -> np.ndarray:
        """The users to draw. If there are too many, those with a VM are preferred."""
        return users_shown(self.placement, MAX_USERS_SHOWN)

    @property
    def heading(self) -> str:
        """The title, which says so if users are left out."""
        return title_with_limit(self.title, len(self.placement), MAX_USERS_SHOWN)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Where to draw the shown users, and which of them are off the map and so at its edge."""
        true = self.positions[-1, self.shown]
        low, high = self.limits
        inset = (high - low) / 60
        places = true.clip(low + inset, high - inset)
        return places, (places != true).any(1)

    def trails(self) -> np.ndarray:
        """The shown users' positions (slots, users, 2), with NaN before a track restarted."""
        positions = self.positions[:, self.shown]
        jumps = np.abs(np.diff(positions, axis=0) - self.velocities[1:, self.shown]).max(-1) > 1e-3
        positions[:-1][np.logical_or.accumulate(jumps[::-1])[::-1]] = np.nan
        return positions

    def text(self) -> str:
        """The map in plain characters."""
        return _as_text(self)

    def draw(self, figure: Figure) -> None:
        """Set the empty figure's size, and draw on it."""
        _draw(self, figure)


def _as_text(view: NetworkMap) -> str:
    """The map in a frame of fixed size, and below it each server's users."""
    grid = np.full((_ROWS, _COLUMNS), " ")
    low, high = view.limits
    ends = view.trails().reshape(-1, 2)
    rows, columns = _rows_and_columns(view, ends[((ends > low) & (ends < high)).all(1)])
    grid[rows, columns] = "."
    for server, (row, column) in enumerate(
        zip(*_rows_and_columns(view, view.sites), strict=True), 1
    ):
        _write(grid, row, column - 1, f"[{server}]")
    places, beyond = view.places()
    for user, row, column in zip(view.shown, *_rows_and_columns(view, places), strict=True):
        _write(grid, row, column, f"{view.placement[user] or 'o'}{_star(view, user)}")
    edge = f"+{'-' * _COLUMNS}+"
    lines = [view.heading, edge, *(f"|{''.join(row)}|" for row in grid), edge]
    lines.append("[1] site of server 1  1 its user  o no VM  * VM just started  . trail")
    lines.append(
        f"{high[0] - low[0]:,.0f} m across"
        + (f"; {beyond.sum():,} user(s) beyond it, drawn at the edge" if beyond.any() else "")
    )
    for server in range(1, min(len(view.sites), _MOST_LISTED) + 1):
        lines.append(f"server {server}: {_users_of(view, server)}")
    if len(view.sites) > _MOST_LISTED:
        lines.append(f"and {len(view.sites) - _MOST_LISTED:,} more servers")
    return "\n".join([*lines, f"no VM: {_users_of(view, 0)}\n"])


def _rows_and_columns(view: NetworkMap, points: np.ndarray) -> np.ndarray:
    low, high = view.limits
    across, up = ((points - low) / (high - low)).T
    return np.array([(1 - up) * _ROWS, across * _COLUMNS]).astype(int)


def _write(grid: np.ndarray, row: int, column: int, text: str) -> None:
    """Write at the nearest place that is free, so that neighbours do not run into one number."""
    for down, right in _OFFSETS:
        first = min(max(column + right, 0), _COLUMNS - len(text))
        line = grid[min(max(row + down, 0), _ROWS - 1)]
        if set(line[max(first - 1, 0) : first + len(text) + 1]) <= {" ", "."}:
            line[first : first + len(text)] = list(text)
            return


def _users_of(view: NetworkMap, server: int) -> str:
    users = np.flatnonzero(view.placement == server)
    names = [f"{user}{_star(view, user)}" for user in users[:_MOST_LISTED]]
    more = f" and {len(users) - _MOST_LISTED:,} more" if len(users) > _MOST_LISTED else ""
    noun = "users" if len(users) > 1 else "user"
    return f"{noun} {', '.join(names)}{more}" if names else "nobody"


def _star(view: NetworkMap, user: int) -> str:
    return "*" if view.started[user] else ""


def _draw(view: NetworkMap, figure: Figure) -> None:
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
    trails = view.trails().swapaxes(0, 1)
    _lines(axes, trails, colors=GREY, lw=1.4, ls=":")
    _draw_sites(axes, view, colours)
    any_beyond = _draw_users(axes, view, colours)
    figure.suptitle(view.heading, y=0.98, fontsize=10)
    handles = _legend(any_beyond)
    spacing: dict[str, Any] = {"columnspacing": 1.0, "handletextpad": 0.4, "handlelength": 1.4}
    figure.legend(
        handles=handles, loc="lower center", ncols=6, frameon=False, fontsize=9, **spacing
    )


def _lines(axes: Axes, lines: np.ndarray, **style: Any) -> None:
    from matplotlib.collections import LineCollection

    axes.add_collection(LineCollection(list(lines), **style), autolim=False)


def _scatter(axes: Axes, points: np.ndarray, **style: Any) -> None:
    axes.scatter(points[:, 0], points[:, 1], **style)


def _draw_sites(axes: Axes, view: NetworkMap, colours: np.ndarray) -> None:
    _scatter(axes, view.sites, s=20, c=colours[1:], marker="s", zorder=3)
    if len(view.sites) > _MOST_LABELS:
        return
    squares = _set_apart(view.sites, _SITE_SHARE * np.ptp(view.limits[:, 0]))
    pointers = np.stack([view.sites, squares], 1)
    _lines(axes, pointers, colors=colours[1:], lw=2.5)
    _scatter(axes, squares, s=210, c=colours[1:], marker="s", edgecolors="white", zorder=3)
    style: dict[str, Any] = {"color": "white", "weight": "bold", "size": 8.5, "zorder": 6}
    for server, (x, y) in enumerate(squares, 1):
        axes.text(x, y, str(server), ha="center", va="center_baseline", **style)


def _set_apart(sites: np.ndarray, width: float) -> np.ndarray:
    """The nearest place to each site where its square hides no other. Real sites may coincide."""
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
    _lines(axes, links, colors=colours[servers[served]], lw=1.2, alpha=0.8)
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
    from matplotlib.lines import Line2D

    def mark(label: str, marker: str, colour: str, **style: Any) -> Line2D:
        return Line2D([], [], label=label, marker=marker, color=colour, **{"ls": "", **style})

    handles = [
        mark("server", "s", COLOURS[0], ms=9),
        mark("its user", "o", COLOURS[0], ls="-"),
        mark("no VM", "o", GREY, mfc="white"),
        mark("VM just started", "o", "black", mfc="none", ms=12),
        mark("trail", "", GREY, ls=":"),
    ]
    if any_beyond:
        handles.append(mark("off the map", "X", GREY))
    return handles
