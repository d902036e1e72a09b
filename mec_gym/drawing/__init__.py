"""Pictures of one step. Matplotlib is imported on first use, so stepping an env never loads it."""

from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Picture(Protocol):
    """What `render()` shows."""

    def text(self) -> str:
        """The picture in plain characters."""

    def draw(self, figure: "Figure") -> None:
        """Set the empty figure's size, and draw on it."""
