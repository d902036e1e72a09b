"""The network's map in plain characters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .network_map import NetworkMap

_COLUMNS, _ROWS = 62, 29  # about square, as a character is twice as tall as it is wide
_MOST_LISTED = 30
_NUDGES = sorted(
    ((down, right) for down in range(-2, 3) for right in range(-4, 5)),
    key=lambda nudge: (2 * nudge[0]) ** 2 + nudge[1] ** 2,
)


def map_text(view: NetworkMap) -> str:
    """The map in a frame of fixed size, and below it each server's users."""
    grid = np.full((_ROWS, _COLUMNS), " ")
    low, high = view.limits
    ends = view.trails().reshape(-1, 2)
    rows, columns = _cells(view, ends[((ends > low) & (ends < high)).all(1)])
    grid[rows, columns] = "."
    for server, (row, column) in enumerate(zip(*_cells(view, view.sites), strict=True), 1):
        _write(grid, row, column - 1, f"[{server}]")
    places, beyond = view.places()
    for user, row, column in zip(view.shown, *_cells(view, places), strict=True):
        _write(grid, row, column, f"{view.placement[user] or 'o'}{'*' * int(view.started[user])}")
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


def _cells(view: NetworkMap, points: np.ndarray) -> np.ndarray:
    low, high = view.limits
    across, up = ((points - low) / (high - low)).T
    return np.array([(1 - up) * _ROWS, across * _COLUMNS]).astype(int)


def _write(grid: np.ndarray, row: int, column: int, text: str) -> None:
    """Write at the nearest place that is free, so that neighbours do not run into one number."""
    for down, right in _NUDGES:
        first = min(max(column + right, 0), _COLUMNS - len(text))
        line = grid[min(max(row + down, 0), _ROWS - 1)]
        if set(line[max(first - 1, 0) : first + len(text) + 1]) <= {" ", "."}:
            line[first : first + len(text)] = list(text)
            return


def _users_of(view: NetworkMap, server: int) -> str:
    users = np.flatnonzero(view.placement == server)
    names = [f"{user}{'*' * int(view.started[user])}" for user in users[:_MOST_LISTED]]
    more = f" and {len(users) - _MOST_LISTED:,} more" if len(users) > _MOST_LISTED else ""
    return f"user{'s' * (len(users) > 1)} {', '.join(names)}{more}" if names else "nobody"
