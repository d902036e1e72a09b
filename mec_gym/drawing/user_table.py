"""One step as a table with a row per user, for a problem that has no timeline."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .style import COLOURS, GREY, literal, title_with_limit, users_shown
from .timeline import MAX_ROWS, figure_inches

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 6


@dataclass(frozen=True)
class UserTable:
    """A picture of per-user `columns`, with the action first, and of the frame's `totals`."""

    title: str
    columns: dict[str, np.ndarray]
    totals: dict[str, float]

    @property
    def _users(self) -> np.ndarray:
        return users_shown(self.columns["action"], MAX_ROWS)

    @property
    def _heading(self) -> list[str]:
        title = title_with_limit(self.title, len(self.columns["action"]), MAX_ROWS)
        totals = ", ".join(f"{name} {value:.4g}" for name, value in self.totals.items())
        return [title, totals] if totals else [title]

    def text(self) -> str:
        """The table in plain characters."""
        users = self._users
        columns = [["user", *map(str, users)]]
        for name, values in self.columns.items():
            columns.append([name, *(f"{value:.4g}" for value in values[users].astype(float))])
        widths = [max(map(len, column)) for column in columns]
        rows = [
            "  ".join(entry.rjust(width) for entry, width in zip(row, widths, strict=True))
            for row in zip(*columns, strict=True)
        ]
        return "\n".join([*self._heading, *rows, ""])

    def draw(self, figure: Figure) -> None:
        """Set the empty figure's size, and draw a bar chart for each of the first columns."""
        users, names = self._users, list(self.columns)[:_MOST_PANELS]
        figure.set_size_inches(*figure_inches(len(users) + 1))
        rows, acts = np.arange(len(users)), self.columns["action"][users] != 0
        colours = [COLOURS[0] if each else GREY for each in acts]
        panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
        for axes, name in zip(panels, names, strict=True):
            values = self.columns[name][users].astype(float)
            axes.barh(rows, np.where(np.isfinite(values), values, math.nan), 0.7, color=colours)
            axes.set_xlabel(literal(name, 20))
            axes.locator_params(axis="x", nbins=3)
            if not (values < 0).any():
                axes.set_xlim(left=0)
        panels[0].set_yticks(rows, map(str, users), fontsize=9 if len(users) <= 25 else 6.5)
        panels[0].set(ylim=(len(users) - 0.4, -0.6), ylabel="user (grey: action 0)")
        figure.suptitle("\n".join(literal(line, 100) for line in self._heading))
