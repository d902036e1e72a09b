"""One slot of the network as a map: who is served where. The two renderers draw this."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .map_text import map_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRAIL_SLOTS = 12
MAX_USERS_SHOWN = 1000
_LEAST_WIDTH = 50.0  # m
_MARGIN = 1.08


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
        """The users that are drawn: all of them, or in a crowd those with a VM first."""
        return np.sort(np.argsort(self.placement == 0, kind="stable")[:MAX_USERS_SHOWN])

    @property
    def heading(self) -> str:
        """The title, which says so if users are left out."""
        crowded = len(self.placement) > MAX_USERS_SHOWN
        return self.title + (f" ({MAX_USERS_SHOWN:,} shown)" if crowded else "")

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Where to draw the shown users, and which of them are at the edge for being beyond it."""
        true = self.positions[-1, self.shown]
        low, high = self.limits
        inset = (high - low) / 60
        places = true.clip(low + inset, high - inset)
        return places, (places != true).any(1)

    def trails(self) -> np.ndarray:
        """The shown users' positions (slots, users, 2), with NaN before a track began anew."""
        positions = self.positions[:, self.shown]
        jumps = np.abs(np.diff(positions, axis=0) - self.velocities[1:, self.shown]).max(-1) > 1e-3
        positions[:-1][np.logical_or.accumulate(jumps[::-1])[::-1]] = np.nan
        return positions

    def text(self) -> str:
        """The map in plain characters."""
        return map_text(self)

    def draw(self, figure: "Figure") -> None:
        """Set the empty figure's size, and draw on it."""
        from .map_figure import draw_map

        draw_map(self, figure)
