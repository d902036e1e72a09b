"""Tables and a plot that compare a server's measured slowdown with the fitted sharing models."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..drawing.canvas import Plot, file_content
from ..model.sharing import EQUAL, FORMULAS, ServerModel, Speeds
from ..tables import Table, percent
from .figure_text import FigureText
from .style import COLUMN_INCHES, line_style, paper_style

_MOST_ROWS = 32


def summary(speeds: Speeds) -> list[Any]:
    """The measured curve, each model's fit and the highest throughput, for `terminal.show`."""
    sizes = np.arange(1, len(speeds.values) + 1)
    totals = sizes / speeds.slowdowns
    shown = np.unique(np.linspace(0, len(sizes) - 1, _MOST_ROWS).round().astype(int))
    curve = [[f"{sizes[i]:,}", f"{speeds.slowdowns[i]:,.2f}", f"{totals[i]:,.2f}"] for i in shown]
    fits = {formula: speeds.fit(formula) for formula in FORMULAS}
    models = [[name, f"{d:.3g}", percent(error)] for name, (d, error) in fits.items()]
    models.append([EQUAL, "-", percent(np.abs(totals - 1).max())])  # n jobs have slowdown n
    return [
        Table(["jobs at once", "slowdown", "total throughput"], curve),
        Table(["sharing", "best d", "worst error"], models),
        f"The total throughput is at most {totals.max():,.1f} times that of one job.",
    ]


def plot_files(
    speeds: Speeds, seconds: Mapping[int, Sequence[float]], names: Sequence[str]
) -> dict[str, bytes]:
    """The content of the plot's files, by name. `seconds` has the run times by number of jobs."""
    with paper_style():
        figure = _plot(speeds, seconds)
        return {name: file_content(figure, Path(name).suffix[1:], dpi=200) for name in names}


def _plot(speeds: Speeds, seconds: Mapping[int, Sequence[float]]) -> Figure:
    sizes = np.arange(1, len(speeds.values) + 1)
    curves = {"measured": speeds.slowdowns}
    for formula in FORMULAS:
        degradation = speeds.fit(formula).degradation
        label = f"{formula}, d = {degradation:.3g}"
        curves[label] = ServerModel(formula).slowdown(degradation, sizes)
    figure = Plot(figsize=(COLUMN_INCHES, 3.6))
    above, below = figure.subplots(2, sharex=True)
    lines, every = {}, max(len(sizes) // 16, 1)
    for index, (label, slowdowns) in enumerate(curves.items()):
        style = line_style(index, markevery=every) | ({"marker": None} if index else {})
        (lines[label],) = above.plot(sizes, slowdowns, **style)
        below.plot(sizes, sizes / slowdowns, **style)
    for size, runs in seconds.items():
        slowdowns = np.divide(runs, np.median(seconds[1]))
        style = {"color": "0.35", "marker": ".", "markersize": 2.5, "linestyle": "none"}
        (lines["single runs"],) = above.plot([size] * len(runs), slowdowns, **style)
        below.plot([size] * len(runs), size / slowdowns, **style)
    above.set(ylabel="slowdown of each job", ylim=(0, None))
    below.set(xlabel="jobs at once", ylabel="total throughput\n(one job = 1)", ylim=(0, None))
    below.xaxis.set_major_locator(MaxNLocator(integer=True))
    FigureText().add_legend(figure, lines)
    return figure
