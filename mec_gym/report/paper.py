"""Draw one of the paper's figures from its numbers."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from ..drawing.style import COLOURS, literal
from ..evaluation.paper_figures import NO_INTERFERENCE, PaperFigure, Point


def paper_figure(figure: PaperFigure, points: Sequence[Point], scenario: str) -> Figure:
    """A line with its 95% band per curve of `points`. `scenario` is a name for the title."""
    can_fail, unit = figure.problem.has_infeasible_frames, figure.problem.objective
    along = figure.problem.keyword_named[figure.axis]
    drawing = Figure(figsize=(6.4, 6 if can_fail else 4.6), layout="constrained")
    ratios = [3, 1] if can_fail else [1]
    panels = drawing.subplots(len(ratios), sharex=True, height_ratios=ratios, squeeze=False)[:, 0]
    curves = dict.fromkeys(point.curve for point in points)
    # Curves often coincide, so their markers are hollow and differ in size.
    markers = cycle([("o", 10), ("s", 6), ("^", 7), ("x", 5), ("D", 4), ("v", 5)])
    for curve, colour, (marker, size) in zip(curves, cycle(COLOURS[:-1]), markers):
        own = [point for point in points if point.curve == curve]
        x = [point.x * along.shown_unit[1] for point in own]
        mean, low, high = np.array([point.value for point in own]).T * unit.scale
        style = {"color": colour, "marker": marker, "markersize": size, "fillstyle": "none"}
        if curve == NO_INTERFERENCE:
            style = {"color": "black", "linestyle": "--"}
        panels[0].plot(x, mean, label=literal(curve), **style)
        panels[0].fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
        if can_fail:
            panels[1].plot(x, [100 * point.infeasible_share for point in own], **style)
    if not any(point.frames for point in points):
        panels[0].text(0.5, 0.5, "No frame is feasible", ha="center", transform=panels[0].transAxes)
        panels[0].set_yticks([])
    panels[0].set_ylabel(f"{figure.study.quantity} ({unit.label})")
    panels[0].set_title(f"Figure {figure.number}, scenario {literal(scenario, 30)}")
    panels[0].legend(fontsize=9)
    if can_fail:
        most = max(100 * point.infeasible_share for point in points)
        panels[1].set(ylabel="infeasible (%)", ylim=np.array([-0.12, 1.12]) * max(most, 1))
    panels[-1].set_xlabel(along.axis_label)
    for panel in panels:
        panel.grid(alpha=0.3)
    return drawing
