"""The style of figures for one column of a paper: small, legible in greyscale, fonts embedded."""

import math
from contextlib import AbstractContextManager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from ..drawing.style import COLOURS
from .figure_text import FONT

COLUMN_INCHES = 3.5
_MARKERS = "os^vDP<>X*h"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_FILLS = ("none", "full", "left")
_LEAST_GAP = 1e-7
_STYLE: dict[Any, Any] = {
    "font.family": FONT,
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.5,
    "axes.grid": True,
    "grid.color": "0.88",
    "axes.axisbelow": True,
    "figure.constrained_layout.use": True,
    "text.parse_math": False,  # so that $ and \ in a name are plain characters
    "text.usetex": False,
}


def paper_style() -> AbstractContextManager[None]:
    """A context manager within which Matplotlib uses this style."""
    return mpl.rc_context(_STYLE)


def line_style(index: int, **changes: Any) -> dict[str, Any]:
    """The Matplotlib keywords for the line with this index, with `changes` applied.

    Marker and dashes differ along with the colour, so that lines differ in greyscale too. The
    first markers are hollow, as lines may coincide.
    """
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "fillstyle": _FILLS[index // len(_MARKERS) % len(_FILLS)],
        **changes,
    }


def gap_scale(axes: Axes, along: str, gaps: np.ndarray) -> None:
    """Give the axis "x" or "y" a log scale for optimality gaps, which can also show 0.

    `gaps` has shape (..., 3), with a mean and the two ends of its interval.
    """
    means = gaps[..., 0][np.isfinite(gaps[..., 0])]
    if not (means > _LEAST_GAP).any():
        getattr(axes, f"set_{along}lim")(-0.05, 1)
        return
    most = 1.4 * np.nanmax(gaps)
    least = min(means[means > _LEAST_GAP].min() / 2, most / 10)
    decades = range(math.floor(math.log10(least)), math.ceil(math.log10(most)))
    getattr(axes, f"set_{along}scale")("symlog", linthresh=least, linscale=0.1 * len(decades) + 0.1)
    steps = (1, 3) if most / least < (1000 if along == "y" else 50) else (1,)
    ticks, minor = (
        [step * 10.0**power for power in decades for step in each if step * 10.0**power >= least]
        for each in (steps, range(1, 10))
    )
    ticks = [tick for tick in ticks if tick <= most]
    ticks = ticks[::-2] if along == "x" and len(ticks) > 4 else ticks
    zero = means.min() <= _LEAST_GAP
    axis = getattr(axes, f"{along}axis")
    axis.set_ticks([0.0, *ticks] if zero else ticks)
    axis.set_ticks(minor, minor=True)
    plain_ticks(axis)
    getattr(axes, f"set_{along}lim")(-0.3 * least if zero else least, most)


def plain_ticks(axis: Any) -> None:
    """Write the tick labels as plain numbers. A log axis would otherwise write them as maths."""
    axis.set_major_formatter(lambda value, _: f"{value:,.10g}".replace("e-0", "e-"))
    axis.set_minor_formatter(ticker.NullFormatter())
