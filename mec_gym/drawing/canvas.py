"""Render a picture to a figure, an array of pixels, a window or a file."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..files.writing import write_atomically
from . import Picture

FORMATS = (".png", ".pdf", ".svg")


class Plot(Figure):
    """A figure that embeds TrueType fonts, and shows in a notebook even without pyplot.

    Attributes:
        caption: what a paper would say below it, as plain text. Empty if it has a title instead.
    """

    caption = ""

    def savefig(self, fname: Any, **options: Any) -> None:
        """Save the figure as Matplotlib does, but without Type 3 fonts, which publishers refuse."""
        # `PdfPages` embeds its fonts later, and they must be of the type that its pages assume.
        is_pages = hasattr(fname, "savefig")
        with rc_context({} if is_pages else {"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        return file_content(self, "png", dpi=150)


def figure_of(picture: Picture) -> Figure:
    """A new Matplotlib figure that shows the picture."""
    figure = Plot(dpi=100, layout="constrained")
    picture.draw(figure)
    return figure


def image_of(picture: Picture) -> np.ndarray:
    """The picture as RGB bytes of shape (height, width, 3)."""
    canvas = FigureCanvasAgg(figure_of(picture))
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


class Window:
    """A window that each frame redraws. Without a display, frames are printed as text."""

    def __init__(self) -> None:
        from matplotlib import pyplot

        self._pyplot, self._figure = pyplot, pyplot.figure("mec-gym", layout="constrained")

    def show(self, picture: Picture, seconds: float) -> None:
        """Show the picture, and wait for `seconds`."""
        if self._figure.canvas.required_interactive_framework is None:
            print(picture.text())
            return
        self._figure.clear()
        picture.draw(self._figure)
        self._pyplot.pause(seconds)

    def close(self) -> None:
        """Close the window."""
        self._pyplot.close(self._figure)


def check_format(path: Path) -> None:
    """Raise a ValueError unless a figure can be saved under this name."""
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"Cannot draw to {path}: its name must end in {', '.join(FORMATS)}")


def save(figure: Figure, path: Path, dpi: int = 130) -> None:
    """Write a figure atomically, in the format that the name ends in."""
    check_format(path)
    write_atomically(path, file_content(figure, path.suffix.lower()[1:], dpi))


def file_content(figure: Figure, kind: str, dpi: int) -> bytes:
    """The figure as a file of this kind, such as "png". A PDF gets no creation date."""
    metadata = {"CreationDate": None} if kind == "pdf" else None
    figure.savefig(file := io.BytesIO(), format=kind, dpi=dpi, metadata=metadata)
    return file.getvalue()
